"""Random errors of an emulator that go together between points as its own errors should."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from vigf_torch.bounds import UNBOUNDED
from vigf_torch.models.blending import average
from vigf_torch.models.gp import Projection
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.selection import Z_95
from vigf_torch.models.tensors import ALL, in_blocks, on_host
from vigf_torch.outputs.output import Output
from vigf_torch.uses.noise import Noise, Shape

# The covariance is taken through so many of the points: some at random, and some of the most doubtful.
ANCHORS, DOUBTFUL = 384, 128
# Directions with less than this variance among the anchors may be rounding.
SMALLEST = 1e-3
# A kernel that is not quite right errs to one side over wide regions. This share of the variance is for that.
BIAS = 0.25
POINTS_AT_ONCE = 4096
# The simulators that are drawn, each of which could have given the emulator's runs.
DRAWS = 256
# The errors at an array's places go together in at most so many patterns, of this size beside the first.
PATTERNS, LEAST_PATTERN = 20, 0.003


class Reach(NamedTuple):
    """`q x p` means, and how far one standard deviation reaches below and above them. No bound applies."""

    mean: np.ndarray
    below: np.ndarray
    above: np.ndarray

    @classmethod
    def of(cls, output: Output, points: np.ndarray, noise: bool = False) -> Self:
        scales = output.scales.within(UNBOUNDED)
        beliefs = [part.belief(points, noise, ALL) for part in scales.parts]
        mean, below, above = scales.band(beliefs, Z_95, output.widening())
        return cls(mean, below / Z_95, above / Z_95)

    def of_noise(self, of_a_run: Self, widening: float) -> "Reach":
        """That of a random simulator's noise alone, if this is that of its mean."""
        below = noise_beyond(self.below, of_a_run.below, widening)
        above = noise_beyond(self.above, of_a_run.above, widening)
        return Reach(np.zeros_like(self.mean), below, above)

    def at(self, errors: np.ndarray) -> np.ndarray:
        """The values at so many standard deviations from the mean."""
        return self.mean + errors * np.where(errors > 0, self.above, self.below)


def drawn(
    output: Output, points: np.ndarray, count: int, rng: np.random.Generator, *, noise: bool
) -> np.ndarray:
    """`count x q x` the output's shape, independent draws of the simulator at the points."""
    if not len(points):
        return np.empty((count, 0, *output.shape))
    loadings = _loadings_of_places(output)
    fields = count * loadings.shape[1]
    normals = correlated_normals(output.mixture, points, 2 * fields, rng)[:fields]
    doubt = Reach.of(output, points)
    values = doubt.at(normals.reshape(count, -1, len(points)).mT @ loadings.T)
    if noise:
        shape = Noise(output.scales.lead).shape if output.is_noisy else Shape()
        scatter = doubt.of_noise(Reach.of(output, points, noise=True), output.widening())
        values += scatter.at(shape.at(rng.standard_normal(values.shape)))
    table = output.bounds.clip(values).reshape(count * len(points), -1)
    return output.layout.shaped(table).reshape(count, len(points), *output.shape)


def error_patterns(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leading `p x k` patterns in `n x p` errors at runs that were left out, and their sizes."""
    for axis in (0, 1, 0):  # So that the worst runs do not decide alone.
        errors = errors / np.linalg.norm(errors, axis=axis, keepdims=True).clip(1e-300)
    _, sizes, patterns = np.linalg.svd(errors, full_matrices=False)
    count = int(np.clip(np.count_nonzero(sizes > LEAST_PATTERN * sizes[0]), 1, PATTERNS))
    return patterns[:count].T, sizes[:count]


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


def _loadings_of_places(output: Output) -> np.ndarray:
    """`p x k`, how the errors at the places depend on independent factors."""
    if not output.shape:
        return np.ones((1, 1))
    errors = output.scales.lead.loo_errors()
    patterns, sizes = error_patterns(errors / (abs(errors).max() or 1))
    loadings = patterns * sizes
    lengths = np.linalg.norm(loadings, axis=1, keepdims=True)
    return np.where(lengths > 0, loadings / lengths.clip(1e-300), np.eye(1, len(sizes)))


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
