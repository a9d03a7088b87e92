"""Pictures of a propagation and of a calibration."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from vigf_torch.analysis.drawing import places, style
from vigf_torch.kinds import Category, Input
from vigf_torch.uses.calibration import Calibration
from vigf_torch.uses.propagation import Spread

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LIMITS, BINS, MOST_DOTS = 60, 40, 2000


def exceedance(ax: "Axes", spread: Spread, output: str) -> None:
    """The probability of being above each value, with its interval."""
    values = spread.samples[output].to_numpy()
    margin = 0.03 * (np.ptp(values) or abs(values[0]) or 1)
    limits = np.union1d(
        np.linspace(values.min() - margin, values.max() + margin, LIMITS),
        np.quantile(values, np.linspace(0, 1, LIMITS)),
    )
    estimate, low, high = spread.probability(output, above=limits)
    ax.fill_between(limits, low, high, color=style.SKY, linewidth=0, label="90% interval")
    ax.plot(limits, estimate, color=style.BLUE, label="estimate")
    ax.set(xlabel=style.label(output, spread.units.get(output, "")), ylabel="probability of a higher value")
    ax.set_ylim(-0.02, 1.02)
    style.tidy(ax)
    style.legend(ax)


def fan(ax: "Axes", spread: Spread, output: str) -> None:
    """An array's quantiles at each place. A field's are in the order of its columns."""
    positions = places.along(ax, spread.layouts[output], spread.units)
    shown = places.in_order(positions)
    positions, values = positions[shown], spread.samples[spread.columns[output]].to_numpy()[:, shown]
    for share, alpha in ((0.9, 0.2), (0.5, 0.4)):
        low, high = np.quantile(values, [(1 - share) / 2, (1 + share) / 2], axis=0)
        ax.fill_between(
            positions, low, high, color=style.BLUE, alpha=alpha, linewidth=0, label=f"{share:.0%} of samples"
        )
    ax.plot(positions, np.median(values, axis=0), color=style.BLUE, label="median")
    ax.set(ylabel=style.label(output, spread.units.get(output, "")))
    style.tidy(ax)
    style.legend(ax)


def corner(axes: np.ndarray, found: Calibration, inputs: Sequence[Input]) -> None:
    """On a square of axes, each input's histogram, and below those the samples of each pair."""
    rng, units = np.random.default_rng(0), found.emulator.units
    columns = [each.encode(found.samples[each.name]) for each in inputs]
    dots = [
        (own + rng.uniform(-0.3, 0.3, len(own)) * (type(of) is Category))[:MOST_DOTS]
        for of, own in zip(inputs, columns, strict=True)
    ]
    colour = style.BLUE if found.converged and found.plausible_share else style.RED
    for (row, column), ax in np.ndenumerate(axes):
        ax.set_visible(column <= row)
        if column == row:
            ax.hist(columns[row], _bins(inputs[row], columns[row]), color=colour, rwidth=0.9)
            ax.set_yticks([])
        elif column < row:
            ax.scatter(dots[column], dots[row], s=4, color=colour, alpha=0.25, linewidths=0, rasterized=True)
            style.input_axis(ax, "y", inputs[row], units)
            ax.set_ylim(_bins(inputs[row], columns[row])[[0, -1]])
        style.input_axis(ax, "x", inputs[column], units)
        ax.set_xlim(_bins(inputs[column], columns[column])[[0, -1]])
        if not (inputs[column].is_logged or inputs[column].choices):  # A narrow posterior has long labels.
            ax.locator_params(axis="x", nbins=4)
        style.tidy(ax)
        ax.label_outer()
    doubts = ["Nothing matches the measurement."] * (not found.plausible_share)
    if doubts := doubts + ["The sampler has not converged."] * (not found.converged):
        axes[0, 0].figure.suptitle("\n".join(doubts), color=style.RED)


def _bins(of: Input, values: np.ndarray) -> np.ndarray:
    """Over the samples, with a margin where the bounds leave room for one."""
    if type(of) is Category or (of.scale == "int" and style.is_stepped(of)):
        return np.arange(of.low - 0.5, of.high + 1)
    scale, back = (np.log, np.exp) if of.is_logged else (np.asarray, np.asarray)
    least, most, low, high = scale([values.min(), values.max(), of.low, of.high])
    if of.choices:
        return back(np.linspace(low - (high - low) / 10, high + (high - low) / 10, BINS))
    margin = (most - least) / 2 or (high - low) / 20
    return back(np.linspace(min(least, max(low, least - margin)), max(most, min(high, most + margin)), BINS))
