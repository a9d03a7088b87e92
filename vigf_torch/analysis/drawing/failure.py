"""Where the simulator fails, and where that is still in doubt."""

from typing import TYPE_CHECKING, Any

import numpy as np

from vigf_torch.analysis.boundary import Boundary
from vigf_torch.analysis.drawing import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CHANCE = "chance of failure"


def boundary(ax: "Axes", found: Boundary) -> None:
    """Along one input, a run is drawn at a height of 1 if it failed, and of 0 if not."""
    runs, likeliest = found.runs, found.design_point
    if len(found.cut.inputs) == 2:
        _plane(ax, found)
    else:
        _line(ax, found)
        runs = np.column_stack([runs, found.has_failed])
        likeliest = np.column_stack([likeliest, np.full(len(likeliest), 0.5)])
    look: dict[str, Any] = {
        "edgecolors": "black",
        "linewidths": 0.6,
        "zorder": 3,
        **style.marks(2 * len(runs)),
    }
    sides = {"safe run": (~found.has_failed, "white"), "failing run": (found.has_failed, "black")}
    for name, (is_chosen, colour) in sides.items():
        if is_chosen.any():
            ax.scatter(*runs[is_chosen].T, facecolors=colour, label=name, **look)
    for place in likeliest:
        style.star(ax, place, "design point", style.BLUE)
    style.input_axis(ax, "x", found.cut.inputs[0], found.cut.units)
    style.legend(ax)


def _line(ax: "Axes", found: Boundary) -> None:
    line = found.cut
    ax.plot(line.grids[0], found.chances, "o" if style.is_stepped(line.inputs[0]) else "-", color=style.RED)
    ax.set(ylabel=CHANCE, ylim=(-0.05, 1.05))
    style.shade_infeasible(ax, line)
    style.tidy(ax)


def _plane(ax: "Axes", found: Boundary) -> None:
    from matplotlib.colors import LinearSegmentedColormap

    plane, (across, up) = found.cut, found.cut.grids
    chances, margins = (
        np.ma.masked_array(values, ~plane.allowed).reshape(len(up), len(across))
        for values in (found.chances, found.margins)
    )
    colours = LinearSegmentedColormap.from_list(CHANCE, ["white", "#f5d76e", "#eb9a6b"])
    mesh = ax.pcolormesh(
        across, up, chances, shading="nearest", rasterized=True, cmap=colours, vmin=0, vmax=1
    )
    ax.figure.colorbar(mesh, ax=ax, label=CHANCE)
    is_crossed = plane.allowed.any() and margins.min() < 0 < margins.max()
    if is_crossed and not any(each.choices for each in plane.inputs):
        ax.contour(across, up, margins, [0], colors=style.RED, linewidths=1.4)
    if len(found.typical):
        style.cloud(ax, found.typical)
    style.shade_plane(ax, plane)
    style.input_axis(ax, "y", plane.inputs[1], plane.units)
