"""The answer in plain words: how good the emulator is, and whether more runs still help."""

from typing import Literal, NamedTuple

import numpy as np

from vigf_torch.analysis.curve import Trend
from vigf_torch.analysis.evidence import Evidence, Output
from vigf_torch.words import counted, listed, percent, rounded

Tone = Literal["good", "fair", "poor", "plain"]

# The least Q² for each grade. Unlike NRMSE, it is not flattered by one extreme run that widens the range.
GRADES: list[tuple[float, str, Tone]] = [
    (0.999, "very accurate", "good"),
    (0.99, "accurate", "good"),
    (0.9, "fairly accurate", "fair"),
    (0.5, "rough", "poor"),
    (-np.inf, "not reliable", "poor"),
]
# Below this NRMSE, rounding in the solver limits the error, and not the runs.
EXACT = 1e-6
# The slope of log error against log runs that counts as a change: 13% for each doubling.
SLOW = 0.2
# A steeper fall than this is not promised to last.
FAST = 2.0


class Finding(NamedTuple):
    headline: str
    detail: str
    tone: Tone = "plain"


def accuracy(output: Output) -> Finding:
    runs, (nrmse, q2, coverage) = len(output.values), output.validation
    if not output.range:
        return Finding(
            f"{output.name} has not varied.",
            f"All {runs:,} runs gave {output.values[0]:.6g}, so the emulator predicts that everywhere.",
        )
    low, high = output.values.min(), output.values.max()
    digits = 3 + int(np.log10(max(abs(low), abs(high)) / output.range).clip(0, 12))
    sentences = [
        f"Its typical error is {rounded(output.rmse)}, in the output's own units.",
        f"That is {percent(nrmse)} of the range, {rounded(low, digits)} to {rounded(high, digits)}.",
        f"It was measured by predicting each of {runs:,} runs from a fit that had not seen it.",
    ]
    if output.spans_decades:
        typical = np.median(abs(output.errors) / output.values)
        sentences.append(f"Half of the runs are predicted to within {percent(typical)} of their own value.")
    if coverage < 0.8 and nrmse > EXACT:
        sentences.append(f"Its error bands are too narrow: the 95% band holds {coverage:.0%} of the runs.")
    if _too_few(output):
        return Finding(f"It is too early to judge the emulator of {output.name}.", " ".join(sentences))
    grade, tone = next((grade, tone) for least, grade, tone in GRADES if not q2 < least)
    if tone != "poor" and output.spans_decades and typical > 0.2:
        grade, tone = "useful only for large values", "fair"
    return Finding(f"The emulator of {output.name} is {grade}.", " ".join(sentences), tone)


def outlook(output: Output) -> Finding:
    if not output.range:
        return Finding(
            "There is no sign that more runs would help.",
            "If you expected a change, check that the inputs reach the simulator.",
        )
    if _too_few(output):
        return _unknown(output)
    if output.validation.nrmse < EXACT:
        return Finding("More runs are not needed.", "The error is already near the limit set by rounding.")
    if output.noise > output.rmse / np.sqrt(2) and output.validation.q2 > 0.5:
        return Finding(
            "Noise sets the floor, so more runs help only slowly.",
            f"The runs scatter about the emulator by some {rounded(output.noise)}, which is most of the "
            "error. More runs average it out, but a single run cannot be predicted better. If the simulator "
            "has no noise, this is a jump or detail too fine for these runs, and more may resolve it.",
        )
    trend = output.curve.trend()
    return _unknown(output) if trend is None else _from_trend(output, trend)


def no_emulator(evidence: Evidence) -> Finding:
    top = evidence.settings.levels - 1
    statuses = {run.status for run in evidence.runs if run.level == top}
    detail = f"Checking an emulator takes two or more finished runs{' at the top level' * (top > 0)}."
    if "failed" in statuses and "done" not in statuses:
        return Finding("No run has succeeded yet.", f"The reasons are under Failures. {detail}", "poor")
    return Finding("There are too few results yet.", detail)


def influence(output: Output) -> str:
    """Which inputs matter, in a sentence or two."""
    total = output.indices["total"].sort_values(ascending=False, kind="stable")
    leading = [f"{name} ({share:.0%})" for name, share in total.head(3).items() if share >= 0.01]
    if not leading:
        return "No input has an effect."
    idle = list(total.index[total < 0.01])
    named = listed(idle) if 0 < len(idle) <= 3 else counted(len(idle), "other input")
    return f"The largest total shares of the variance: {listed(leading)}." + (
        f" Under 1%: {named}." if idle else ""
    )


def _from_trend(output: Output, trend: Trend) -> Finding:
    spent, rmse = (values[trend.start :] for values in output.curve)
    measure = "cost" if output.settings.costs else "runs"
    history = (
        f"As the {measure} went from {rounded(spent[0], 6)} to {rounded(spent[-1], 6)}, "
        f"the error went from {rounded(rmse[0])} to {rounded(rmse[-1])}."
    )
    if output.validation.q2 < 0.5:
        return Finding(
            "It needs more runs, or a simpler problem.",
            f"{history} The emulator has not yet found the shape of {output.name}, which may be very rough "
            "or noisy. Narrower ranges or fewer inputs would help too.",
        )
    if trend.slope < -max(SLOW, 2 * trend.doubt):
        gain = 1 - 2 ** max(trend.slope, -FAST)
        size = f"{gain:.0%} or more" if trend.slope < -FAST else f"roughly {round(gain * 20) * 5}%"
        return Finding(
            "More runs still help.",
            f"{history} If that goes on, twice the {measure} would cut it by {size}. "
            "This is an extrapolation: the fall may slow down.",
        )
    if trend.slope > max(SLOW, 2 * trend.doubt):
        return Finding(
            "More runs are probably needed.",
            f"{history} A rise usually means that later runs found behaviour which the first ones missed.",
        )
    if abs(trend.slope) < SLOW and trend.doubt < SLOW:
        return Finding(
            "More runs have helped little of late.",
            f"{history} A jump, a sharp peak or noise can hold it there. Runs go where the function is "
            "hardest, so the error elsewhere may still be falling.",
        )
    return Finding(
        "It is unclear whether more runs help.", f"{history} The change is too uneven to show a trend."
    )


def _too_few(output: Output) -> bool:
    """With so few runs, the folds' error is mostly luck."""
    return len(output.values) < max(8, output.space.dim + 3)


def _unknown(output: Output) -> Finding:
    return Finding(
        "There are too few runs to tell whether more would help.",
        "A trend needs a longer history. A common first budget is ten runs for each input, "
        f"which is {10 * output.space.dim} here.",
    )
