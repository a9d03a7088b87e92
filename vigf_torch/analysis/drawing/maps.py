"""Where the next run is most wanted."""

from typing import TYPE_CHECKING, Any

import numpy as np

from vigf_torch.analysis.cuts import Cut
from vigf_torch.analysis.drawing import style
from vigf_torch.analysis.evidence import Evidence
from vigf_torch.campaign.runs import USUAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The criterion falls to 0 at every run. Its colours stop at this share of its peak, or sooner.
FLOOR = 1e-6


def criterion(ax: "Axes", evidence: Evidence, through: Cut, level: int, values: np.ndarray) -> None:
    settings, dim = evidence.settings, len(through.inputs)
    name = f"{settings.criterion_in_use.upper()}{f' at level {level}' * (settings.levels > 1)} / its peak"
    (_line if dim == 1 else _plane)(ax, through, values, name)
    style.input_axis(ax, "x", through.inputs[0], through.units)
    if dim == evidence.space.dim:  # With more inputs, no run lies on the cut.
        runs = [run for run in evidence.runs if run.status in USUAL and run.level == level]
        places = [
            [*(run.x[evidence.space.inputs.index(each)] for each in through.inputs), 0][:2] for run in runs
        ]
        look = {"facecolors": "white", "edgecolors": "black", "linewidths": 0.7, **style.marks(len(runs))}
        ax.scatter(*np.transpose(places), label="runs", zorder=3, **look)
    if np.isnan(values).all():
        style.note(ax, "all of this cut is infeasible")
    elif settings.lacks_feasible:
        style.note(ax, "feasible was not given, so no peak is marked")
    elif values[peak := np.nanargmax(values)] > 0:
        place = [through.points[peak, evidence.space.names.index(each.name)] for each in through.inputs]
        style.star(ax, [*place, 1][:2], "peak")
    style.legend(ax)


def _line(ax: "Axes", line: Cut, values: np.ndarray, name: str) -> None:
    ax.plot(
        line.grids[0],
        values,
        "o" if line.inputs[0].choices else ".-" if line.inputs[0].scale == "int" else "-",
        color=style.BLUE,
    )
    ax.set(ylabel=name, ylim=(-0.05, 1.08))
    style.shade_infeasible(ax, line)
    style.tidy(ax)


def _plane(ax: "Axes", plane: Cut, values: np.ndarray, name: str) -> None:
    across, up = plane.grids
    floor = float(np.clip(np.quantile(np.nan_to_num(values, nan=1), 0.02), FLOOR, 0.1))
    shown = values.clip(floor).reshape(len(up), len(across))
    colours: dict[str, Any] = {"cmap": "Blues", "norm": "log", "vmin": floor, "vmax": 1}
    mesh = ax.pcolormesh(across, up, shown, shading="nearest", rasterized=True, **colours)
    ax.figure.colorbar(mesh, ax=ax, label=name, extend="min").minorticks_off()
    style.shade_plane(ax, plane)
    style.input_axis(ax, "y", plane.inputs[1], plane.units)
