"""The distribution of a random simulator's noise, which may be lopsided or have long tails."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from vigf_torch.outputs.transformed import Transformed

# The powers that are tried for each tail, as logarithms, and the standard deviation of their normal prior.
LOG_POWERS, PRIOR_STD = np.linspace(-2.4, 2.4, 25), 0.9
# However many runs there are, the size of the noise is unsure by this share.
LEAST_SIZE_ERROR = 0.1
# Normal scores and their weights, by which a shape's mean and variance are integrated.
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


class Shape(NamedTuple):
    """A normal score z, bent to (1 + |z| / p)ᵖ − 1 on each side, and then given mean 0 and variance 1.

    Each side has its own power p, or a column of several. With 1 its tail is normal, with 2 it is
    exponential, and with less than 1 it is short.
    """

    lower: np.ndarray | float = 1.0
    upper: np.ndarray | float = 1.0

    def at(self, scores: np.ndarray) -> np.ndarray:
        mean, std = self._moments()
        return (self._bent(scores) - mean) / std

    def log_density(self, values: np.ndarray) -> np.ndarray:
        mean, std = self._moments()
        bent = mean + std * values
        powers, log_sizes = np.where(bent < 0, self.lower, self.upper), np.log1p(abs(bent))
        scores = powers * np.expm1(log_sizes / powers)
        return stats.norm.logpdf(scores) + (1 / powers - 1) * log_sizes + np.log(std)

    def rows(self, rows: slice | np.ndarray) -> "Shape":
        return Shape(np.asarray(self.lower)[rows], np.asarray(self.upper)[rows])

    def _bent(self, scores: np.ndarray) -> np.ndarray:
        powers = np.where(scores < 0, self.lower, self.upper)
        return np.sign(scores) * ((1 + abs(scores) / powers) ** powers - 1)

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        values = self._bent(NODES)
        mean = np.average(values, axis=-1, weights=NODE_WEIGHTS, keepdims=True)
        return mean, np.average((values - mean) ** 2, axis=-1, weights=NODE_WEIGHTS, keepdims=True) ** 0.5


class Noise:
    """What a model's residuals show of it. Of an array, those of the place that varies most are read.

    Attributes:
        shape: The likeliest. It is normal, unless the other shapes together are likelier.
        seen: The lowest and the highest residual, in standard deviations.
    """

    def __init__(self, model: Transformed) -> None:
        place = np.ptp(model.values, axis=0).argmax(keepdims=True)
        stds = model.belief(model.runs.X, True, place).spread()
        residuals = (model.loo_errors()[:, place] / stds.clip(1e-300)).ravel()
        residuals = (residuals - residuals.mean()) / (residuals.std() or 1)
        self.seen, self._runs = (residuals.min(), residuals.max()), len(residuals)

        log_powers = np.array(np.meshgrid(LOG_POWERS, LOG_POWERS)).reshape(2, -1)
        self._shapes = Shape(*np.exp(log_powers)[..., None])
        log_priors = special.log_softmax(stats.norm.logpdf(log_powers, scale=PRIOR_STD).sum(axis=0))
        log_weights = log_priors + self._shapes.log_density(residuals).sum(axis=1)
        self._chances = special.softmax(log_weights)
        self.shape = Shape()
        if special.logsumexp(log_weights) > stats.norm.logpdf(residuals).sum():
            self.shape = Shape(*np.exp(log_powers @ self._chances).tolist())

    def drawn_shapes(self, count: int, rng: np.random.Generator) -> Shape:
        """Those that could have given the residuals. They differ most beyond those."""
        return self._shapes.rows(rng.choice(len(self._chances), count, p=self._chances))

    def drawn_sizes(self, count: int, widening: float, rng: np.random.Generator) -> np.ndarray:
        """`count x 1` factors by which the noise may be larger or smaller than the runs have shown."""
        error = math.hypot((2 / self._runs) ** 0.5, math.log(widening), LEAST_SIZE_ERROR)
        return rng.lognormal(0, error, (count, 1))

    def is_unseen(self, scores: np.ndarray) -> np.ndarray:
        """Whether the noise at each normal score lies further out than that of any run."""
        values = self.shape.at(scores)
        return (values < self.seen[0]) | (values > self.seen[1])
