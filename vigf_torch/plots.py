"""Plots of a campaign or an emulator. They need matplotlib, which the `plot` extra installs.

Most take a `Campaign` or an `Emulator` as their first argument. Each draws on `ax`, or on a new pyplot
figure, and returns the matplotlib axes.

If there are several outputs, `output` names the one to show. If there are more inputs than a plot can show,
it shows those with the largest total Sobol indices, unless `inputs` names others. `slices` and `surface`
show an array at the place where it varies most. Where the inputs have distributions, a plot covers the part
of the box in which they lie, and the middle of an input is its median.

Example:
    >>> import vigf_torch as vt
    >>> inputs = {"a": (0, 1), "b": (0, 1)}
    >>> campaign = vt.emulate(lambda a, b: a + b**2, inputs, budget=8, kernel="matern52", progress=False)
    >>> ax = vt.plots.design(campaign)
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('a', 'b')
"""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from vigf_torch.aims import Threshold, outputs_of
from vigf_torch.analysis import cuts, drawing
from vigf_torch.analysis.agreement import agreements_of, closest_known
from vigf_torch.analysis.boundary import boundary_of
from vigf_torch.analysis.evidence import Evidence, suspects
from vigf_torch.campaign.campaign import Campaign
from vigf_torch.emulator.emulator import Emulator
from vigf_torch.errors import InputError, needs_extra, one_of
from vigf_torch.outputs.core import checked_emulator, only_array
from vigf_torch.uses.calibration import Calibration
from vigf_torch.uses.propagation import Spread
from vigf_torch.uses.reliability import reliability_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "boundary",
    "calibration",
    "criterion",
    "design",
    "error_curve",
    "fit",
    "leave_one_out",
    "prediction",
    "propagation",
    "sensitivity",
    "slices",
    "surface",
]

Source = Campaign | Emulator
Names = str | Sequence[str] | None
MOST_CALIBRATED, MOST_FITS = 5, 12


