"""The paper's claims, in our words, each with what was found."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import iqr

from benchmarks.paper.plan import BUMPS, FUNCTIONS, MEDIUM, PAIRS, SMALL
from benchmarks.paper.repulsion import repulsion
from benchmarks.paper.results import Measure, Results, pooled, ranking
from benchmarks.paper.rule import Finding, Ratio, significant, with_quartiles

ADAPTIVE = ("VIGF", "EIGF", "ES-LOO", "MSE", "MICE")
RIVALS = (*ADAPTIVE, "LHS")
MULTIMODAL, PHYSICAL = ("franke", "hartmann", "gramacy"), ("otl", "piston")
SAME_PEAK = 0.05
# Stand for a method that depends on the function: the best of the others, and the third of the adaptive five.
BEST, MIDDLE = "best", "middle"

Test = Callable[[Ratio], bool]
TESTS: dict[str, Test] = {
    "lower": lambda ratio: ratio.lower,
    "higher": lambda ratio: ratio.higher,
    "comparable": lambda ratio: ratio.comparable,
    "not poor": lambda ratio: not ratio.poor,
    "poor": lambda ratio: ratio.poor,
    "near": lambda ratio: ratio.near,
}


class Claim(NamedTuple):
    what: str
    test: str
    findings: list[Finding]


def compare(
    what: str, measure: Measure, problems: Sequence[str], method: str, test: str, against: str
) -> Claim:
    findings = []
    for problem in problems:
        rival = against
        if against == BEST:
            rival = ranking(measure, problem, [other for other in RIVALS if other != method])[0]
        elif against == MIDDLE:
            rival = ranking(measure, problem, ADAPTIVE)[len(ADAPTIVE) // 2]
        ratio = Ratio(measure(problem, method), measure(problem, rival))
        named = "" if rival == against else f" of {rival}"
        findings.append(Finding(f"{problem} {ratio}{named}", TESTS[test](ratio)))
    return Claim(what, f"{method} / {against}: {test}", findings)


def overall(
    what: str, measure: Measure, problems: Sequence[str], method: str, rivals: Sequence[str]
) -> Claim:
    ratios = {
        rival: Ratio(pooled(measure, problems, method), pooled(measure, problems, rival)) for rival in rivals
    }
    findings = [Finding(f"{rival} {ratio}", ratio.lower) for rival, ratio in ratios.items()]
    return Claim(what, f"{method} / each, geometric mean: lower", findings)


def placed(what: str, measure: Measure, method: str, among: Sequence[str], places: range) -> Claim:
    """Place 1 has the lowest median."""
    found = {problem: ranking(measure, problem, among).index(method) + 1 for problem in FUNCTIONS}
    wanted = f"{places[0]} to {places[-1]}" if len(places) > 1 else places[0]
    findings = [Finding(f"{problem} {place}", place in places) for problem, place in found.items()]
    return Claim(what, f"Place of {method} among {len(among)}: {wanted}", findings)


def exceeds(what: str, test: str, more: np.ndarray, less: np.ndarray, form: str) -> Claim:
    holds = significant(more - less) and bool(np.median(more - less) > 0)
    measured = f"{with_quartiles(more, form)} against {with_quartiles(less, form)}"
    return Claim(what, f"{test}: higher", [Finding(measured, holds)])


def _without(*left_out: str) -> list[str]:
    return [problem for problem in FUNCTIONS if problem not in left_out]


def accuracy(results: Results) -> Iterator[Claim]:
    error, close = results.error, ("franke", "hartmann", "otl")
    yield overall("VIGF is the most accurate on the whole", error, FUNCTIONS, "VIGF", RIVALS[1:])
    won = [problem for problem in FUNCTIONS if ranking(error, problem, RIVALS)[0] == "VIGF"]
    wins = Finding(
        f"{len(won)} of {len(FUNCTIONS)}: {', '.join(won) or 'none'}", 2 * len(won) > len(FUNCTIONS)
    )
    yield Claim("VIGF comes first on most functions", "Lowest median on more than half", [wins])
    yield compare("VIGF beats all others on five functions", error, _without(*close), "VIGF", "lower", BEST)
    yield compare("VIGF keeps up on the other three", error, close, "VIGF", "not poor", BEST)
    yield compare("EIGF leads on two functions", error, ("friedman", "otl"), "EIGF", "lower", BEST)
    yield compare("EIGF does badly with several peaks", error, MULTIMODAL, "EIGF", "poor", BEST)
    yield placed("ES-LOO never comes first", error, "ES-LOO", RIVALS, range(2, 7))
    yield compare("ES-LOO does well, park aside", error, _without("park"), "ES-LOO", "near", BEST)
    yield compare("ES-LOO does badly on park", error, ("park",), "ES-LOO", "poor", BEST)
    yield compare("MSE does well up to four inputs", error, SMALL, "MSE", "near", BEST)
    yield compare("MSE does badly from five inputs", error, MEDIUM, "MSE", "poor", BEST)
    yield compare("MICE does badly everywhere", error, FUNCTIONS, "MICE", "poor", BEST)
    yield compare("One-shot designs mostly keep up", error, _without(*PHYSICAL), "LHS", "not poor", MIDDLE)
    yield compare("They fall behind on the physical models", error, PHYSICAL, "LHS", "poor", MIDDLE)


def batches(results: Results) -> Iterator[Claim]:
    yield compare("Batches of four are as accurate", results.error, FUNCTIONS, "PVIGF", "comparable", "VIGF")
    yield compare("They are as uniform", results.discrepancy, FUNCTIONS, "PVIGF", "comparable", "VIGF")
    line = repulsion()
    guessed, actual = line.x[line.pvigf.argmax()], line.x[line.updated.argmax()]
    yield Claim(
        "Repulsion stands in for making the run",
        f"In one example, PVIGF peaks within {SAME_PEAK} of the updated VIGF",
        [Finding(f"{guessed:.2f} against {actual:.2f}", abs(guessed - actual) <= SAME_PEAK)],
    )


def uniformity(results: Results) -> Iterator[Claim]:
    measure = results.discrepancy

    def spread(problem: str, method: str) -> np.ndarray:
        return iqr(measure(problem, method), keepdims=True)

    def over_one_shot(problem: str, method: str) -> np.ndarray:
        return measure(problem, method) / measure(problem, "LHS")

    yield placed("One-shot designs are the most uniform", measure, "LHS", RIVALS, range(1, 2))
    yield placed("They vary least, by interquartile range", spread, "LHS", RIVALS, range(1, 2))
    yield placed("MICE is the most uniform adaptive method", measure, "MICE", ADAPTIVE, range(1, 2))
    yield placed("VIGF is at neither extreme", measure, "VIGF", ADAPTIVE, range(2, 5))
    yield compare("EIGF is uneven with several peaks", measure, MULTIMODAL, "EIGF", "higher", MIDDLE)
    for what, each in [
        ("MSE is less uniform from five inputs", measure),
        ("Also relative to LHS", over_one_shot),
    ]:
        more, less = pooled(each, MEDIUM, "MSE"), pooled(each, SMALL, "MSE")
        yield exceeds(what, "Geometric mean, d ≥ 5 against d ≤ 4", more, less, "#.2g")


def placement(results: Results) -> Iterator[Claim]:
    more, less = (np.mean([results.on_faces(p, "MSE") for p in group], axis=0) for group in (MEDIUM, SMALL))
    test = "Share of runs on a face, d ≥ 5 against d ≤ 4"
    yield exceeds("MSE goes to the boundary from five inputs", test, more, less, ".0%")
    more, less = results.at_spike("EIGF"), results.at_spike("VIGF")
    yield exceeds(
        "EIGF lingers on a narrow bump", "Share of runs on it, EIGF against VIGF", more, less, ".0%"
    )
    what = "VIGF covers the two bumps more evenly, by discrepancy"
    yield compare(what, results.discrepancy, (BUMPS.name,), "VIGF", "lower", "EIGF")
    what = "VIGF favours steep regions, by the gradient at its runs"
    yield compare(what, results.slope, FUNCTIONS, "VIGF", "higher", "LHS")


def levels(results: Results) -> Iterator[Claim]:
    error, ours = results.error, "VIGF_HK"
    yield overall("VIGF_HK is the most accurate on the whole", error, PAIRS, ours, ("EIGF_HK", "MSE_HK"))
    yield compare("It beats EIGF_HK on every pair", error, PAIRS, ours, "lower", "EIGF_HK")
    yield compare("It matches MSE_HK on two pairs", error, ("park", "park2"), ours, "comparable", "MSE_HK")
    yield compare("It beats MSE_HK on the other two", error, ("currin", "borehole"), ours, "lower", "MSE_HK")


TOPICS = {
    "accuracy": accuracy,
    "batches": batches,
    "discrepancy": uniformity,
    "where the runs go": placement,
    "two levels": levels,
}
