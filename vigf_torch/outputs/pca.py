"""The principal components of an array output."""

from typing import NamedTuple, Self

import numpy as np

# A component with less than this share of the first one's variance is rounding.
NEGLIGIBLE = 1e-13
# At most so many are kept, and at most this share of the runs, so that the rest can show what is lost.
MOST, MOST_SHARE = 100, 0.75
# No run is taken to have more than this share of its own projection to itself.
MOST_LEVERAGE = 0.9


class PCA(NamedTuple):
    """n runs of p values, as `centre` + `scale` · `scores` · `shapes`.

    Attributes:
        scores: `n x k`. Their squares add up to the mean square over the places.
        shapes: `k x p`, orthogonal, and each with a root mean square of 1.
    """

    centre: np.ndarray
    scale: float
    scores: np.ndarray
    shapes: np.ndarray

    @classmethod
    def of(cls, Y: np.ndarray, most: int = MOST) -> Self:
        """From the smaller of the two Gram matrices, so the time grows only in step with p."""
        (n, p), centre = Y.shape, Y[0] + (Y - Y[0]).mean(axis=0)  # A place that never varies stays exact.
        centred = Y - centre
        scale = float(max(centred.max(), -centred.min())) or 1.0
        centred /= scale
        variances, vectors = np.linalg.eigh(centred @ centred.T if n <= p else centred.T @ centred)
        count = min(most, max(1, int(MOST_SHARE * (n - 1))), (variances > NEGLIGIBLE * variances[-1]).sum())
        roots, vectors = np.sqrt(variances[::-1][:count]), vectors[:, ::-1][:, :count]
        if n > p:
            vectors = centred @ vectors / roots
        vectors = vectors * np.sign((vectors**3).sum(axis=0) + 1e-300)  # The same signs on every machine.
        return cls(centre, scale, vectors * roots / p**0.5, (vectors / roots * p**0.5).T @ centred)

    @classmethod
    def weighted(cls, Y: np.ndarray, weights: np.ndarray) -> Self:
        """With the shapes of the runs that count most, so that the noise of the others is not one."""
        centre = Y[0] + np.average(Y - Y[0], axis=0, weights=weights)
        _, scale, _, shapes = cls.of((Y - centre) * (weights / weights.max())[:, None] ** 0.5)
        return cls(centre, scale, (Y - centre) / scale @ shapes.T / Y.shape[1], shapes)

    def first(self, count: int) -> Self:
        return self._replace(scores=self.scores[:, :count], shapes=self.shapes[:count])

    def truncation(self, Y: np.ndarray) -> np.ndarray:
        """At each place, the variance that they would miss of a new run, over `scale`².

        Each run's own residual is too small, since it helped to make them. Its leverage says by how much.
        """
        leverage = 1 / len(Y) + (self.scores**2 / (self.scores**2).sum(axis=0)).sum(axis=1)
        residuals = Y - self.centre
        residuals /= self.scale
        residuals -= self.scores @ self.shapes
        return (1 - leverage.clip(max=MOST_LEVERAGE)) ** -2 @ np.square(residuals, out=residuals) / len(Y)
