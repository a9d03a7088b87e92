"""Where the runs are: their order by colour, their level by shape, and failures as crosses."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from vigf_torch.analysis.cuts import typical_points, window
from vigf_torch.analysis.drawing import style
from vigf_torch.analysis.evidence import Evidence
from vigf_torch.campaign.runs import PLACED, Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From the top level downwards.
SHAPES = "o^sDvP"


def design(ax: "Axes", evidence: Evidence, columns: Sequence[int], suspects: Collection[int] = ()) -> None:
    """One input is drawn against the run's id."""
    space, levels, units = evidence.space, evidence.settings.levels, evidence.settings.units
    runs = [run for run in evidence.runs if run.status in PLACED]
    marks, last = style.marks(len(runs)), max([1, *(run.id for run in runs)])

    def places(chosen: list[Run]) -> list[list[float]]:
        return [[*run.x[columns], run.id][:2] for run in chosen]

    def scatter(chosen: list[Run], **look: Any) -> Any:
        return ax.scatter(*np.reshape(places(chosen), (-1, 2)).T, **{**marks, **look})

    if space.distributions and len(columns) == 2:
        style.cloud(ax, typical_points(space)[:, columns])
    coloured = None
    for level in range(levels):
        if done := [run for run in runs if run.status == "done" and run.level == level]:
            below = levels - 1 - level
            shape = {"marker": SHAPES[below % len(SHAPES)], "s": marks["s"] * (1 if below else 1.5)}
            order = {"c": [run.id for run in done], "cmap": "viridis", "vmin": 0, "vmax": last}
            coloured = scatter(done, edgecolors="#333333", linewidths=0.3, **shape, **order)
            if levels > 1:  # The legend would take the colour of the first run.
                scatter([], color=style.GREY, label=f"level {level}", **shape)
    if failed := [run for run in runs if run.status == "failed"]:
        scatter(failed, marker="x", color=style.RED, label="failed")
    if excluded := [run for run in runs if run.status == "excluded"]:
        scatter(excluded, marker="+", color=style.GREY, label="excluded")
    if pending := [run for run in runs if run.status == "pending"]:
        scatter(pending, facecolors="none", edgecolors=style.GREY, label="pending")
    doubted = [run for run in runs if run.id in suspects]
    style.ring(ax, [run.id for run in doubted], places(doubted))
    if not evidence.data.inside.all() and len(columns) == 2:
        (left, bottom), (right, top) = space.bounds[:, columns]
        ax.fill([left, right, right, left], [bottom, bottom, top, top], fill=False, ls="--", label="the box")
    if not runs:
        style.note(ax, "no runs yet")

    ax.update_datalim([[*corner[columns], 0][:2] for corner in space.cube.inside(window(space))])
    style.input_axis(ax, "x", space.inputs[columns[0]], units)
    if len(columns) == 1:
        ax.set_ylabel("run")
        ax.locator_params(axis="y", integer=True)
    else:
        style.input_axis(ax, "y", space.inputs[columns[1]], units)
        if coloured is not None:
            ax.figure.colorbar(coloured, ax=ax, label="run", ticks=style.whole_ticks())
    ax.autoscale_view()
    style.tidy(ax)
    style.legend(ax)
