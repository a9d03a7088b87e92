"""The reliability problems of uqtestfuns, which fail below 0. It needs no vigf-torch, so a peer can use it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import uqtestfuns
from scipy import stats

# Each problem, with the most runs that a method gets.
BUDGETS = {
    "CantileverBeam2D": 30,
    "ConvexFailDomain": 30,
    "FourBranch": 80,
    "GaytonHat": 30,
    "HyperSphere": 30,
    "RSCircularBar": 30,
    "RSCircularPipeCrack": 30,
    "RSQuadratic": 30,
    "RSSpeedReducerShaft": 50,
    "UndampedOscillator": 50,
    "RSDampedOscillator": 150,
}
FAMILIES: dict[str, Callable[[float, float], Any]] = {
    "normal": stats.norm,
    "gumbel": stats.gumbel_r,
    "lognormal": lambda centre, spread: stats.lognorm(spread, scale=np.exp(centre)),
    "uniform": lambda low, high: stats.uniform(low, high - low),
}
TEST_POINTS, TRUE_POINTS = 2**15, 2**22


class LimitState:
    def __init__(self, name: str) -> None:
        self.name, self.budget = name, BUDGETS[name]
        self._function = getattr(uqtestfuns, name)()
        marginals = self._function.prob_input.marginals
        self.inputs = [FAMILIES[marginal.distribution](*marginal.parameters) for marginal in marginals]
        self.dim = len(self.inputs)

    def __call__(self, x: np.ndarray) -> float:
        return float(self.evaluate(x[None])[0])

    def evaluate(self, X: np.ndarray) -> np.ndarray:
        return self._function(X)

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        """The inputs that standard normal scores stand for."""
        unit = stats.norm.cdf(scores).clip(1e-15, 1 - 1e-15)
        return np.column_stack([marginal.ppf(u) for marginal, u in zip(self.inputs, unit.T, strict=True)])

    def sample(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Scores from a widened normal distribution, and the probability that each stands for."""
        width = 1 + 2 / self.dim
        scores = width * stats.norm.ppf(stats.qmc.Sobol(self.dim, rng=0, bits=52).random(count))
        ratios = stats.norm.logpdf(scores) - stats.norm.logpdf(scores, scale=width)
        return scores, np.exp(ratios.sum(axis=1)) / count

    @cached_property
    def probability(self) -> float:
        scores, weights = self.sample(TRUE_POINTS)
        return float(weights @ (self.evaluate(self.at_scores(scores)) < 0))

    @cached_property
    def test(self) -> tuple[np.ndarray, np.ndarray]:
        return self.sample(TEST_POINTS)

    @cached_property
    def test_points(self) -> np.ndarray:
        return self.at_scores(self.test[0])

    def error(self, predicted: np.ndarray) -> float:
        """That of the probability, from predictions at the `test` points. The truth is taken at the same."""
        _, weights = self.test
        return float(weights @ (predicted < 0) / (weights @ (self.evaluate(self.test_points) < 0)) - 1)
