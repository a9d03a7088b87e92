"""The axes of an array, as the axes of a picture."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from vigf_torch.analysis.drawing import style
from vigf_torch.coordinates import Axis
from vigf_torch.layout import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

# A curve is drawn through at most so many of its places.
MOST_PLACES = 2000


def is_curve(layout: Layout) -> bool:
    return sum(size > 1 for size in layout.shape) == 1


def along(ax: "Axes", layout: Layout, units: Mapping[str, str]) -> np.ndarray:
    """Make the x axis that of a curve, and give where each place lies on it. A field's places are counted."""
    if sum(size > 1 for size in layout.shape) > 1:
        return _set_axis(ax, "x", Axis("place", range(layout.mask.size)), units)
    return _set_axis(ax, "x", layout.axes[int(np.argmax(layout.shape))], units)


def in_order(positions: np.ndarray) -> np.ndarray:
    """The places through which a line is drawn, from left to right."""
    return positions.argsort(kind="stable")[:: 1 + len(positions) // MOST_PLACES]


def field(
    ax: "Axes", layout: Layout, values: np.ndarray, units: Mapping[str, str], **colours: Any
) -> "ScalarMappable":
    """A map over the last two axes, through the middle of any others. What is masked is grey."""
    *others, up, across = (axis for axis in layout.axes if len(axis.values) > 1)
    plane = values.reshape(layout.shape).squeeze()[tuple(len(axis.values) // 2 for axis in others)]
    x, y = _set_axis(ax, "x", across, units), _set_axis(ax, "y", up, units)
    ax.set_facecolor("#cccccc")
    if not layout.has_coordinates:
        return ax.imshow(plane, origin="lower", aspect="auto", interpolation="nearest", **colours)
    plane = plane[np.ix_(y.argsort(), x.argsort())]
    return ax.pcolormesh(
        _edges(ax.get_xscale(), x), _edges(ax.get_yscale(), y), plane, rasterized=True, **colours
    )


def _set_axis(ax: "Axes", which: Literal["x", "y"], axis: Axis, units: Mapping[str, str]) -> np.ndarray:
    ax.set(**{f"{which}label": style.label(axis.name, units.get(axis.name, ""))})
    if not axis.is_numeric:
        step = math.ceil(len(axis.values) / (style.MOST_TICKS // 2))
        labels = [style.label(each, longest=16) for each in axis.values[::step]]
        is_crowded = which == "x" and len(labels) * max(map(len, labels)) > 30
        line = ax.xaxis if which == "x" else ax.yaxis
        line.set_ticks(range(0, len(axis.values), step), labels, rotation=90 * is_crowded, size="small")
        return np.arange(len(axis.values))
    positions = np.array(axis.values)
    if _is_geometric(np.sort(positions)):
        style.log_axis(ax, which, positions.min(), positions.max())
    else:
        ax.locator_params(axis=which, nbins=6, integer=positions.dtype.kind == "i")
    return positions


def _is_geometric(rising: np.ndarray) -> bool:
    """Whether they span decades, and a linear axis would crowd most of them at its start."""
    return bool(0 < 100 * rising[0] < rising[-1] and np.median(rising) < rising[-1] / 10)


def _edges(scale: str, positions: np.ndarray) -> np.ndarray:
    """Of cells about the positions."""
    rising = np.sort(np.log(positions) if scale == "log" else positions)
    padded = np.r_[2 * rising[0] - rising[1], rising, 2 * rising[-1] - rising[-2]]
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if scale == "log" else edges
