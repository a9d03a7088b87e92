"""The emulator along one input at a time, with its error band."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from vigf_torch.analysis.cuts import Cut
from vigf_torch.analysis.drawing import style
from vigf_torch.analysis.evidence import Output, suspects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_SLICES = 6


def slices(axes: Sequence["Axes"], output: Output, lines: Sequence[Cut]) -> None:
    """All have the same vertical scale, so that an input of little effect looks flat."""
    bands = [output.band(line.points) for line in lines]
    spreads = [output.band(line.points, noise=True)[::2] for line in lines if output.fitted.is_noisy]
    # A log axis would hide a mean that goes below 0.
    log = output.spans_decades and all(mean.min() > 0 for _, mean, _ in bands)
    limits = style.output_limits(output, *bands, *spreads, log=log)
    for ax, line, spread in zip(axes, lines, spreads, strict=False):
        look = "_" if style.is_stepped(line.inputs[0]) else "--"
        ax.plot(
            line.grids[0],
            spread.clip(limits[0]).T,
            look,
            color=style.GREY,
            linewidth=1,
            label=["95% of runs", ""],
        )
    for ax, line, band in zip(axes, lines, bands, strict=True):
        _slice(ax, line, band, floor=limits[0])
        if output.space.dim == 1:  # With more inputs, no run lies on the line.
            _runs(ax, output)
        if log:
            style.log_axis(ax, "y", *limits)
        ax.set(ylim=limits, ylabel=style.label(output.label, output.unit))
        style.tidy(ax)
        style.legend(ax)


def _slice(ax: "Axes", line: Cut, band: np.ndarray, floor: float) -> None:
    (varied,), (grid,), (low, mean, high) = line.inputs, line.grids, band
    low, high = low.clip(floor), high.clip(floor)
    if style.is_stepped(varied):
        ax.plot(grid, mean, "o", color=style.BLUE, markersize=4, label="mean")
        ax.vlines(grid, low, high, color=style.SKY, linewidth=4, label="95% band", zorder=1)
    else:
        ax.plot(grid, mean, color=style.BLUE, label="mean")
        ax.fill_between(grid, low, high, color=style.SKY, linewidth=0, label="95% band")
    style.shade_infeasible(ax, line)
    style.input_axis(ax, "x", varied, line.units)


def _runs(ax: "Axes", output: Output) -> None:
    places = output.runs.X[:, 0]
    ax.scatter(places, output.drawn, color="black", zorder=3, label="runs", **style.marks(2 * len(places)))
    doubted = np.isin(output.runs.ids, list(suspects(output.findings)))
    style.ring(ax, output.runs.ids[doubted].tolist(), np.c_[places, output.drawn][doubted].tolist())
