"""Simulators with random inputs, which fail below 0. It needs no vigf-torch, so a peer can use it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import uqtestfuns
from scipy import integrate, special, stats

# The reliability problems of uqtestfuns, each with the most runs that a method gets.
PUBLISHED = {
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
CORNER = 12.5


@dataclass(frozen=True)
class LimitState:
    """`evaluate` takes `n x d` points. Where the probability is not `exact`, a large sample gives it."""

    evaluate: Callable[[np.ndarray], np.ndarray]
    inputs: list[Any]
    budget: int
    exact: float | None = None

    @property
    def dim(self) -> int:
        return len(self.inputs)

    def __call__(self, x: np.ndarray) -> float:
        return float(self.evaluate(x[None])[0])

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
        if self.exact:
            return self.exact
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


def _bowl(dim: int, distance: float, curvature: float, budget: int) -> LimitState:
    """A paraboloid about the diagonal. Its probability is an integral over the distance from that."""

    def evaluate(X: np.ndarray) -> np.ndarray:
        along = X.sum(axis=1) / dim**0.5
        return distance - along + curvature * ((X**2).sum(axis=1) - along**2)

    def density(across: float) -> float:
        return stats.norm.sf(distance + curvature * across) * stats.chi2.pdf(across, dim - 1)

    exact = integrate.quad(density, 0, 200, epsabs=0)[0]
    return LimitState(evaluate, [stats.norm()] * dim, budget, exact)


def _fatigue(X: np.ndarray) -> np.ndarray:
    """The cycles for which a crack grows by Paris's law before it is critical, less those of service."""
    crack, coefficient, stress, toughness = X.T
    critical = (toughness / (1.12 * 3 * stress)) ** 2 / np.pi
    return 2 * (crack**-0.5 - critical**-0.5) / (coefficient * (1.12 * stress * np.pi**0.5) ** 3) - 2e5


def _islands(X: np.ndarray) -> np.ndarray:
    """Two hills that lie apart, whose tops fail."""
    first, second = (((X - centre) ** 2).sum(axis=1) for centre in ([2.2, 1.8], [-2.6, 1.0]))
    return 0.7 - np.exp(-first / 2) - np.exp(-second / 3)


def _corners(power: int) -> LimitState:
    """It fails in four separate corners, where the product of two inputs is large. A power of 1 has kinks."""
    exact = integrate.quad(lambda product: 2 / np.pi * special.k0(product), CORNER, 99, epsabs=0)[0]
    return LimitState(lambda X: CORNER**power - abs(X.prod(axis=1)) ** power, [stats.norm()] * 2, 70, exact)


def _column(X: np.ndarray) -> np.ndarray:
    """A tube that may yield or buckle, whichever comes first."""
    load, strength, modulus, diameter, wall, length = X.T
    area, inertia = np.pi * diameter * wall, np.pi * diameter**3 * wall / 8
    return np.minimum(strength * area, np.pi**2 * modulus * inertia / length**2) - load


def _lognormal(median: float, spread: float) -> Any:
    return stats.lognorm(spread, scale=median)


OWN = {
    "Bowl in 20 inputs": _bowl(20, distance=5.7, curvature=0.01, budget=150),
    "Bowl in 5 inputs": _bowl(5, distance=5.5, curvature=-0.05, budget=60),
    "Fatigue": LimitState(
        _fatigue, [_lognormal(1e-3, 0.5), _lognormal(5e-12, 0.4), stats.norm(70, 7), stats.norm(90, 9)], 50
    ),
    "Islands": LimitState(_islands, [stats.norm()] * 2, 60),
    "Four corners": _corners(power=1),
    "Four smooth corners": _corners(power=2),
    "Column": LimitState(
        _column,
        [
            stats.gumbel_r(55e3, 6e3),
            _lognormal(250, 0.08),
            stats.norm(2e5, 1e4),
            stats.norm(50, 1),
            stats.norm(3, 0.15),
            stats.uniform(1450, 200),
        ],
        80,
    ),
}


@cache
def limit_state(name: str) -> LimitState:
    if name in OWN:
        return OWN[name]
    function = getattr(uqtestfuns, name)()
    marginals = function.prob_input.marginals
    inputs = [FAMILIES[marginal.distribution](*marginal.parameters) for marginal in marginals]
    return LimitState(function, inputs, PUBLISHED[name])
