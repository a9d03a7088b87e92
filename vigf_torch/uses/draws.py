"""Random errors of an emulator that go together between points as its own errors should."""

import math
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
# The simulators that are drawn, each of which could have given the emulator's runs.
DRAWS = 256
# However many runs there are, the size of the noise is unsure by this share.
NOISE_DOUBT = 0.1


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


def noise_beyond(doubt: np.ndarray, of_a_run: np.ndarray, widening: float) -> np.ndarray:
    """The standard deviation of a random simulator's noise, from that of the mean and that of a new run.

    What the bands were widened by is doubt about the noise, and not more of it.
    """
    return (of_a_run**2 - doubt**2).clip(0) ** 0.5 / widening


def drawn_loudness(runs: int, widening: float, rng: np.random.Generator) -> np.ndarray:
    """`DRAWS x 1` factors by which the noise may be larger or smaller than these runs have shown."""
    unsure = math.hypot((2 / runs) ** 0.5, math.log(widening), NOISE_DOUBT)
    return rng.lognormal(0, unsure, (DRAWS, 1))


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