def leave_one_out(campaign: Source, output: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each run's prediction from a fit without it, with its 95% band, against its true value.

    An accurate emulator puts the points close to the diagonal.

    Args:
        campaign: A `Campaign`, or an `Emulator` such as `fit` returns.
        output: The name of the output to show. It may be left out if there is only one.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Raises:
        InputError: If `output` is unknown, or is left out when there are several.
        CampaignError: If fewer than two runs have finished at the highest level.

    Example:
        >>> import vigf_torch as vt
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> campaign = vt.emulate(lambda a, b: a + b**2, inputs, budget=8, kernel="matern52", progress=False)
        >>> ax = vt.plots.leave_one_out(campaign)
        >>> ax.has_data()
        True
    """
    found = Evidence(campaign).output(output)
    drawing.leave_one_out(ax := _or_new(ax), found)
    return ax


def error_curve(campaign: Source, output: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the cross-validated error against the number of runs done, or against their cost.

    The curve shows whether more runs are still helping. It is slow, since each point has folds of its own.

    Args:
        campaign: A `Campaign`, or an `Emulator` such as `fit` returns.
        output: The name of the output to show. It may be left out if there is only one.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Raises:
        InputError: If `output` is unknown, or is left out when there are several.
        CampaignError: If fewer than two runs have finished at the highest level.

    Example:
        >>> import vigf_torch as vt
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> campaign = vt.emulate(lambda a, b: a + b**2, inputs, budget=8, kernel="matern52", progress=False)
        >>> ax = vt.plots.error_curve(campaign)
        >>> ax.has_data()
        True
    """
    found = Evidence(campaign).output(output)
    drawing.error_curve(ax := _or_new(ax), found)
    return ax


def sensitivity(
    campaign: Source,
    output: str | None = None,
    *,
    by_place: bool = False,
    groups: Mapping[str, Sequence[str]] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the first-order and total Sobol indices of the inputs that matter most, up to ten of them.

    The first-order index is the share of the output's variance that an input explains alone. The total index
    also counts what it does together with other inputs. A line shows where the simulator's own index may lie.

    Args:
        campaign: A `Campaign`, or an `Emulator` such as `fit` returns.
        output: The name of the output to show. It may be left out if there is only one.
        by_place: Whether to show the total indices along a curve, for up to seven inputs. For a field, it
            maps the input that has the largest.
        groups: Names for sets of inputs that count as one, as for `Emulator.sensitivity`.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Raises:
        InputError: If `output` is unknown, or is left out when there are several.
        CampaignError: If fewer than two runs have finished at the highest level.

    Example:
        >>> import vigf_torch as vt
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> campaign = vt.emulate(lambda a, b: a + b**2, inputs, budget=8, kernel="matern52", progress=False)
        >>> ax = vt.plots.sensitivity(campaign)
        >>> ax.has_data()
        True
    """
    evidence = Evidence(campaign)
    found = evidence.output(only_array(checked_emulator(campaign), output) if by_place else output)
    indices = campaign.sensitivity(found.name, intervals=not by_place, by_place=by_place, groups=groups)
    if by_place:
        drawing.sensitivity_by_place(ax := _or_new(ax), found, indices)
    else:
        drawing.sensitivity(ax := _or_new(ax), found.name, indices)
    return ax


def design(campaign: Source, *, inputs: Names = None, ax: "Axes | None" = None) -> "Axes":
    """Plot where the runs lie in one or two inputs.

    Colour shows the order of the runs, and shape shows their fidelity level. Failed runs are crosses,
    and those that the others contradict are ringed.

    Args:
        campaign: A `Campaign`, or an `Emulator` such as `fit` returns.
        inputs: The names of one or two inputs to show. By default, if there are more than two, those with the
            largest total Sobol indices are shown.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Raises:
        InputError: If `inputs` is not one or two different names of inputs.

    Example:
        >>> import vigf_torch as vt
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> campaign = vt.emulate(lambda a, b: a + b**2, inputs, budget=8, kernel="matern52", progress=False)
        >>> ax = vt.plots.design(campaign, inputs=["b", "a"])
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('b', 'a')
    """
    columns = _one_or_two(evidence := Evidence(campaign), inputs)
    drawing.design(ax := _or_new(ax), evidence, columns, suspects(evidence.findings))
    return ax


def slices(
    campaign: Source,
    output: str | None = None,
    *,
    inputs: Names = None,
    at: Mapping[str, Any] | None = None,
    ax: "Axes | Sequence[Axes] | np.ndarray | None" = None,
) -> np.ndarray:
    """Plot the predicted mean and its 95% band along each of several inputs, with the others held fixed.

    Args:
        campaign: A `Campaign`, or an `Emulator` such as `fit` returns.
        output: The name of the output to show. It may be left out if there is only one.
        inputs: The names of the inputs to vary. By default there are up to six, chosen by their total Sobol
            indices.
        at: Values, by name, at which to hold the other inputs. By default each is at its middle.
        ax: One matplotlib axes for each slice. If `inputs` is left out, there are as many slices as axes. By
            default a new figure is made.

    Returns:
        A flat array of axes, with one for each slice.

    Raises:
        InputError: If a name is unknown, `output` is left out when there are several, or the number of axes
            is not the number of slices.
        CampaignError: If fewer than two runs have finished at the highest level.

    Example:
        >>> import vigf_torch as vt
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> campaign = vt.emulate(lambda a, b: a + b**2, inputs, budget=8, kernel="matern52", progress=False)
        >>> axes = vt.plots.slices(campaign, at={"b": 0.2})
        >>> [ax.get_xlabel() for ax in axes]
        ['a', 'b']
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


def surface(
    campaign: Source,
    output: str | None = None,
    *,
    inputs: Names = None,
    at: Mapping[str, Any] | None = None,
    ax: "Sequence[Axes] | np.ndarray | None" = None,
) -> np.ndarray:
    """Map the predicted mean over two inputs and, beside it, half the width of its 95% band.

    Args:
        campaign: A `Campaign`, or an `Emulator` such as `fit` returns.
        output: The name of the output to show. It may be left out if there is only one.
        inputs: The names of two inputs. By default they are those with the largest total Sobol indices.
        at: Values, by name, at which to hold the other inputs. By default each is at its middle.
        ax: Two matplotlib axes. By default a new figure is made.

    Returns:
        An array of the two axes.

    Raises:
        InputError: If a name is unknown, or there are not two inputs and two axes.
        CampaignError: If fewer than two runs have finished at the highest level.

    Example:
        >>> import vigf_torch as vt
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> campaign = vt.emulate(lambda a, b: a + b**2, inputs, budget=8, kernel="matern52", progress=False)
        >>> mean, doubt = vt.plots.surface(campaign)
        >>> doubt.get_xlabel(), doubt.get_ylabel()
        ('a', 'b')
    """
    found = Evidence(campaign).output(output)
    space = found.space
    columns = (
        cuts.leading_columns(space, [found], 2) if inputs is None else cuts.named_columns(space, inputs, 2)
    )
    if len(columns) < 2:
        raise InputError("inputs: a surface needs two. For one input, use slices.")
    plane = cuts.cut(found.settings, columns, at)
    if len(axes := _new_axes(2) if ax is None else np.ravel(np.array(ax, dtype=object))) != 2:
        raise InputError(f"ax: expected two axes, for the mean and for the doubt, got {len(axes)}.")
    drawing.surface(list(axes), found, plane)
    return axes


def prediction(
    campaign: Source,
    output: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    ax: "Axes | Sequence[Axes] | np.ndarray | None" = None,
) -> np.ndarray:
    """Plot a predicted array: a curve with its 95% band, or maps of a field and of its doubt.

    An array with more than two axes is cut through the middle of all but the last two.

    Args:
        campaign: A `Campaign`, or an `Emulator` such as `fit` returns.
        output: The name of an output that is an array. It may be left out if there is only one.
        at: Values of the inputs, by name. By default each is at its middle.
        ax: One matplotlib axes for a curve, or two for a field. By default a new figure is made.

    Returns:
        A flat array of the axes.

    Raises:
        InputError: If a name is unknown, the output is one number, or the number of axes is wrong.
        CampaignError: If fewer than two runs have finished at the highest level.

    Example:
        >>> import numpy as np, vigf_torch as vt
        >>> rate = np.linspace(1, 3, 8)
        >>> decay = np.exp(-rate[:, None] * np.linspace(0, 2, 50))
        >>> emulator = vt.fit({"rate": rate}, {"decay": decay}, kernel="matern52")
        >>> (ax,) = vt.plots.prediction(emulator, at={"rate": 1.5})
        >>> ax.get_ylabel()
        'decay'
    """
    evidence = Evidence(campaign)
    found = evidence.output(
        next(iter(evidence.data.arrays)) if output is None and len(evidence.data.arrays) == 1 else output
    )
    if not found.shape:
        raise InputError(f"output: {found.name} is one number, and not an array. Use slices or surface.")
    point, count = cuts.anchor(found.space, at), drawing.panels(found)
    found.space.warn_if_outside(point[None])
    if len(axes := _new_axes(count) if ax is None else np.ravel(np.array(ax, dtype=object))) != count:
        raise InputError(f"ax: expected one axes for a curve, or two for a field, got {len(axes)}.")
    drawing.prediction(list(axes), found, point)
    return axes


def criterion(
    campaign: Source,
    *,
    inputs: Names = None,
    at: Mapping[str, Any] | None = None,
    level: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the criterion that chooses runs, along one input or over two, as a share of its peak there.

    An emulator shows that of a campaign which would go on from it. With an aim, the other inputs are held at
    its design point or its best match. If the campaign has a `feasible` that was not given again, no peak
    is marked, since it might be forbidden.

    Args:
        campaign: A `Campaign`, or an `Emulator` such as `fit` returns.
        inputs: The names of one or two inputs to show. By default, if there are more than two, those with the
            largest total Sobol indices are shown.
        at: Values, by name, at which to hold the other inputs. By default each is at its middle.
        level: The fidelity level of the run that is scored. By default it is the highest.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Raises:
        InputError: If an input or the level is unknown, or `inputs` names more than two.
        CampaignError: If fewer than two runs have finished at the highest level, or none at another.

    Example:
        >>> import vigf_torch as vt
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> campaign = vt.emulate(lambda a, b: a + b**2, inputs, budget=8, kernel="matern52", progress=False)
        >>> ax = vt.plots.criterion(campaign, inputs="a", at={"b": 0.2})
        >>> ax.get_xlabel()
        'a'
    """
    evidence = Evidence(campaign)
    through = cuts.where_runs_go(evidence, _one_or_two(evidence, inputs), at)
    level = evidence.settings.level(level)
    values = cuts.relative_criterion(evidence, through, level)
    drawing.criterion(ax := _or_new(ax), evidence, through, level, values)
    return ax


def boundary(
    campaign: Source,
    threshold: Threshold | Sequence[Threshold] | None = None,
    *,
    inputs: Names = None,
    at: Mapping[str, Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Map the chance of failure over one or two inputs, with its boundary and the design point.

    Where the colour is between the two ends of its scale, the runs leave the side in doubt.

    Args:
        campaign: A `Campaign`, or an `Emulator` such as `fit` returns.
        threshold: A `Threshold`, or a list of them of which any is a failure. By default, the aim.
        inputs: The names of one or two inputs. By default, those in which the design point is most unusual.
        at: Values, by name, at which to hold the other inputs. By default, those of the design point.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Raises:
        InputError: If a name is unknown, or there is neither a threshold nor an aim.
        CampaignError: If fewer than two runs have finished at the highest level.

    Example:
        >>> import vigf_torch as vt
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> campaign = vt.emulate(lambda a, b: a + b**2, inputs, budget=8, kernel="matern52", progress=False)
        >>> ax = vt.plots.boundary(campaign, vt.Threshold("y", above=1.2))
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('a', 'b')
    """
    evidence = Evidence(campaign)
    columns = None if inputs is None else cuts.named_columns(evidence.space, inputs, most=2)
    found = reliability_of(checked_emulator(campaign), threshold)
    shown = boundary_of(evidence, found, columns, at)
    drawing.boundary(ax := _or_new(ax), shown)
    return ax


def propagation(spread: Spread, output: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the probability that an output is above each value, with its 90% interval.

    For an array, it plots where half and 90% of the samples lie, at each place.

    Args:
        spread: What `propagate` returned.
        output: The name of the output to show. It may be left out if there is only one.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import vigf_torch as vt
        >>> emulator = vt.fit({"a": range(10)}, {"cost": [a**2 for a in range(10)]}, kernel="matern52")
        >>> vt.plots.propagation(vt.propagate(emulator)).get_xlabel()
        'cost'
    """
    if not isinstance(spread, Spread):
        raise InputError(f"spread: expected what `propagate` returned, got {type(spread).__name__}.")
    name = one_of(
        "output",
        next(iter(spread.shapes)) if output is None and len(spread.shapes) == 1 else output,
        spread.shapes,
    )
    (drawing.fan if spread.shapes[name] else drawing.exceedance)(ax := _or_new(ax), spread, name)
    return ax


def calibration(
    found: Calibration, *, inputs: Names = None, ax: "Sequence[Axes] | None" = None
) -> np.ndarray:
    """Plot the posterior of each input, and of each pair. Two answers show as two clouds.

    Args:
        found: What `calibrate` returned.
        inputs: The names of up to five inputs. By default, those that are known most closely.
        ax: A square of matplotlib axes, with a row and a column for each input. By default, a new figure.

    Returns:
        That square.

    Example:
        >>> import vigf_torch as vt
        >>> emulator = vt.fit({"a": range(10)}, {"cost": [a**2 for a in range(10)]}, kernel="matern52")
        >>> vt.plots.calibration(vt.calibrate(emulator, {"cost": 20}, {"cost": 1})).shape
        (1, 1)
    """
    space = _checked_calibration(found).emulator.data.space
    if inputs is None:
        columns = closest_known(found, MOST_CALIBRATED)
    else:
        columns = cuts.named_columns(space, inputs, most=MOST_CALIBRATED)
    for name in (space.names[column] for column in columns if space.names[column] not in found.samples):
        raise InputError(f"inputs: each experiment held {name}, so it has no posterior.")
    side = len(columns)
    if (
        axes := np.ravel(np.array(ax)) if ax is not None else _new_axes(side**2, side, (2.2, 2))
    ).size != side**2:
        raise InputError(f"ax: expected {side} x {side} axes, got {axes.size}.")
    drawing.corner(axes := axes.reshape(side, side), found, [space.inputs[each] for each in columns])
    return axes


def fit(
    found: Calibration, output: str | None = None, *, ax: "Axes | Sequence[Axes] | np.ndarray | None" = None
) -> np.ndarray:
    """Plot the measurements, with their 95% intervals, against the 95% band of the calibrated simulator.

    Measurements that lie to one side of the band over a stretch show a simulator that is off there.

    Args:
        found: What `calibrate` returned.
        output: The name of one output. By default, each of the first twelve that were measured.
        ax: One matplotlib axes for each output. By default a new figure is made.

    Returns:
        A flat array of the axes.

    Example:
        >>> import vigf_torch as vt
        >>> emulator = vt.fit({"a": range(10)}, {"cost": [a**2 for a in range(10)]}, kernel="matern52")
        >>> (ax,) = vt.plots.fit(vt.calibrate(emulator, {"cost": 20}, {"cost": 1}))
        >>> ax.get_ylabel()
        'cost'
    """
    measured = outputs_of(_checked_calibration(found).measurements)
    names = measured[:MOST_FITS] if output is None else [one_of("measured output", output, measured)]
    axes = _new_axes(len(names)) if ax is None else np.ravel(np.array(ax, dtype=object))
    if len(axes) != len(names):
        raise InputError(f"ax: expected one axes for each of {len(names)} outputs, got {len(axes)}.")
    for own, name in zip(axes, names, strict=True):
        drawing.fit(own, name, agreements_of(found, name), found.emulator.units)
    return axes


def _checked_calibration(found: Any) -> Calibration:
    if not isinstance(found, Calibration):
        raise InputError(f"found: expected what `calibrate` returned, got {type(found).__name__}.")
    return found


def _one_or_two(evidence: Evidence, inputs: Names) -> list[int]:
    space = evidence.space
    if inputs is not None:
        return cuts.named_columns(space, inputs, most=2)
    return cuts.leading_columns(space, evidence.outputs() if space.dim > 2 else [], 2)


def _or_new(ax: "Axes | None") -> "Axes":
    return _new_axes(1)[0] if ax is None else ax


def _new_axes(count: int, widest: int = 3, size: tuple[float, float] = (3.7, 3)) -> np.ndarray:
    with needs_extra("plot"):
        import matplotlib.pyplot as plt

    rows = math.ceil(count / widest)
    columns = math.ceil(count / rows)
    figure = plt.figure(
        figsize=(5.2, 4) if count == 1 else (size[0] * columns, size[1] * rows), layout="constrained"
    )
    return np.array([figure.add_subplot(rows, columns, place + 1) for place in range(count)])
