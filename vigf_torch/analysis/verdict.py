"""The answer in plain words: how good the emulator is, and whether more runs still help."""

from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from vigf_torch.analysis.curve import Trend
from vigf_torch.analysis.evidence import Evidence, Output
from vigf_torch.support.words import amount, counted, listed, percent, rounded

if TYPE_CHECKING:
    import pandas as pd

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
# An error is still falling if it is below this share of its lowest so far.
NEW_LOW = 0.85
# It has levelled off if its last three values lie within this factor.
LEVEL = 1.5


class Answer(NamedTuple):
    headline: str
    detail: str
    tone: Tone = "plain"


def accuracy(output: Output) -> Answer:
    runs, (nrmse, q2, coverage) = len(output.values), output.validation
    kinds = {finding.kind for finding in output.findings}
    doubts = kinds - {"few runs", "outlier"}
    if not output.range:
        same = "the same array" if output.shape else amount(output.values[0], output.unit, 6)
        return Answer(f"{output.name} has not varied.", f"All {runs:,} runs in the box gave {same}.")
    widest = output.usual_values[:, np.ptp(output.usual_values, axis=0).argmax()]
    low, high, where = widest.min(), widest.max(), " at the place that varies most" * bool(output.shape)
    where += " where the inputs lie" if output.space.distributions else ""
    digits = 3 + int(np.log10(max(abs(low), abs(high)) / (high - low or output.range) or 1).clip(0, 12))
    error = amount(output.rmse, output.unit) + ", in the output's own units" * (not output.unit)
    highest = amount(high, output.unit, digits)
    sentences = [
        f"{'Near its runs, its' if doubts else 'Its'} typical error is {error}.",
        f"That is {percent(nrmse)} of the range{where}, {rounded(low, digits)} to {highest}.",
        f"It was estimated by predicting each of {runs:,} runs from a fit that had not seen it.",
    ]
    if output.spans_decades:
        typical = np.median(abs(output.errors) / output.held_out.values)
        sentences.append(
            f"Half of the {'values' if output.shape else 'runs'} are predicted to within "
            f"{percent(typical)} of their own value."
        )
    if output.fitted.is_noisy:
        sentences.append(
            f"That includes the simulator's noise, which is typically {amount(output.noise, output.unit)}. "
            f"The error of the average result is about {amount(output.mean_error, output.unit)}, and the "
            "grade is for that."
        )
        q2 = _of_the_mean(output)
    if coverage < 0.8 and nrmse > EXACT:
        sentences.append(f"Its error bands are too narrow: the 95% band holds {coverage:.0%} of the runs.")
    if "few runs" in kinds:
        return Answer(f"It is too early to judge the emulator of {output.name}.", " ".join(sentences))
    if kinds:
        everywhere = "over the whole distribution" if output.space.distributions else "over the whole box"
        until = everywhere if doubts else "until the suspect runs are checked"
        until = "near its jump" if kinds == {"jump"} else until
        headline = f"The emulator of {output.name} cannot be trusted {until}."
        return Answer(headline, " ".join(sentences), "fair" if kinds == {"jump"} and q2 > 0.9 else "poor")
    grade, tone = next((grade, tone) for least, grade, tone in GRADES if not q2 < least)
    if tone != "poor" and output.spans_decades and typical > 0.2:
        grade, tone = "useful only for large values", "fair"
    return Answer(f"The emulator of {output.name} is {grade}.", " ".join(sentences), tone)


def outlook(output: Output) -> Answer:
    kinds = {finding.kind for finding in output.findings}
    if output.runs.fills_the_box and not (kinds or output.fitted.is_noisy):
        return Answer("More runs are not needed.", "Every point of the box has been run.")
    if "outlier" in kinds:
        return Answer(
            "Check the suspect runs before you make more.",
            "One wrong value can spoil the emulator everywhere, and it draws new runs to itself.",
        )
    if kinds and "few runs" not in kinds:
        return Answer("More runs are needed.", "The findings above say what these runs cannot show.")
    if not output.range:
        return Answer(
            "There is no sign that more runs would help.",
            "If you expected a change, check that the inputs reach the simulator.",
        )
    if kinds:
        return _unknown(output)
    if output.validation.nrmse < EXACT:
        return Answer("More runs are not needed.", "The error is already near the limit set by rounding.")
    if output.fitted.is_noisy and output.noise > output.rmse / np.sqrt(2):
        return Answer(
            "More runs sharpen the average, but only slowly.",
            "Most of the error in predicting one run is noise, which no emulator can foresee. "
            "Halving the error of the average takes four times the runs, or more.",
        )
    trend = output.curve.trend()
    return _unknown(output) if trend is None else _from_trend(output, trend)


