"""Colours, labels and scales that the plots share."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from vigf_torch.analysis.cuts import Cut
from vigf_torch.analysis.evidence import Output
from vigf_torch.kinds import Category, Input

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.ticker import Locator

# After Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, SKY, RED, PURPLE, GREY = "#0072b2", "#a6d5f0", "#d55e00", "#b0367e", "#777777"
COLOURS = (BLUE, RED, "#009e73", PURPLE, "#e69f00", "#56b4e9", "black")
LONGEST_LABEL, LONGEST_UNIT = 32, 14
# Beyond this many runs, marks shrink and a vector file holds them as one picture.
CROWD = 300
MOST_TICKS = 20


def label(name: str, unit: str = "", longest: int = LONGEST_LABEL) -> str:
    """A user's name as text that fits, and that matplotlib does not take for mathematics."""
    if unit:
        return f"{label(name, longest=longest)} ({label(unit, longest=LONGEST_UNIT)})"
    text = "".join(character if character.isprintable() else " " for character in name)
    if len(text) > longest:
        text = f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"
    return text.replace("$", r"\$")


def marks(count: int) -> dict:
    """Keywords for a scatter of so many runs."""
    return {"s": float(np.clip(2400 / max(count, 1), 5, 26)), "rasterized": count > CROWD}


def tidy(ax: "Axes") -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color=GREY, alpha=0.15)
    ax.set_axisbelow(True)


def legend(ax: "Axes", handles: Sequence[Any] = (), labels: Sequence[str] = ()) -> None:
    """Above the axes, and above the place of a factor such as 1e6, so that it hides nothing.

    By default it names whatever has a label. Matplotlib would leave out a user's name that begins with _.
    """
    if not handles:
        handles, labels = ax.get_legend_handles_labels()
    if handles:
        ax.legend(
            handles,
            labels,
            loc="lower left",
            bbox_to_anchor=(0, 1.08),
            ncols=min(len(handles), 4 if sum(map(len, labels[:4])) < 48 else 2),
            fontsize="small",
            frameon=False,
            borderpad=0,
            borderaxespad=0,
            columnspacing=1,
            handlelength=1.4,
            handletextpad=0.4,
        )


def input_axis(ax: "Axes", which: Literal["x", "y"], of: Input, units: Mapping[str, str]) -> None:
    ax.set(**{f"{which}label": label(of.name, units.get(of.name, ""))})
    axis = ax.xaxis if which == "x" else ax.yaxis
    if of.is_logged:
        log_axis(ax, which, of.low, of.high)
    else:
        ax.locator_params(axis=which, nbins=6, integer=of.scale == "int", steps=[1, 2, 5, 10])
    if type(of) is Category:
        step = math.ceil(len(of.choices) / MOST_TICKS)
        names = [label(str(each), longest=14) for each in of.choices[::step]]
        is_crowded = which == "x" and len(names) * max(map(len, names)) > 30
        axis.set_ticks(range(0, len(of.choices), step), names, rotation=90 * is_crowded, size="small")
        ax.set(**{f"{which}lim": (-0.5, of.high + 0.5)})
    elif 0 < len(of.choices) <= 8:
        axis.set_ticks(of.choices, [f"{each:g}" for each in of.choices])


def is_stepped(of: Input) -> bool:
    """Whether it takes so few values that a line through them would mislead."""
    return bool(of.choices) or (of.scale == "int" and of.high - of.low < 30)


def log_axis(ax: "Axes", which: Literal["x", "y"], low: float, high: float) -> None:
    """Ticks are plain numbers, and a short range still has several."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    if high < 5 * low:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=6))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def whole_ticks() -> "Locator":
    from matplotlib import ticker

    return ticker.MaxNLocator(5, integer=True, steps=[1, 2, 5, 10])


def output_limits(output: Output, *shown: np.ndarray, log: bool) -> tuple[float, float]:
    """Limits that hold `shown`. On a log axis they stop a decade beyond the runs."""
    low, high = min(each.min() for each in shown), max(each.max() for each in shown)
    if log:
        low, high = np.clip([low, high], output.values.min() / 10, output.values.max() * 10)
        margin = max((high / low) ** 0.05, 1.01)
        return low / margin, high * margin
    margin = 0.05 * ((high - low) or abs(high) or 1)
    return low - margin, high + margin


def shade_infeasible(ax: "Axes", line: Cut) -> None:
    if not line.allowed.all():
        (grid,), across = line.grids, ax.get_xaxis_transform()
        edges = np.concatenate([grid[:1], (grid[1:] + grid[:-1]) / 2, grid[-1:]])
        ax.fill_between(
            edges.repeat(2)[1:-1],
            0,
            1,
            where=(~line.allowed).repeat(2).tolist(),
            transform=across,
            color=GREY,
            alpha=0.2,
            linewidth=0,
            label="infeasible",
        )


def ring(ax: "Axes", ids: Sequence[int], places: Sequence[Sequence[float]]) -> None:
    """Mark suspect runs, each with its id."""
    if len(ids):
        look: dict[str, Any] = {
            "facecolors": "none",
            "edgecolors": PURPLE,
            "linewidths": 1.6,
            "s": 150,
            "clip_on": False,
        }
        ax.scatter(*np.transpose(places), label="suspect", zorder=5, **look)
    for run, (x, y) in zip(ids, places, strict=True):
        ax.annotate(
            str(run), (x, y), (7, 6), textcoords="offset points", color=PURPLE, weight="bold", zorder=5
        )


def cloud(ax: "Axes", places: np.ndarray) -> None:
    """Where the inputs lie, in two of them."""
    look: dict[str, Any] = {"color": GREY, "linewidths": 0}
    ax.scatter(places[:, 0], places[:, 1], s=4, alpha=0.35, rasterized=True, **look)
    ax.scatter([], [], s=9, label="inputs", **look)


def star(ax: "Axes", place: Sequence[float], name: str, colour: str = RED) -> None:
    look: dict[str, Any] = {"edgecolors": "white", "marker": "*", "s": 200, "linewidths": 0.7}
    ax.scatter(*place, color=colour, label=name, zorder=4, clip_on=False, **look)


def shade_plane(ax: "Axes", plane: Cut) -> None:
    """Where a map has no value, since that part is infeasible."""
    if not plane.allowed.all():
        ax.set_facecolor("#cccccc")
        ax.fill([], [], color="#cccccc", label="infeasible")


def note(ax: "Axes", text: str) -> None:
    """In the middle of axes that have nothing else to show."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=GREY)
