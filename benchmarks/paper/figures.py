"""The paper's figures, drawn from our results in the paper's colours."""

from collections.abc import Callable, Iterator, Sequence
from io import BytesIO
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.paper import plan
from benchmarks.paper.claims import RIVALS
from benchmarks.paper.repulsion import repulsion
from benchmarks.paper.results import SPIKE_RADIUS, Results
from vigf_torch.analysis.drawing.style import GREY, log_axis, tidy

# The marks tell the methods apart where the colours cannot.
STYLES = {
    "VIGF": ("black", "o"),
    "PVIGF": ("#c2379b", "P"),
    "EIGF": ("#d62728", "s"),
    "ES-LOO": ("#e69f00", "D"),
    "MSE": ("#1f5fd0", "^"),
    "MICE": ("#009e73", "v"),
    "LHS": ("#2fc0dd", "x"),
}
COLUMNS = 4


def draw_all(results: Results, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, draw in FIGURES.items():
        rendered = BytesIO()
        draw(results).savefig(rendered, format="png", dpi=100)
        # A palette makes the file about a third of the size.
        picture = Image.open(rendered).convert("RGB").quantize(dither=Image.Dither.NONE)
        picture.save(folder / f"paper-{name}.png", optimize=True)


def _panels(figure: Figure, problems: Sequence[str]) -> Iterator[tuple[Axes, str]]:
    for ax, problem in zip(figure.subplots(len(problems) // COLUMNS, COLUMNS).flat, problems, strict=True):
        ax.set_title(f"{problem}, d = {plan.PROBLEMS[problem].dim}")
        tidy(ax)
        yield ax, problem


def _figure(height: float, width: float = 12) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def _legend(figure: Figure, *axes: Axes) -> None:
    handles = [handle for ax in axes for handle in ax.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles), frameon=False)


def _curves(results: Results, problems: Sequence[str], methods: Sequence[str]) -> Figure:
    figure = _figure(0.7 + 2.9 * len(problems) / COLUMNS)
    for ax, problem in _panels(figure, problems):
        for method in methods:
            colour, marker = STYLES[method.removesuffix("_HK")]
            sizes = results.protocol.sizes(method)
            low, median, high = np.quantile(results.curves(problem, method), [0.25, 0.5, 0.75], axis=0)
            ax.fill_between(sizes, low, high, color=colour, alpha=0.12, linewidth=0)
            ax.plot(sizes, median, color=colour, marker=marker, markersize=3.5, linewidth=1.2, label=method)
        log_axis(ax, "y", *ax.dataLim.intervaly)
    _legend(figure, figure.axes[0])
    figure.supxlabel("runs / d", fontsize="medium")
    figure.supylabel("NRMSE: median and quartiles", fontsize="medium")
    return figure


def _discrepancy(results: Results) -> Figure:
    figure = _figure(6.2)
    for ax, problem in _panels(figure, plan.FUNCTIONS):
        for place, method in enumerate(plan.ONE_LEVEL_METHODS):
            line = {"color": STYLES[method][0]}
            ax.boxplot(
                results.discrepancy(problem, method),
                positions=[place],
                widths=0.6,
                flierprops={"markeredgecolor": line["color"], "markersize": 3},
                **dict.fromkeys(("boxprops", "whiskerprops", "capprops", "medianprops"), line),
            )
        ax.set_xticks(range(len(plan.ONE_LEVEL_METHODS)), plan.ONE_LEVEL_METHODS, rotation=60)
        ax.set_ylim(bottom=0)
    figure.supylabel("L2 star discrepancy", fontsize="medium")
    return figure


def _bumps(results: Results) -> Figure:
    """The first repeat, whatever it shows."""
    figure, side, turn = _figure(4.7, 8.6), np.linspace(0, 1, 120), np.linspace(0, 2 * np.pi)
    for ax, method in zip(figure.subplots(1, 2), plan.BUMP_METHODS, strict=True):
        X, chosen = results.outcomes(plan.BUMPS.name, method)[0].X, results.chosen(plan.BUMPS.name, method)[0]
        ax.contour(side, side, plan.BUMPS.formula(*np.meshgrid(side, side)), 10, colors=GREY, linewidths=0.5)
        rim = plan.NARROW_CENTRE + SPIKE_RADIUS * np.array([np.cos(turn), np.sin(turn)])
        ax.plot(*rim, "--", color=STYLES["MSE"][0], linewidth=1, label="the narrow bump")
        ax.plot(*X[: -len(chosen)].T, "o", color="black", label="starting design")
        ax.plot(*chosen.T, "o", color=STYLES["EIGF"][0], fillstyle="none", clip_on=False, label="chosen runs")
        title = f"{method}: {results.at_spike(method)[0]:.0%} on the narrow bump"
        ax.set(title=title, xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    _legend(figure, figure.axes[0])
    return figure


def _repulsion(_: Results) -> Figure:
    figure, line = _figure(3.9), repulsion()
    fit, factor, criteria = figure.subplots(1, 3)
    fit.fill_between(line.x, line.mean - 2 * line.deviation, line.mean + 2 * line.deviation, color="0.9")
    fit.plot(line.x, line.truth, ":", color="black", label="function")
    fit.plot(line.x, line.mean, color=GREY, label="mean ± 2s")
    fit.plot(line.runs, line.outputs, "o", color="black", label="runs")
    factor.plot(line.x, line.pvigf / line.vigf, "-.", color=STYLES["MICE"][0], label="RF")
    criteria.plot(line.x, line.vigf, color="black", label="VIGF")
    criteria.plot(line.x, line.pvigf, "--", color=STYLES["EIGF"][0], label="PVIGF")
    criteria.plot(line.x, line.updated, color=STYLES["ES-LOO"][0], label="VIGF after that run")
    for ax, title in zip(figure.axes, ("The emulator", "The repulsion", "The criteria"), strict=True):
        label = "pending run" if ax is factor else None
        ax.axvline(line.pending, color=STYLES["MSE"][0], linewidth=0.8, label=label)
        ax.set(title=title, xlabel="x")
        tidy(ax)
    _legend(figure, *figure.axes)
    return figure


FIGURES: dict[str, Callable[[Results], Figure]] = {
    "errors": lambda results: _curves(results, plan.FUNCTIONS, RIVALS),
    "batches": lambda results: _curves(results, plan.FUNCTIONS, ("VIGF", "PVIGF")),
    "discrepancy": _discrepancy,
    "levels": lambda results: _curves(results, plan.PAIRS, plan.TWO_LEVEL_METHODS),
    "bumps": _bumps,
    "repulsion": _repulsion,
}
