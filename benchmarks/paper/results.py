"""What is measured on the finished campaigns. Every array has a row for each repeat."""

from collections.abc import Callable, Sequence

import numpy as np

import vigf_torch as vt
from benchmarks.paper.archive import Archive
from benchmarks.paper.experiment import STARTING_SIZES, Outcome
from benchmarks.paper.plan import BUMPS, METHODS, NARROW_CENTRE, NARROW_WIDTH, PROBLEMS, Case, cases
from benchmarks.problems.tasks import Task

Measure = Callable[[str, str], np.ndarray]
"""Maps a problem and a method to a number for each repeat."""

SPIKE_RADIUS = 2 * NARROW_WIDTH
FACE_TOLERANCE = 1e-3
SLOPE_STEP = 1e-6


class Results:
    def __init__(self, archive: Archive, repeats: int) -> None:
        self.protocol, self.repeats = archive.protocol, repeats
        self._outcomes = {case: archive.load(case) for case in cases(repeats)}

    def outcomes(self, problem: str, method: str) -> list[Outcome]:
        return [self._outcomes[Case(problem, method, repeat)] for repeat in range(self.repeats)]

    def curves(self, problem: str, method: str) -> np.ndarray:
        return np.array([outcome.errors for outcome in self.outcomes(problem, method)])

    def error(self, problem: str, method: str) -> np.ndarray:
        """The NRMSE at the full budget."""
        return self.curves(problem, method)[:, -1]

    def discrepancy(self, problem: str, method: str) -> np.ndarray:
        return np.array([vt.discrepancy(outcome.X) for outcome in self.outcomes(problem, method)])

    def fine_runs(self, problem: str, method: str) -> np.ndarray:
        """The high-fidelity runs for each input."""
        return np.array([each.levels.sum() / each.X.shape[1] for each in self.outcomes(problem, method)])

    def chosen(self, problem: str, method: str) -> np.ndarray:
        """The runs after the starting design, `repeats x n x d`."""
        start = sum(STARTING_SIZES[METHODS[method].levels]) * PROBLEMS[problem].dim
        return np.array([outcome.X[start:] for outcome in self.outcomes(problem, method)])

    def on_faces(self, problem: str, method: str) -> np.ndarray:
        """The share of the chosen runs that lie on the cube's boundary."""
        X = self.chosen(problem, method)
        return (np.minimum(X, 1 - X).min(axis=-1) < FACE_TOLERANCE).mean(axis=-1)

    def at_spike(self, method: str) -> np.ndarray:
        """The share of the chosen runs that lie on the narrow bump."""
        distances = np.linalg.norm(self.chosen(BUMPS.name, method) - NARROW_CENTRE, axis=-1)
        return (distances < SPIKE_RADIUS).mean(axis=-1)

    def slope(self, problem: str, method: str) -> np.ndarray:
        """The median length of the function's gradient at the runs, in the unit cube."""
        function = PROBLEMS[problem]
        from_unit = Task.from_problem(function).from_unit

        def at(X: np.ndarray) -> float:
            y, steps = function(from_unit(X)), SLOPE_STEP * np.eye(function.dim)
            rises = [function(from_unit(X + step)) - y for step in steps]
            return float(np.median(np.linalg.norm(rises, axis=0))) / SLOPE_STEP

        return np.array([at(outcome.X) for outcome in self.outcomes(problem, method)])


def pooled(measure: Measure, problems: Sequence[str], method: str) -> np.ndarray:
    """Each repeat's geometric mean over the problems."""
    return np.exp(np.mean([np.log(measure(problem, method)) for problem in problems], axis=0))


def ranking(measure: Measure, problem: str, methods: Sequence[str]) -> list[str]:
    """From the lowest median to the highest."""
    return sorted(methods, key=lambda method: np.median(measure(problem, method)))
