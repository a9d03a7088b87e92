"""An output that is an array: a curve with its band, or a field as a map."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from vigf_torch.analysis.drawing import style
from vigf_torch.analysis.evidence import Output

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A curve is drawn through at most so many of its places, and at most so many runs are drawn behind it.
MOST_PLACES, MOST_RUNS = 2000, 40


def panels(output: Output) -> int:
    """How many axes `prediction` needs."""
    return 1 if sum(size > 1 for size in output.shape) == 1 else 2


def prediction(axes: Sequence["Axes"], output: Output, point: np.ndarray) -> None:
    """A curve, among the runs'. Or a field and its doubt, through the middle of any further axes."""
    mean, (low, high) = (
        output.fitted.mean(point[None])[0].squeeze(),
        output.fitted.interval(point[None])[:, 0],
    )
    if mean.ndim == 1:
        places = np.arange(len(mean))[:: 1 + len(mean) // MOST_PLACES]
        runs = output.values.reshape(-1, len(mean))[:: 1 + len(output.values) // MOST_RUNS, places]
        axes[0].plot(places, runs.T, color=style.GREY, alpha=0.25, linewidth=0.6, zorder=0, rasterized=True)
        axes[0].plot([], [], color=style.GREY, linewidth=0.6, label="runs")
        _curve(axes[0], output, places, *(each.ravel()[places] for each in (low, mean, high)))
        return
    middle, name = (
        tuple(size // 2 for size in mean.shape[:-2]),
        style.label(output.name, output.unit, longest=20),
    )
    is_logged = output.spans_decades and mean.min() > 0
    _map(axes[0], mean[middle], name, len(middle), cmap="viridis", norm="log" if is_logged else "linear")
    _map(axes[1], (high - low).squeeze()[middle] / 2, f"doubt, ± {name}", len(middle), cmap="Oranges", vmin=0)


def held_out_run(ax: "Axes", output: Output, row: int) -> None:
    """One run's curve, beside what was predicted without it."""
    places, (values, mean, low, high) = output.fitted.places, (each[row] for each in output.held_out[:-1])
    ax.plot(
        places,
        values,
        color="black",
        linewidth=1,
        linestyle="--",
        zorder=3,
        label=f"run {output.runs.ids[row]}",
    )
    _curve(ax, output, places, low, mean, high)


def _curve(
    ax: "Axes", output: Output, places: np.ndarray, low: np.ndarray, mean: np.ndarray, high: np.ndarray
) -> None:
    ax.plot(places, mean, color=style.BLUE, label="mean")
    ax.fill_between(places, low, high, color=style.SKY, linewidth=0, label="95% band")
    if output.spans_decades and low.min() > 0:
        style.log_axis(ax, "y", output.values.min(), output.values.max())
    ax.set(xlabel="place in the array", ylabel=style.label(output.name, output.unit))
    ax.locator_params(axis="x", nbins=6, integer=True)
    style.tidy(ax)
    style.legend(ax)


def _map(ax: "Axes", values: np.ndarray, name: str, first_axis: int, **colours: Any) -> None:
    image = ax.imshow(values, origin="lower", aspect="auto", interpolation="nearest", **colours)
    ax.figure.colorbar(image, ax=ax, label=name)
    ax.set(xlabel=f"place along axis {first_axis + 1}", ylabel=f"place along axis {first_axis}")
    ax.locator_params(nbins=6, integer=True)
