"""An output that is an array: a curve with its band, or a field as a map."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from vigf_torch.analysis.drawing import places, style
from vigf_torch.analysis.evidence import Output
from vigf_torch.layout import Layout

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# At most so many runs are drawn behind a curve.
MOST_RUNS = 40


def panels(output: Output) -> int:
    """How many axes `prediction` needs."""
    return 1 if places.is_curve(output.layout) else 2


def prediction(axes: Sequence["Axes"], output: Output, point: np.ndarray) -> None:
    """A curve, among the runs'. Or a field and its doubt."""
    mean = output.fitted.mean(point[None]).ravel()
    low, high = output.fitted.interval(point[None]).reshape(2, -1)
    if places.is_curve(output.layout):
        (ax,) = axes
        positions = places.along(ax, output.layout, output.units)
        shown = places.in_order(positions)
        runs = output.runs.results(output.name)[:: 1 + len(output.runs) // MOST_RUNS].reshape(-1, len(mean))
        look: dict[str, Any] = {"color": style.GREY, "linewidth": 0.6}
        ax.plot(positions[shown], runs[:, shown].T, alpha=0.25, zorder=0, rasterized=True, **look)
        ax.plot([], [], label="runs", **look)
        _curve(ax, output, *(each[shown] for each in (positions, low, mean, high)))
        return
    name = style.label(output.name, output.unit, longest=20)
    is_logged = output.spans_decades and np.nanmin(mean) > 0
    _map(axes[0], output, mean, name, cmap="viridis", norm="log" if is_logged else "linear")
    _map(axes[1], output, (high - low) / 2, f"doubt, ± {name}", cmap="Oranges", vmin=0)


def held_out_run(ax: "Axes", output: Output, row: int) -> None:
    """One run's curve, beside what was predicted without it."""
    positions = places.along(ax, output.layout, output.units)[output.layout.kept[output.fitted.places]]
    shown = places.in_order(positions)
    values, mean, low, high = (each[row, shown] for each in output.held_out[:-1])
    name = f"run {output.runs.ids[row]}"
    ax.plot(positions[shown], values, color="black", linewidth=1, linestyle="--", zorder=3, label=name)
    _curve(ax, output, positions[shown], low, mean, high)


def sensitivity_by_place(ax: "Axes", output: Output, indices: "pd.DataFrame") -> None:
    """Along a curve, the total index of each input. Over a field, the input that has the largest."""
    totals = indices["total"]
    totals = totals.where(totals.sum(axis=1) > 0)  # A place that never varies has no shares.
    totals = totals[totals.mean().sort_values(ascending=False, kind="stable").index[: len(style.COLOURS)]]
    names = [style.label(name, longest=16) for name in totals]
    if not places.is_curve(output.layout):
        _leaders(ax, output.layout, totals.to_numpy(), names, output.units)
        return
    positions = places.along(ax, output.layout, output.units)
    shown = places.in_order(positions)
    lines = [
        ax.plot(positions[shown], shares[shown], color=colour)[0]
        for shares, colour in zip(totals.to_numpy().T, style.COLOURS, strict=False)
    ]
    ax.set(ylabel=f"share of the variance of {style.label(output.name, longest=12)}", ylim=(0, 1.03))
    ax.yaxis.set_major_formatter("{x:.0%}")
    style.tidy(ax)
    style.legend(ax, lines, names)


def _leaders(
    ax: "Axes", layout: Layout, totals: np.ndarray, names: list[str], units: Mapping[str, str]
) -> None:
    from matplotlib.colors import ListedColormap

    leaders = np.where(np.isnan(totals[:, 0]), np.nan, np.nan_to_num(totals).argmax(axis=1))
    colours = ListedColormap(style.COLOURS[: len(names)])
    image = places.field(ax, layout, leaders, units, cmap=colours, vmin=-0.5, vmax=len(names) - 0.5)
    bar = ax.figure.colorbar(image, ax=ax, label="the input that matters most")
    bar.set_ticks(range(len(names)), labels=names)


def _curve(
    ax: "Axes", output: Output, positions: np.ndarray, low: np.ndarray, mean: np.ndarray, high: np.ndarray
) -> None:
    ax.plot(positions, mean, color=style.BLUE, label="mean")
    ax.fill_between(positions, low, high, color=style.SKY, linewidth=0, label="95% band")
    if output.spans_decades and np.nanmin(low) > 0:
        style.log_axis(ax, "y", output.values.min(), output.values.max())
    ax.set(ylabel=style.label(output.name, output.unit))
    style.tidy(ax)
    style.legend(ax)


def _map(ax: "Axes", output: Output, values: np.ndarray, name: str, **colours: Any) -> None:
    image = places.field(ax, output.layout, values, output.units, **colours)
    ax.figure.colorbar(image, ax=ax, label=name)
