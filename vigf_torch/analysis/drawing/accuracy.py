"""How well runs are predicted from the others, now and along the way."""

from typing import TYPE_CHECKING

import numpy as np

from vigf_torch.analysis.drawing import style
from vigf_torch.analysis.evidence import Output, suspects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_VALUES = 1500


def leave_one_out(ax: "Axes", output: Output) -> None:
    """Of an array, a sample of the values is shown."""
    size = output.held_out.values.size
    sample = np.random.default_rng(0).permutation(size)[:MOST_VALUES] if output.shape else np.arange(size)
    values, mean, low, high = (each.ravel()[sample] for each in output.held_out[:-1])
    limits = style.output_limits(output, values, mean, log=output.spans_decades)
    marks = style.marks(len(values))
    # A log axis cannot show a prediction below 0, and the worst predictions must not vanish.
    shown, missed = mean.clip(*limits), (values < low) | (values > high)
    ax.plot(limits, limits, color=style.GREY, linewidth=0.8)
    bars = np.clip([low, high], *limits)
    ax.vlines(values, *bars, color=style.SKY, linewidth=1, rasterized=marks["rasterized"], zorder=1)
    for chosen, color, marker, text in (
        ((shown == mean) & ~missed, style.BLUE, "o", "within 95% band"),
        ((shown == mean) & missed, style.RED, "D", "outside it"),
        (shown != mean, style.RED, "v", "off scale"),
    ):
        if chosen.any():
            ax.scatter(
                values[chosen], shown[chosen], color=color, marker=marker, label=text, clip_on=False, **marks
            )
    if not output.shape:
        doubted = np.isin(output.runs.ids, list(suspects(output.findings)))
        style.ring(ax, output.runs.ids[doubted].tolist(), np.c_[values, shown][doubted].tolist())
    if output.spans_decades:
        style.log_axis(ax, "x", *limits)
        style.log_axis(ax, "y", *limits)
    else:
        ax.locator_params(nbins=6)
    name = style.label(output.name, output.unit, longest=22)
    ax.set(xlim=limits, ylim=limits, xlabel=f"simulated {name}", ylabel=f"predicted {name}")
    style.tidy(ax)
    style.legend(ax)


def error_curve(ax: "Axes", output: Output) -> None:
    spent, rmse = output.curve
    ax.plot(spent, rmse, "o-", color=style.BLUE, markersize=5, label="cross-validated error")
    levels = rmse.tolist()
    if output.noise > output.rmse / 4:
        ax.axhline(output.noise, color=style.RED, linestyle="--", linewidth=1, label="estimated noise")
        levels.append(output.noise)
    if min(levels) > 0:
        # At least a decade, or a flat curve's jitter would look like a trend.
        margin = max(1.3, (10 * min(levels) / max(levels)) ** 0.5)
        limits = min(levels) / margin, max(levels) * margin
        style.log_axis(ax, "y", *limits)
        ax.set_ylim(limits)
    ax.locator_params(axis="x", nbins=6, integer=not output.settings.costs, steps=[1, 2, 5, 10])
    ax.set(
        xlim=(0, 1.05 * spent[-1]),
        xlabel="cost of the runs done" if output.settings.costs else "runs done",
        ylabel=f"RMS error in {style.label(output.name, output.unit, longest=20)}",
    )
    style.tidy(ax)
    style.legend(ax)
