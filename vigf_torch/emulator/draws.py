"""Random errors of an emulator that go together between points as its own errors should."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from vigf_torch.models.blend import Blend
from vigf_torch.models.conditioned import Projection
from vigf_torch.models.tensors import on_host

# The covariance is taken through so many of the points: some at random, and some of the most doubtful.
ANCHORS, DOUBTFUL = 384, 128
# Directions with less than this variance among the anchors may be rounding.
SMALLEST = 1e-3
# A kernel that is not quite right errs to one side over wide regions. This share of the variance is for that.
BIAS = 0.25
POINTS_AT_ONCE = 4096


def correlated_normals(
    blend: Blend | None, points: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count x q` standard normal numbers, in pairs of opposite signs.

    What the anchors do not explain at a point is drawn independently.
    """
    loadings_at = _loadings(blend, points, rng) if blend else lambda rows: np.ones((len(rows), 1))
    factors = rng.standard_normal((count // 2, loadings_at(np.arange(1)).shape[1]))
    bias = rng.standard_normal((count // 2, 1))
    normals = np.empty((count, len(points)), np.float32)
    for rows in np.array_split(np.arange(len(points)), 1 + len(points) // POINTS_AT_ONCE):
        loadings = loadings_at(rows)
        explained = (loadings**2).sum(axis=1)
        field = factors @ loadings.T / explained.clip(1) ** 0.5
        field += (1 - explained).clip(0) ** 0.5 * rng.standard_normal(field.shape)
        half = (1 - BIAS) ** 0.5 * field + BIAS**0.5 * bias
        normals[:, rows] = np.concatenate([half, -half])
    return normals


def _loadings(
    blend: Blend, points: np.ndarray, rng: np.random.Generator
) -> Callable[[np.ndarray], np.ndarray]:
    """For some rows of the points, how their errors depend on independent factors."""

    def projections(X: Tensor) -> list[Projection]:
        at = blend.points(X)
        return [part.project(at) for part in blend.parts]

    def std(X: Tensor) -> Tensor:
        return blend.average([at.variance for at in projections(X)]).maximum(blend.floor).sqrt()

    stds = blend.in_blocks(std, points)
    anchors = np.union1d(rng.permutation(len(points))[:ANCHORS], stds.argsort()[-DOUBTFUL:])
    at_anchors = projections(on_host(points[anchors]).to(blend.floor))

    def covariance(X: Tensor) -> Tensor:
        triples = zip(blend.parts, projections(X), at_anchors, strict=True)
        return blend.average([part.covariance(here, there) for part, here, there in triples])

    def correlation(rows: np.ndarray) -> np.ndarray:
        return blend.in_blocks(covariance, points[rows]) / stds[rows, None] / stds[anchors]

    variances, directions = np.linalg.eigh(correlation(anchors))
    # Rounding shows in the negative ones, and reaches as far among the positive.
    kept = variances > max(SMALLEST, -2 * variances[0])
    whitening = directions[:, kept] / variances[kept] ** 0.5
    return lambda rows: correlation(rows) @ whitening
