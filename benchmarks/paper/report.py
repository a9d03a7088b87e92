"""The measurements and the verdicts, as Markdown."""

from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.harness.protocol import geometric_mean
from benchmarks.harness.tables import print_table, scientific
from benchmarks.paper.claims import TOPICS
from benchmarks.paper.plan import FUNCTIONS, ONE_LEVEL_METHODS, PAIRS, TWO_LEVEL_METHODS
from benchmarks.paper.results import Measure, Results
from benchmarks.paper.rule import LEAST_REPEATS, verdict, with_quartiles


def print_report(results: Results) -> None:
    print(f"Protocol: {results.protocol.name}. Repeats: {results.repeats}. Cells: median (quartiles).\n")
    if results.repeats < LEAST_REPEATS:
        print(f"With fewer than {LEAST_REPEATS} repeats nothing is significant: ignore the verdicts.\n")
    one, two = results.protocol.one_level_sizes[-1], results.protocol.two_level_sizes[-1]
    _measurements(f"NRMSE after {one}d runs", results.error, FUNCTIONS, ONE_LEVEL_METHODS)
    _along_the_way(results)
    _measurements(f"L2 star discrepancy of {one}d runs", results.discrepancy, FUNCTIONS, ONE_LEVEL_METHODS)
    shares = [np.mean([results.on_faces(p, method) for p in FUNCTIONS]) for method in ONE_LEVEL_METHODS]
    print_table("Chosen runs on the boundary", ONE_LEVEL_METHODS, [[f"{share:.0%}" for share in shares]])
    _measurements(f"NRMSE after {two}d runs on two levels", results.error, PAIRS, TWO_LEVEL_METHODS)
    rows = _rows(results.fine_runs, PAIRS, TWO_LEVEL_METHODS, lambda values: with_quartiles(values, ".1f"))
    print_table("High-fidelity runs for each input", ["Problem", *TWO_LEVEL_METHODS], rows)
    for topic, claims in TOPICS.items():
        rows = [
            [what, test, "; ".join(f.measured + " ✗" * (not f.holds) for f in findings), verdict(findings)]
            for what, test, findings in claims(results)
        ]
        print_table(f"Claims about {topic}", ["Claim", "Test", "Measured", "Holds"], rows)


def _measurements(title: str, measure: Measure, problems: Sequence[str], methods: Sequence[str]) -> None:
    means = [
        geometric_mean([np.median(measure(problem, method)) for problem in problems]) for method in methods
    ]
    rows = [*_rows(measure, problems, methods, _cell), ["geometric mean", *map(scientific, means)]]
    print_table(title, ["Problem", *methods], rows)


def _along_the_way(results: Results) -> None:
    medians = np.median([[results.curves(p, m) for p in FUNCTIONS] for m in ONE_LEVEL_METHODS], axis=2)
    rows = [
        [f"{size}d", *(scientific(geometric_mean(errors)) for errors in medians[..., step])]
        for step, size in enumerate(results.protocol.one_level_sizes)
    ]
    print_table("Geometric mean of the median NRMSE", ["Runs", *ONE_LEVEL_METHODS], rows)


def _rows(
    measure: Measure, problems: Sequence[str], methods: Sequence[str], cell: Callable[[np.ndarray], str]
) -> list[list[str]]:
    return [[problem, *(cell(measure(problem, method)) for method in methods)] for problem in problems]


def _cell(values: np.ndarray) -> str:
    """The quartiles share the median's power of ten: 4.7 (4.1–5.6) e-4."""
    power = int(scientific(np.median(values)).partition("e")[2])
    return f"{with_quartiles(values / 10.0**power, '.1f')} e{power}"
