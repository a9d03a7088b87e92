"""Random errors of an emulator that go together between points as its own errors should."""

import numpy as np
import torch
from torch import Tensor

from vigf_torch.models.blend import Blend

# The covariance is taken through so many of the points: some at random, and some of the most doubtful.
ANCHORS, DOUBTFUL = 384, 128
# Directions with less than this variance among the anchors may be rounding.
SMALLEST = 1e-3
# A kernel that is not quite right errs to one side over wide regions. This share of the variance is for that.
BIAS = 0.25


def correlated_normals(
    blend: Blend | None, points: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count x q` standard normal numbers, in pairs of opposite signs.

    What the anchors do not explain at a point is drawn independently.
    """
    loadings = _loadings(blend, points, rng) if blend else np.ones((len(points), 1))
    explained = (loadings**2).sum(axis=1)
    shared = rng.standard_normal((count // 2, loadings.shape[1])) @ loadings.T / explained.clip(1) ** 0.5
    shared += (1 - explained).clip(0) ** 0.5 * rng.standard_normal(shared.shape)
    half = ((1 - BIAS) ** 0.5 * shared + BIAS**0.5 * rng.standard_normal((count // 2, 1))).astype(np.float32)
    return np.concatenate([half, -half])


def _loadings(blend: Blend, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    def deviation(X: Tensor) -> Tensor:
        return blend.average([each.variance for each in blend.project(X).parts]).maximum(blend.floor).sqrt()

    deviations = blend.in_blocks(deviation, points)
    rows = np.union1d(rng.permutation(len(points))[:ANCHORS], deviations.argsort()[-DOUBTFUL:])
    anchors = blend.project(torch.tensor(points[rows]).to(blend.floor)).parts

    def correlation(own: np.ndarray) -> np.ndarray:
        def covariance(X: Tensor) -> Tensor:
            triples = zip(blend.parts, blend.project(X).parts, anchors, strict=True)
            return blend.average([part.covariance(here, at) for part, here, at in triples])

        return blend.in_blocks(covariance, points[own]) / deviations[own, None] / deviations[rows]

    variances, directions = np.linalg.eigh(correlation(rows))
    # Rounding shows in the negative ones, and reaches as far among the positive.
    kept = variances > max(SMALLEST, -2 * variances[0])
    whitening = directions[:, kept] / variances[kept] ** 0.5
    blocks = np.array_split(np.arange(len(points)), 1 + len(points) // 4096)
    return np.concatenate([correlation(each) @ whitening for each in blocks])