def no_emulator(evidence: Evidence) -> Answer:
    top = evidence.settings.levels - 1
    statuses = {run.status for run in evidence.runs if run.level == top}
    detail = (
        f"Checking an emulator takes two or more finished runs in the box{' at the top level' * (top > 0)}."
    )
    if "failed" in statuses and "done" not in statuses:
        return Answer("No run has succeeded yet.", f"The reasons are under Failures. {detail}", "poor")
    return Answer("There are too few results yet.", detail)


def influence(output: Output) -> str:
    """Which inputs matter, in a sentence or two."""
    if (output.intervals["total_high"] - output.intervals["total_low"]).min() > 0.9:
        return "These runs cannot say which inputs matter. The pictures show only the emulator's guess."
    total = output.indices["total"].sort_values(ascending=False, kind="stable")
    leading = [_share(name, output.intervals) for name, share in total.head(3).items() if share >= 0.01]
    if not leading:
        return "No input has an effect."
    idle = list(total.index[output.intervals["total_high"][total.index] < 0.01])
    named = listed(idle) if 0 < len(idle) <= 3 else counted(len(idle), "other input")
    return f"The largest total shares of the variance: {listed(leading)}." + (
        f" Under 1%: {named}." if idle else ""
    )


def _of_the_mean(output: Output) -> float:
    """The Q² of a stochastic simulator's average: the noise is taken from both the error and the variance."""
    variance = output.rmse**2 / max(1 - output.validation.q2, 1e-300) - min(output.noise, output.rmse) ** 2
    return 1 - output.mean_error**2 / variance if variance > 0 else -np.inf


def _share(name: str, indices: "pd.DataFrame") -> str:
    low, high = (f"{indices.loc[name, key]:.0%}" for key in ("total_low", "total_high"))
    return f"{name} ({low})" if low == high else f"{name} ({low} to {high})"


def _from_trend(output: Output, trend: Trend) -> Answer:
    spent, rmse = (values[trend.start :] for values in output.curve)
    measure = "cost" if output.settings.costs else "runs"
    history = (
        f"As the {measure} went from {rounded(spent[0], 6)} to {rounded(spent[-1], 6)}, "
        f"the error went from {rounded(rmse[0])} to {amount(rmse[-1], output.unit)}."
    )
    if output.validation.q2 < 0.5:
        return Answer(
            "It needs more runs, or a simpler problem.",
            f"{history} The emulator has not yet found the shape of {output.name}, which may be very rough "
            "or noisy. Narrower ranges or fewer inputs would help too.",
        )
    is_falling = rmse[-1] < NEW_LOW * rmse[:-1].min()
    if is_falling and trend.slope < -max(SLOW, 2 * trend.doubt):
        return Answer(
            "More runs still help.",
            f"{history} It is still falling. How far it will fall cannot be told from that, so make some "
            "more runs and look again.",
        )
    if not is_falling and output.noise > output.rmse / np.sqrt(2) and output.validation.q2 < GRADES[0][0]:
        return Answer(
            "Noise sets the floor, so more runs help only slowly.",
            f"The runs scatter about the emulator by some {amount(output.noise, output.unit)}, which is most "
            "of the error. More runs average it out, but a single run cannot be predicted better. If the "
            "simulator has no noise, this is a jump or detail too fine for these runs, and more may resolve "
            "it.",
        )
    if trend.slope > max(SLOW, 2 * trend.doubt):
        return Answer(
            "More runs are probably needed.",
            f"{history} A rise usually means that later runs found behaviour which the first ones missed.",
        )
    if rmse[-3:].max() < LEVEL * rmse[-3:].min():
        return Answer(
            "More runs have helped little of late.",
            f"Since the {measure} stood at {rounded(spent[-3], 6)}, the error has stayed near "
            f"{amount(rmse[-1], output.unit)}. Rounding, noise, a jump or a sharp peak can hold it there. It "
            "may yet fall: runs go where the function is hardest.",
        )
    return Answer(
        "It is unclear whether more runs help.", f"{history} The change is too uneven to show a trend."
    )


def _unknown(output: Output) -> Answer:
    return Answer(
        "There are too few runs to tell whether more would help.",
        "A trend needs a longer history. A common first budget is ten runs for each input, "
        f"which is {10 * output.space.dim} here.",
    )
