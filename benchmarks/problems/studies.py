"""Studies drawn at random, each a question about a simulator that has one habit, and a known truth."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, stats

QUESTIONS = ("box", "threshold", "measurement", "propagation")
HABITS = (
    "plain",
    "second feature",
    "kink",
    "step",
    "plateau",
    "whole numbers",
    "crashes",
    "lopsided noise",
    "heavy tails",
    "table of samples",
    "dense curve",
)
# A threshold needs one number, and the truth of a measurement is a point, under any distribution.
UNCROSSED = {
    ("threshold", "dense curve"),
    ("propagation", "dense curve"),
    ("measurement", "heavy tails"),
    ("measurement", "table of samples"),
}
KINDS = [
    (question, habit) for question in QUESTIONS for habit in HABITS if (question, habit) not in UNCROSSED
]
DIMS, MEASURED_DIMS = (1, 2, 2, 3, 3, 4, 5, 6, 8), (1, 2, 2, 3, 4)
# Without a distribution, each input ranges this far from 0.
HALF_WIDTH = 2.0
FEW_PLACES, MANY_PLACES = 8, 400
TRUE_POINTS = 2**18


class Study:
    """A smooth function of standard inputs, and one habit laid over it."""

    def __init__(self, question: str, habit: str, seed: int) -> None:
        self.question, self.habit = question, habit
        self.rng = rng = np.random.default_rng([QUESTIONS.index(question), HABITS.index(habit), seed])
        self.dim = int(rng.choice(MEASURED_DIMS if question == "measurement" else DIMS))
        self.names = [f"x{column}" for column in range(self.dim)]
        self.is_curve = question == "measurement" or habit == "dense curve"
        self.is_noisy = habit == "lopsided noise"
        self.has_distributions = question in ("threshold", "propagation") or habit in HABITS[8:10]

        self._slope, self._wave, self._bend, self._edge = (self._direction() for _ in range(4))
        self._phase, self._curvature = rng.uniform(0, 2 * np.pi), rng.uniform(-0.08, 0.08)
        self._size, self._place = rng.uniform(0.5, 1.0), rng.uniform(0.5, 1.5)
        self._mixing = linalg.qr(rng.standard_normal((self.dim, self.dim)))[0]
        self._correlation = rng.uniform(0, 0.8) if habit == "table of samples" else 0.0
        self._marginal = stats.norm()
        if habit == "heavy tails":
            self._marginal = [stats.t(3), stats.lognorm(0.8), stats.pareto(2.5)][rng.integers(3)]

        # The second feature is a hill in one, two or three of the inputs.
        columns = rng.permutation(self.dim)[: rng.integers(2, 4)]
        self._hill_columns, self._hill_width = columns, rng.uniform(0.35, 0.6) * len(columns) ** 0.5 / 1.4
        self._hill_centre = rng.uniform(-1.5, 1.5, len(columns))
        if self.has_distributions:
            self._hill_centre *= rng.uniform(1.8, 2.6) / np.linalg.norm(self._hill_centre)

    def __call__(self, seed: int = 0, **inputs: float) -> Any:
        point = np.array([[inputs[name] for name in self.names]])
        if self.crashes(point)[0]:
            return None
        return self.results(point, np.random.default_rng(seed))[0]

    @cached_property
    def settings(self) -> Mapping[str, Any]:
        """What the user tells the campaign of the inputs and the noise."""
        settings: dict[str, Any] = {"inputs": dict.fromkeys(self.names, (-HALF_WIDTH, HALF_WIDTH))}
        if self.habit == "table of samples":
            scores = self.rng.standard_normal((self.rng.integers(200, 2000), self.dim))
            settings["inputs"] = dict.fromkeys(self.names, (-5, 5))
            settings["distributions"] = pd.DataFrame(self._at_scores(scores), columns=self.names)
        elif self.has_distributions:
            settings["inputs"] = dict.fromkeys(self.names, self._marginal)
        return settings | {"noisy": self.is_noisy}

    def population(self, count: int = TRUE_POINTS) -> np.ndarray:
        """Points that stand for the inputs as they really lie."""
        unit = stats.qmc.Sobol(self.dim, rng=0).random(count).clip(1e-12)
        return (
            self._at_scores(stats.norm.ppf(unit)) if self.has_distributions else HALF_WIDTH * (2 * unit - 1)
        )

    def crashes(self, X: np.ndarray) -> np.ndarray:
        return (X @ self._edge > 0.7 + self._place) & (self.habit == "crashes")

    def results(self, X: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        """With `rng` they have their noise. Where the simulator crashes, the real system has run away."""
        values = self._curves(X) if self.is_curve else self._number(X)
        if self.habit == "whole numbers":
            return np.round(values * (30 if self.is_curve else 4))
        if self.is_noisy and rng:
            return values + (0.05 if self.is_curve else 0.5) * (rng.exponential(size=values.shape) - 1)
        return values

    def true_inputs(self) -> np.ndarray:
        """Those of a measurement. Where there is a second feature, they lie on it."""
        candidates = self.rng.uniform(-0.9 * HALF_WIDTH, 0.9 * HALF_WIDTH, (100, self.dim))
        if self.habit == "second feature":
            offsets = self.rng.normal(0, self._hill_width / 3, (100, len(self._hill_columns)))
            candidates[:, self._hill_columns] = (self._hill_centre + offsets).clip(-1.9, 1.9)
        return candidates[~self.crashes(candidates)][0]

    def _number(self, X: np.ndarray) -> np.ndarray:
        smooth = X @ self._slope + 0.3 * np.sin(X @ self._wave + self._phase)
        if self.habit != "heavy tails":
            smooth += self._curvature * (X @ self._bend) ** 2
        beyond = X @ self._edge - self._place
        match self.habit:
            case "second feature":
                return smooth + 6 * self._size * self._hill(X)
            case "kink":
                return smooth + 3 * self._size * beyond.clip(0)
            case "step":
                return smooth + 2 * self._size * (beyond > 0)
            case "plateau":
                return (smooth - 1.6 * self._place * self.has_distributions).clip(0)
            case "crashes":
                return smooth + 10 * self.crashes(X)
        return smooth

    def _curves(self, X: np.ndarray) -> np.ndarray:
        """Each has a term for each input, and a peak that moves. The habit acts on the first term."""
        times = np.linspace(0, 1, MANY_PLACES if self.habit == "dense curve" else FEW_PLACES)
        if self.habit == "second feature":  # On the hill it mimics inputs across the box, which fit as well.
            X = X.copy()
            first, centre = self._hill_columns[0], self._hill_centre[0]
            X[:, first] -= np.sign(centre) * (1 + abs(centre)) * self._hill(X)
        across = linalg.null_space(self._slope[None])
        terms = np.column_stack([self._number(X) if self.habit != "second feature" else X @ self._slope])
        terms = np.hstack([terms, X @ across + 0.2 * np.sin(X @ self._mixing[:, 1:])])
        waves = np.cos(np.pi * np.outer(range(self.dim), times))
        peak = np.exp(-((times - 0.5 - 0.06 * terms[:, :1]) ** 2) / 0.03)
        return terms @ waves + 2 * peak

    def _hill(self, X: np.ndarray) -> np.ndarray:
        squares = ((X[:, self._hill_columns] - self._hill_centre) ** 2).sum(axis=1)
        return np.exp(-squares / (2 * self._hill_width**2))

    def _direction(self) -> np.ndarray:
        """Of length 1. As in real simulators, a few inputs matter most."""
        direction = self.rng.standard_normal(self.dim) * 0.75 ** np.arange(self.dim)
        return direction / np.linalg.norm(direction)

    def _at_scores(self, scores: np.ndarray) -> np.ndarray:
        correlations = linalg.toeplitz(self._correlation ** np.arange(self.dim))
        return self._marginal.ppf(stats.norm.cdf(scores @ linalg.cholesky(correlations)))
