"""Random errors of an emulator that go together between points as its own errors should."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from vigf_torch.models.blending import average
from vigf_torch.models.gp import Projection
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.tensors import in_blocks, on_host

# The covariance is taken through so many of the points: some at random, and some of the most doubtful.
ANCHORS, DOUBTFUL = 384, 128
# Directions with less than this variance among the anchors may be rounding.
SMALLEST = 1e-3
# A kernel that is not quite right errs to one side over wide regions. This share of the variance is for that.
BIAS = 0.25
POINTS_AT_ONCE = 4096


def correlated_normals(
    mixture: Mixture, points: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count x q` standard normal numbers, in pairs of opposite signs.

    What the anchors do not explain at a point is drawn independently.
    """
    loadings_at = (
        _loadings(mixture, points, rng) if mixture.floor > 0 else lambda rows: np.ones((len(rows), 1))
    )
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
    mixture: Mixture, points: np.ndarray, rng: np.random.Generator
) -> Callable[[np.ndarray], np.ndarray]:
    """For some rows of the points, how their errors depend on independent factors."""

    def projections(X: Tensor) -> list[Projection]:
        at = mixture.points(X)
        return [gp.project(at) for gp in mixture.gps]

    def std(X: Tensor) -> Tensor:
        variance = average(mixture.weights, [at.variance for at in projections(X)])
        return variance.maximum(mixture.floor).sqrt()

    stds = in_blocks(std, points, mixture.block, mixture.device)
    anchors = np.union1d(rng.permutation(len(points))[:ANCHORS], stds.argsort()[-DOUBTFUL:])
    at_anchors = projections(on_host(points[anchors]).to(mixture.device))

    def covariance(X: Tensor) -> Tensor:
        triples = zip(mixture.gps, projections(X), at_anchors, strict=True)
        return average(mixture.weights, [gp.covariance(here, there) for gp, here, there in triples])

    def correlation(rows: np.ndarray) -> np.ndarray:
        covariances = in_blocks(covariance, points[rows], mixture.block, mixture.device)
        return covariances / stds[rows, None] / stds[anchors]

    variances, directions = np.linalg.eigh(correlation(anchors))
    # Rounding shows in the negative ones, and reaches as far among the positive.
    kept = variances > max(SMALLEST, -2 * variances[0])
    whitening = directions[:, kept] / variances[kept] ** 0.5
    return lambda rows: correlation(rows) @ whitening
