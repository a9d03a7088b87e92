"""Plots of a campaign. Each draws on `ax`, or on a new pyplot figure, and returns its matplotlib axes.

Where a campaign has several outputs, `output` names one. Where it has more inputs than a plot can show, those
with the largest total Sobol index are shown, unless `inputs` names others.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from vigf_torch.analysis import cuts, drawing
from vigf_torch.analysis.evidence import Evidence
from vigf_torch.campaign.campaign import Campaign
from vigf_torch.emulator.emulator import Emulator
from vigf_torch.errors import InputError, needs_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["criterion", "design", "error_curve", "leave_one_out", "sensitivity", "slices"]

Source = Campaign | Emulator
Names = str | Sequence[str] | None


def leave_one_out(campaign: Source, output: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Each run's prediction from the other runs, with its 95% band, against its true value."""
    found = Evidence(campaign).output(output)
    drawing.leave_one_out(ax := _or_new(ax), found)
    return ax


def error_curve(campaign: Source, output: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """The leave-one-out error against the runs done, or their cost. It refits up to seven times."""
    found = Evidence(campaign).output(output)
    drawing.error_curve(ax := _or_new(ax), found)
    return ax


def sensitivity(campaign: Source, output: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """The first-order and total Sobol indices of the ten inputs that matter most."""
    name = Evidence(campaign).output(output).name
    drawing.sensitivity(ax := _or_new(ax), name, campaign.sensitivity(name))
    return ax


def design(campaign: Source, *, inputs: Names = None, ax: "Axes | None" = None) -> "Axes":
    """The runs in one or two inputs: their order by colour, their level by shape, and failures as crosses."""
    columns = _one_or_two(evidence := Evidence(campaign), inputs)
    drawing.design(ax := _or_new(ax), evidence, columns)
    return ax


def slices(
    campaign: Source,
    output: str | None = None,
    *,
    inputs: Names = None,
    at: Mapping[str, float] | None = None,
    ax: "Axes | Sequence[Axes] | np.ndarray | None" = None,
) -> np.ndarray:
    """The mean and its 95% band along each of up to six inputs. It returns a flat array of axes.

    Args:
        at: Values at which to hold the other inputs. By default, the middle of each range.
        ax: One axes for each slice. If `inputs` is left out, there are as many slices as axes.
    """
    found, axes = (
        Evidence(campaign).output(output),
        None if ax is None else np.ravel(np.array(ax, dtype=object)),
    )
    if inputs is None:
        columns = cuts.leading_columns(
            found.space, [found], drawing.MOST_SLICES if axes is None else len(axes)
        )
    else:
        columns = cuts.named_columns(found.space, inputs)
    lines = [cuts.cut(found.settings, [column], at) for column in columns]
    if axes is None:
        axes = _new_axes(len(lines))
    elif not 0 < len(axes) == len(lines):
        raise InputError(f"ax: expected one axes for each of {len(lines)} inputs, got {len(axes)}.")
    drawing.slices(list(axes), found, lines)
    return axes


def criterion(
    campaign: Source,
    *,
    inputs: Names = None,
    at: Mapping[str, float] | None = None,
    level: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The criterion along one input or over two, as a share of its peak there.

    Args:
        at: Values at which to hold the other inputs. By default, the middle of each range.
        level: The fidelity level. By default, the highest.
    """
    evidence = Evidence(campaign)
    through = cuts.cut(evidence.settings, _one_or_two(evidence, inputs), at)
    level = evidence.settings.level(level)
    values = cuts.relative_criterion(evidence, through, level)
    drawing.criterion(ax := _or_new(ax), evidence, through, level, values)
    return ax


def _one_or_two(evidence: Evidence, inputs: Names) -> list[int]:
    space = evidence.space
    if inputs is not None:
        return cuts.named_columns(space, inputs, most=2)
    return cuts.leading_columns(space, evidence.outputs() if space.dim > 2 else [], 2)


def _or_new(ax: "Axes | None") -> "Axes":
    return _new_axes(1)[0] if ax is None else ax


def _new_axes(count: int) -> np.ndarray:
    with needs_extra("plot"):
        import matplotlib.pyplot as plt

    rows = math.ceil(count / 3)
    columns = math.ceil(count / rows)
    figure = plt.figure(figsize=(5.2, 4) if count == 1 else (3.7 * columns, 3 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, place + 1) for place in range(count)])
