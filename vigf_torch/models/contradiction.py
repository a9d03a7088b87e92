"""Finds the inputs whose derivatives make the values less likely, not more. docs/method.md gives the test."""

import math
from collections.abc import Collection, Mapping
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import helmert
from torch import Tensor

from vigf_torch.models import geometry
from vigf_torch.models.derivatives import FAR_OFF, Gradients
from vigf_torch.models.kernels import RadialKernel
from vigf_torch.models.kernels.joint import Joint
from vigf_torch.models.kernels.slopes import Rows
from vigf_torch.models.solver import cholesky, factorise
from vigf_torch.models.tensors import HOST, on_host
from vigf_torch.models.training import TrainingSet

# No kernel is fitted, since wrong derivatives would bend it. These lengthscales are tried, in diagonals of
# the cube, each with these shares of noise in the derivatives' variance.
SETTINGS = list(product(2.0 ** np.arange(-4, 3), (1e-6, 1e-3, 3e-2)))
# The factors that would mend a wrong sign or unit.
FACTORS = (-1.0, 1e-3, 1e-2, 0.1, 10.0, 1e2, 1e3)
# The test takes as many runs as have about so many derivatives, within these limits.
DERIVATIVES, FEWEST_RUNS, MOST_RUNS = 600, 8, 48
# A fault must raise the values' log likelihood by so much, and by the second for each run.
EVIDENCE, EVIDENCE_PER_RUN = 4.0, 0.05
# Slopes that would cross the values' range so many times, from one side of the runs to the other, are wrong.
STEEPEST = 50.0

# The inputs that it concerns.
Fault = tuple[int, ...]


class _Runs(NamedTuple):
    """Some of the runs, on each of s scales.

    Attributes:
        values: `n x s`.
        table: `n x d x s` derivatives in the unit cube, with NaN for those that are lacking.
        stretch: `n x d`, what those in the user's units were multiplied by.
    """

    kernel: RadialKernel
    points: Tensor
    values: Tensor
    table: Tensor
    stretch: Tensor

    @property
    def rows(self) -> Rows:
        return Rows(*self.table[..., 0].isfinite().nonzero(as_tuple=True))

    @property
    def inputs(self) -> Fault:
        return tuple(self.rows.inputs.unique().tolist())

    def without(self, inputs: Collection[int]) -> "_Runs":
        table = self.table.clone()
        table[:, list(inputs)] = torch.nan
        return self._replace(table=table)

    def matrix(self, length: float, noise: float) -> Tensor:
        """The correlations of the values and the derivatives, at one of the `SETTINGS`."""
        n, dim = self.points.shape
        theta = on_host(self.kernel.theta(raw_lengthscale=math.log(length * dim**0.5)))
        features, correlate = self.kernel.at(theta)
        correlations = correlate(at := features(self.points), at)
        matrix = Joint(self.kernel, theta, self.points, self.rows).matrix(correlations, torch.zeros(()))
        matrix.diagonal()[:n] += noise**2
        matrix.diagonal()[n:] *= 1 + noise
        return matrix


def contradicted(training: TrainingSet, categories: Mapping[int, int]) -> list[int]:
    """The likeliest fault's inputs are left out, for as long as there is evidence of one."""
    if not training.gradients or len(training.unit) < 3:
        return []
    with HOST, torch.no_grad():
        runs = _sampled(training, training.gradients, categories)
        wrong = _too_steep(runs)
        while True:
            losses = _losses(runs.without(wrong))
            best = losses.amin(dim=0)
            faults = _faults(runs.without(wrong).inputs)
            fault = faults[int((best + on_host([_cost(each, runs) for each in faults])).argmin())]
            if not fault:
                return _far_off(runs, wrong, SETTINGS[int(losses[:, 0].argmin())]) if wrong else []
            wrong += fault


