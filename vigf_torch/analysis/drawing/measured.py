"""Measurements against the band of the calibrated simulator."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from vigf_torch.analysis.agreement import Agreement
from vigf_torch.analysis.drawing import places, style
from vigf_torch.coordinates import Axis
from vigf_torch.errors import is_number
from vigf_torch.layout import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BAND, MEASURED = "calibrated 95% band", "measured"
DOTS: dict[str, Any] = {"fmt": "o", "markersize": 3, "elinewidth": 0.8, "zorder": 3}


def fit(ax: "Axes", output: str, experiments: Sequence[Agreement], units: Mapping[str, str]) -> None:
    layout, name = experiments[0].layout, style.label(output, units.get(output, ""))
    if not layout.shape:
        _numbers(ax, experiments, units)
        ax.set(ylabel=name)
    elif places.is_curve(layout):
        _curves(ax, experiments, units)
        ax.set(ylabel=name)
    else:
        _fields(ax, experiments)
        ax.set(xlabel=f"calibrated {name}", ylabel=f"measured {name}")
    style.tidy(ax)


def _numbers(ax: "Axes", experiments: Sequence[Agreement], units: Mapping[str, str]) -> None:
    """A bar and a dot for each experiment."""
    axis = _between(experiments)
    positions = places.along(ax, Layout.of(np.zeros(len(experiments)), (axis,)), units)
    low, _, high = np.hstack([each.band for each in experiments])
    ax.vlines(positions, low, high, style.SKY, linewidth=max(3, 14 - len(experiments)), label=BAND)
    values = np.concatenate([each.values for each in experiments])
    errors = np.concatenate([each.errors for each in experiments])
    ax.errorbar(positions, values, errors, color="black", capsize=3, label=MEASURED, **DOTS)
    ax.margins(x=0.5 / len(experiments))
    style.legend(ax)


def _between(experiments: Sequence[Agreement]) -> Axis:
    """The one number in which the experiments differ, or else what each held."""
    first = experiments[0].at
    varying = [name for name in first if any(each.at.get(name) != first[name] for each in experiments)]
    if len(varying) == 1 and all(is_number(each.at.get(varying[0])) for each in experiments):
        return Axis(varying[0], [each.at[varying[0]] for each in experiments])
    labels = [each.where or str(number) for number, each in enumerate(experiments, 1)]
    return Axis("experiment", labels)


def _curves(ax: "Axes", experiments: Sequence[Agreement], units: Mapping[str, str]) -> None:
    all_positions = places.along(ax, experiments[0].layout, units)
    dots = []
    for each, colour in zip(experiments, cycle(style.COLOURS)):
        positions = all_positions[each.places]
        shown = places.in_order(positions)
        low, median, high = each.band[:, shown]
        band = ax.fill_between(positions[shown], low, high, color=colour, alpha=0.3, linewidth=0)
        ax.plot(positions[shown], median, color=colour, linewidth=0.8)
        ink = colour if len(experiments) > 1 else "black"
        dots.append(ax.errorbar(positions[each.measured], each.values, each.errors, color=ink, **DOTS))
    if len(experiments) > 1:
        _name_experiments(ax, dots, experiments)
    else:
        style.legend(ax, [band, *dots], [BAND, MEASURED])


def _fields(ax: "Axes", experiments: Sequence[Agreement]) -> None:
    """Each measured value against the calibrated one."""
    dots = []
    for each, colour in zip(experiments, cycle(style.COLOURS)):
        low, median, high = each.band[:, each.measured]
        reach = [median - low, high - median]
        dots.append(ax.errorbar(median, each.values, each.errors, reach, color=colour, alpha=0.7, **DOTS))
    ax.axline((median[0], median[0]), slope=1, color=style.GREY, linewidth=0.8)
    if len(experiments) > 1:
        _name_experiments(ax, dots, experiments)


def _name_experiments(ax: "Axes", dots: Sequence[Any], experiments: Sequence[Agreement]) -> None:
    """Unless there are so many that colours repeat."""
    if len(experiments) <= len(style.COLOURS):
        names = [each.where or f"experiment {number}" for number, each in enumerate(experiments, 1)]
        style.legend(ax, dots, [style.label(name, longest=24) for name in names])
