"""Emulate hydrogen's ignition delay from 90 runs, check it on fresh ones, and draw the result.

Run `make demo`, or `python -m examples.demo` from the root of the repository.
"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import vigf_torch as vt
from examples.ignition import INPUTS, log_ignition_delay

BUDGET = 90
STARTING_RUNS = 3 * len(INPUTS)
FRESH_RUNS = 500
SLICE_RATIO = 1.0
PICTURE = Path("build/ignition.png")

DELAY_LABEL = "log₁₀ of the delay in seconds"

Columns = dict[str, np.ndarray]


def spread(name: str, fractions: np.ndarray) -> np.ndarray:
    """The values that lie the given fractions of the way along an input, on its own scale."""
    low, high, *scale = INPUTS[name]
    return low * (high / low) ** fractions if "log" in scale else low + (high - low) * fractions


def simulate(points: Columns) -> np.ndarray:
    return np.vectorize(log_ignition_delay, otypes=[float])(**points)


def draw_runs(axes: Axes, campaign: vt.Campaign) -> None:
    """Mark the runs by temperature and pressure, whatever their ratio."""
    runs = np.array([[run.inputs["temperature"], run.inputs["pressure"]] for run in campaign.runs])
    start, adaptive = runs[:STARTING_RUNS], runs[STARTING_RUNS:]
    style = {"clip_on": False, "zorder": 3, "linewidths": 0.8}
    axes.scatter(
        *start.T, 50, "white", marker="s", edgecolors="black", label=f"{len(start)} starting runs", **style
    )
    axes.scatter(*adaptive.T, 30, "orangered", edgecolors="white", label=f"{len(adaptive)} by VIGF", **style)


def draw_maps(mean_axes: Axes, std_axes: Axes, campaign: vt.Campaign) -> None:
    """Map the emulator's mean and standard deviation over temperature and pressure."""
    fractions = np.linspace(0, 1, 100)
    T, P = np.meshgrid(spread("temperature", fractions), spread("pressure", fractions))
    grid = {"temperature": T.ravel(), "pressure": P.ravel(), "ratio": np.full(T.size, SLICE_RATIO)}
    prediction = campaign.predict(grid)
    for axes, values, colours, title in [
        (mean_axes, prediction.mean, "viridis", "The emulator"),
        (std_axes, prediction.std, "Blues", "Its standard deviation"),
    ]:
        contours = axes.contourf(T, P, values.reshape(T.shape), levels=16, cmap=colours)
        axes.figure.colorbar(contours, ax=axes, label=DELAY_LABEL)
        axes.set(xlabel="Temperature (K)", ylabel="Pressure (bar)", yscale="log")
        axes.set_title(f"{title} at equivalence ratio {SLICE_RATIO:g}", pad=10)
        axes.set_yticks([1, 2, 5, 10, 20, 30], labels=["1", "2", "5", "10", "20", "30"])
        axes.minorticks_off()
        draw_runs(axes, campaign)
    mean_axes.figure.legend(
        *mean_axes.get_legend_handles_labels(),
        title="Runs, of all equivalence ratios",
        loc="outside lower center",
        ncols=2,
    )


def draw_check(axes: Axes, truth: np.ndarray, predicted: np.ndarray, nrmse: float) -> None:
    """Plot the emulator against runs that it has not seen."""
    axes.axline((truth.mean(), truth.mean()), slope=1, color="grey", linewidth=0.8)
    axes.scatter(truth, predicted, s=10, alpha=0.6, linewidths=0)
    axes.set(xlabel=f"Cantera: {DELAY_LABEL}", ylabel="Emulator")
    axes.set_title(f"{len(truth)} fresh runs: NRMSE {nrmse:.1e}", pad=10)


def main() -> None:
    campaign = vt.emulate(log_ignition_delay, INPUTS, budget=BUDGET, seed=0)

    rng = np.random.default_rng(1)
    fresh = {name: spread(name, rng.random(FRESH_RUNS)) for name in INPUTS}
    truth, predicted = simulate(fresh), campaign.predict(fresh).mean
    nrmse = float(np.sqrt(np.mean((predicted - truth) ** 2)) / np.ptp(truth))
    print(f"Emulated log10 of hydrogen's ignition delay from {len(campaign.runs)} Cantera runs.")
    print(f"NRMSE on {FRESH_RUNS} fresh Cantera runs: {nrmse:.2e}")
    print(f"NRMSE estimated by cross-validation: {campaign.validate().nrmse:.2e}")

    figure = Figure(figsize=(15, 5.2), layout="constrained")
    figure.suptitle(f"Hydrogen's ignition delay in air, from {len(campaign.runs)} runs", fontsize="x-large")
    mean_axes, std_axes, check_axes = figure.subplots(1, 3)
    draw_maps(mean_axes, std_axes, campaign)
    draw_check(check_axes, truth, predicted, nrmse)
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=130)
    print(f"Picture: {PICTURE.resolve()}")


if __name__ == "__main__":
    main()