def _sampled(training: TrainingSet, gradients: Gradients, categories: Mapping[int, int]) -> _Runs:
    """Runs with derivatives and runs without. Positive values are also taken by their logarithm."""
    values = training.outputs.detach().cpu().numpy()
    counts = np.isfinite(gradients.table).sum(axis=1)
    most = int(np.clip(DERIVATIVES // counts.max(), FEWEST_RUNS, MOST_RUNS))
    order, chosen = np.lexsort(gradients.points.T), list[int]()
    for rows, count in ((order[counts[order] > 0], most), (order[counts[order] == 0], MOST_RUNS)):
        chosen += list(rows[geometry.stratified(values[rows], count)] if len(rows) > count else rows)

    values, table = values[chosen], gradients.table[chosen]
    scales = [(values, table)]
    if (sizes := values + float(training.centre / training.scale)).min() > 0:
        usual = np.exp(np.log(sizes).mean())  # With this factor, the likelihoods of the scales compare.
        scales.append((usual * np.log(sizes), usual * table / sizes[:, None]))
    on_scales, tables = (on_host(np.stack(each, axis=-1)) for each in zip(*scales, strict=True))
    stretch = training.cube.stretch(training.distinct.detach()).cpu()[chosen]
    kernel = RadialKernel(table.shape[1]).with_categories(categories).with_derivatives()
    return _Runs(kernel, on_host(gradients.points[chosen]), on_scales, tables, stretch)


def _too_steep(runs: _Runs) -> Fault:
    """The likelihood could put those down to the shortest lengthscale."""
    spans = runs.points.amax(dim=0) - runs.points.amin(dim=0)
    rises = runs.table[..., 0].abs().nanmedian(dim=0).values * spans
    values = runs.values[:, 0]
    return tuple((rises > STEEPEST * (values.max() - values.min())).nonzero()[:, 0].tolist())


def _faults(inputs: Fault) -> list[Fault]:
    """None, that of each input, that of all, and that of each pair which may have changed places."""
    return [(), *((each,) for each in inputs), inputs, *combinations(inputs, 2)]


def _cost(fault: Fault, runs: _Runs) -> float:
    """The more faults there are like it, the more it must gain."""
    if not fault:
        return 0.0
    rivals = math.comb(runs.points.shape[1], min(len(fault), 2)) if len(fault) < 3 else 1
    return EVIDENCE + EVIDENCE_PER_RUN * len(runs.points) + math.log(rivals)


def _losses(runs: _Runs) -> Tensor:
    """For each of the `SETTINGS` and each of the `_faults`, minus the values' log likelihood."""
    return torch.stack([_losses_of(runs, runs.matrix(*setting)) for setting in SETTINGS])


def _losses_of(runs: _Runs, matrix: Tensor) -> Tensor:
    """Given the derivatives, of which a fault's are mended or else left out."""
    n, rows, inputs = len(runs.points), runs.rows, list(runs.inputs)
    derivatives = runs.table[rows]
    precision = torch.cholesky_inverse(factorise(matrix[n:, n:], 0.0).lower)
    influence = matrix[:n, n:] @ precision
    residuals = runs.values - influence @ derivatives
    covariance = matrix[:n, :n] - influence @ matrix[n:, :n]

    weights, left_out = precision @ derivatives, []
    for column in inputs:
        (own,) = (rows.inputs == column).nonzero(as_tuple=True)
        lost = torch.linalg.solve(precision[own][:, own], influence[:, own].T).T
        left_out.append(_loss(residuals + lost @ weights[own], covariance + lost @ influence[:, own].T))
    left_out.append(_loss(runs.values, matrix[:n, :n]))

    # What the numbers that were given for input k add to the values, if they are the derivatives in input j.
    by_run = influence.new_zeros(n, *runs.stretch.shape)
    by_run[:, rows.runs, rows.inputs] = influence * runs.stretch[rows]
    given = (runs.table / runs.stretch[..., None]).nan_to_num()
    parts = torch.einsum("irj,rks->jkis", by_run[..., inputs], given[:, inputs])
    own_parts = parts.diagonal().movedim(-1, 0)
    scalable = torch.cat([own_parts, own_parts.sum(dim=0, keepdim=True)])
    scaled = torch.stack([residuals + (1 - factor) * scalable for factor in FACTORS])
    first, second = torch.triu_indices(len(inputs), len(inputs), 1)
    swapped = residuals + own_parts[first] + own_parts[second] - parts[first, second] - parts[second, first]

    mended = _loss(scaled, covariance).amin(dim=0).minimum(torch.stack(left_out))
    return torch.cat([_loss(residuals, covariance)[None], mended, _loss(swapped, covariance)])


def _loss(residuals: Tensor, covariance: Tensor) -> Tensor:
    """Of `… x n x s` residuals on the better scale, whatever their mean and their size."""
    contrasts = on_host(helmert(len(covariance)))
    lower, failed = cholesky(contrasts @ covariance @ contrasts.T)
    whitening = torch.linalg.solve_triangular(lower, contrasts, upper=False)
    squares = (residuals.mT @ whitening.T).square().sum(dim=-1).amin(dim=-1).clamp_min(1e-30)
    loss = len(contrasts) / 2 * squares.log() + lower.diagonal().log().sum()
    return torch.where(failed, math.inf, loss)


def _far_off(runs: _Runs, suspects: Fault, setting: tuple[float, float]) -> list[int]:
    """Those whose derivatives all else does not nearly predict. The rest are only inexact."""
    rows, matrix = runs.rows, runs.matrix(*setting)
    numbers = torch.cat([runs.values - runs.values.mean(dim=0), runs.table[rows]])
    inputs = torch.cat([torch.full((len(runs.points),), -1), rows.inputs])
    is_known = ~torch.isin(inputs, on_host(suspects))
    lower = factorise(matrix[is_known][:, is_known], 0.0).lower
    predicted = matrix[:, is_known] @ torch.cholesky_solve(numbers[is_known], lower)

    def is_far_off(own: Tensor) -> bool:
        misses = (numbers - predicted)[own].norm(dim=0)
        return bool((misses > FAR_OFF * numbers[own].norm(dim=0)).all())

    return sorted(column for column in suspects if is_far_off(inputs == column))
