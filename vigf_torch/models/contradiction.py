"""Finds the inputs whose derivatives make the values less likely, not more. docs/method.md gives the test."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import helmert
from torch import Tensor

from vigf_torch.models import geometry
from vigf_torch.models.derivatives import Gradients
from vigf_torch.models.kernels import RadialKernel
from vigf_torch.models.kernels.joint import Joint
from vigf_torch.models.kernels.slopes import Rows
from vigf_torch.models.solver import factorise
from vigf_torch.models.tensors import HOST, on_host
from vigf_torch.models.training import TrainingSet

# No kernel is fitted, since wrong derivatives would bend it. These lengthscales are tried, in diagonals of
# the cube, each with these shares of noise in the derivatives' variance.
LENGTHS = 2.0 ** np.arange(-4, 3)
NOISES = (1e-6, 1e-3, 3e-2)
# The test takes as many runs as have about so many derivatives, within these limits.
DERIVATIVES, FEWEST_RUNS, MOST_RUNS = 800, 8, 48
# To leave an input out must raise the values' log likelihood by so much, and by the second for each run.
EVIDENCE, EVIDENCE_PER_RUN = 4.0, 0.05


class _Runs(NamedTuple):
    """Some of the runs, on each of s scales: `n x s` values and `M x s` derivatives."""

    points: Tensor
    values: Tensor
    rows: Rows
    derivatives: Tensor

    def without(self, inputs: Sequence[int]) -> "_Runs":
        kept = ~torch.isin(self.rows.inputs, self.rows.inputs.new_tensor(inputs))
        rows = Rows(self.rows.runs[kept], self.rows.inputs[kept])
        return self._replace(rows=rows, derivatives=self.derivatives[kept])


def contradicted(training: TrainingSet, categories: Mapping[int, int]) -> list[int]:
    """They are left out one by one while that helps, or else all at once."""
    if not training.gradients or len(training.unit) < 3:
        return []
    with HOST, torch.no_grad():
        runs = _sampled(training, training.gradients)
        kernel = RadialKernel(training.unit.shape[-1]).with_categories(categories).with_derivatives()
        inputs = runs.rows.inputs.unique().tolist()
        cost = EVIDENCE + math.log(len(inputs)) + EVIDENCE_PER_RUN * len(runs.points)

        found: list[int] = []
        loss, without = _losses(kernel, runs)
        while without and min(without.values()) + cost < loss:
            found.append(min(without, key=without.__getitem__))
            loss, without = _losses(kernel, runs.without(found))
        of_values_alone, _ = _losses(kernel, runs.without(inputs))
    if of_values_alone + cost < loss + cost * len(found):
        return np.flatnonzero(np.isfinite(training.gradients.table).any(axis=0)).tolist()
    return sorted(found)


def _sampled(training: TrainingSet, gradients: Gradients) -> _Runs:
    """Runs with derivatives and runs without. Positive values are also taken by their logarithm."""
    values, scale = training.outputs.detach().cpu().numpy(), float(training.scale)
    counts = np.isfinite(gradients.table).sum(axis=1)
    most = int(np.clip(DERIVATIVES // counts.max(), FEWEST_RUNS, MOST_RUNS))
    order, chosen = np.lexsort(gradients.points.T), []
    for rows, count in ((order[counts[order] > 0], most), (order[counts[order] == 0], MOST_RUNS)):
        chosen += list(rows[geometry.stratified(values[rows], count)] if len(rows) > count else rows)

    values, table = values[chosen], gradients.table[chosen]
    runs, inputs = np.nonzero(np.isfinite(table))
    scales = [(values, table[runs, inputs])]
    if (sizes := values + float(training.centre) / scale).min() > 0:
        usual = np.exp(np.log(sizes).mean())  # With this factor, the likelihoods of the scales compare.
        scales.append((usual * np.log(sizes), usual * table[runs, inputs] / sizes[runs]))
    on_scales, derivatives = (on_host(np.column_stack(each)) for each in zip(*scales, strict=True))
    return _Runs(
        on_host(gradients.points[chosen]), on_scales, Rows(on_host(runs), on_host(inputs)), derivatives
    )


def _losses(kernel: RadialKernel, runs: _Runs) -> tuple[float, dict[int, float]]:
    """Minus the values' best log likelihood given the derivatives, and the same without each input's."""
    inputs = runs.rows.inputs.unique().tolist()
    losses = [_losses_at(kernel, runs, inputs, *setting) for setting in product(LENGTHS, NOISES)]
    whole, *without = torch.stack(losses).amin(dim=0).tolist()
    return whole, dict(zip(inputs, without, strict=True))


def _losses_at(kernel: RadialKernel, runs: _Runs, inputs: list[int], length: float, noise: float) -> Tensor:
    n, dim = runs.points.shape
    theta = on_host(kernel.theta(raw_lengthscale=math.log(length * dim**0.5)))
    features, correlate = kernel.at(theta)
    correlations = correlate(at := features(runs.points), at)
    matrix = Joint(kernel, theta, runs.points, runs.rows).matrix(correlations, torch.zeros(()))
    matrix.diagonal()[:n] += noise**2
    matrix.diagonal()[n:] *= 1 + noise

    precision = torch.cholesky_inverse(factorise(matrix[n:, n:], 0.0).lower)
    influence = matrix[:n, n:] @ precision
    residuals = [runs.values - influence @ runs.derivatives]
    covariances = [matrix[:n, :n] - influence @ matrix[n:, :n]]
    weights = precision @ runs.derivatives
    for column in inputs:
        (own,) = torch.nonzero(runs.rows.inputs == column, as_tuple=True)
        lost = torch.linalg.solve(precision[own][:, own], influence[:, own].T).T
        residuals.append(residuals[0] + lost @ weights[own])
        covariances.append(covariances[0] + lost @ influence[:, own].T)
    return _loss(torch.stack(residuals), torch.stack(covariances))


def _loss(residuals: Tensor, covariances: Tensor) -> Tensor:
    """On the best scale, whatever the residuals' mean and size."""
    contrasts = on_host(helmert(residuals.shape[-2]))
    lower, failed = torch.linalg.cholesky_ex(contrasts @ covariances @ contrasts.T)
    whitened = torch.linalg.solve_triangular(lower, contrasts @ residuals, upper=False)
    squares = whitened.square().sum(dim=-2).amin(dim=-1).clamp_min(1e-30)
    loss = len(contrasts) / 2 * squares.log() + lower.diagonal(dim1=-2, dim2=-1).log().sum(dim=-1)
    return torch.where(failed > 0, math.inf, loss)
