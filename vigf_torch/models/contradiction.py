"""Finds the derivatives that make the values less likely, not more. docs/method.md gives the test."""

import math
from collections.abc import Collection, Iterator, Mapping
from itertools import combinations, islice, product
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import helmert
from torch import Tensor

from vigf_torch.models import geometry
from vigf_torch.models.derivatives import FAR_OFF, LEAST_SIZE, Gradients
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
# No more than this share of the runs can be told to have wrong gradients.
MOST_SHARE = 0.4
# Wrong gradients can hide each other, so a search goes on past so many runs that gain nothing.
PATIENCE = 2

# The inputs that it concerns.
Fault = tuple[int, ...]


class Contradicted(NamedTuple):
    """The inputs whose derivatives are wrong in all runs, and the rows of the runs whose gradients are."""

    inputs: list[int]
    runs: list[int]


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

    @property
    def numbers(self) -> Tensor:
        """The centred values and then the derivatives, as the rows of the `matrix` have them."""
        return torch.cat([self.values - self.values.mean(dim=0), self.table[self.rows]])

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


def contradicted(training: TrainingSet, categories: Mapping[int, int]) -> Contradicted:
    """Wrong runs would be blamed on the inputs, so they go first. Wrong inputs may mislead that search."""
    if not training.gradients or len(training.unit) < 3:
        return Contradicted([], [])
    with HOST, torch.no_grad():
        sites = _wrong_sites(training, training.gradients, categories, [])
        table = training.gradients.table.copy()
        table[sites] = np.nan
        rest = training.gradients._replace(table=table)
        inputs = _wrong_inputs(_runs_at(_sampled(training, rest), training, rest, categories))
        if inputs:
            sites = _wrong_sites(training, training.gradients, categories, inputs)
    return Contradicted(inputs, np.flatnonzero(np.isin(training.sites, sites)).tolist())


def _wrong_inputs(runs: _Runs) -> list[int]:
    """The likeliest fault's inputs are left out, for as long as there is evidence of one."""
    wrong = _too_steep(runs)
    while True:
        losses = _losses(runs.without(wrong))
        best = losses.amin(dim=0)
        faults = _faults(runs.without(wrong).inputs)
        fault = faults[int((best + on_host([_cost(each, runs) for each in faults])).argmin())]
        if not fault:
            return _far_off(runs, runs.rows.inputs, wrong, SETTINGS[int(losses[:, 0].argmin())])
        wrong += fault


def _wrong_sites(
    training: TrainingSet, gradients: Gradients, categories: Mapping[int, int], wrong_inputs: list[int]
) -> list[int]:
    """Every distinct point that has a gradient is tested, in parts that each spread over the box."""
    order, lacking, most = _by_derivatives(training, gradients)
    parts, wrong = math.ceil(len(order) / most), []
    for part in range(parts):
        sites = [*order[part::parts], *lacking]
        runs = _runs_at(sites, training, gradients, categories).without(wrong_inputs)
        wrong += [sites[row] for row in _wrong_runs(runs)]
    return wrong


def _wrong_runs(runs: _Runs) -> list[int]:
    """Of the sets that any setting and scale would leave out, that which makes the values likeliest.

    An adjoint that fails often gives zeros, so the runs that have only those are one set from the start.
    """
    owners = runs.rows.runs.unique().tolist()
    most = int(MOST_SHARE * len(owners))
    if not most:
        return []
    zeros = tuple(run for run in owners if not runs.table[run].nan_to_num().any())
    firsts = [(), zeros] if 0 < len(zeros) < len(owners) else [()]

    trials = []
    for setting in SETTINGS:
        precision = torch.cholesky_inverse(factorise(runs.matrix(*setting), 0.0).lower)
        for numbers, first in product(runs.numbers.T, firsts):
            scores = []
            for loss, aside in islice(_setting_aside(runs, numbers, precision, first), most + 1):
                rivals = math.comb(len(owners), len(aside) - len(first))
                scores.append(loss + _evidence(runs) + math.log(rivals) if aside else loss)
                trials.append((scores[-1], aside, setting))
                if len(scores) - np.argmin(scores) > PATIENCE:
                    break
    _, aside, setting = min(trials)
    return _far_off(runs, runs.rows.runs, aside, setting)


def _setting_aside(
    runs: _Runs, numbers: Tensor, precision: Tensor, aside: tuple[int, ...]
) -> Iterator[tuple[float, tuple[int, ...]]]:
    """The values' loss without some runs' gradients, to which the one that is predicted worst is added."""
    n = len(runs.points)
    is_known = runs.table[..., 0].isfinite()
    rows = torch.zeros_like(is_known, dtype=torch.long)
    rows[is_known] = torch.arange(n, len(numbers))
    leaving = list(aside)
    while True:
        gone = rows[leaving][is_known[leaving]]
        precision = precision - precision[:, gone] @ torch.linalg.solve(
            precision[gone][:, gone], precision[gone]
        )
        is_known[leaving] = False
        weights = precision @ numbers
        lower, failed = cholesky(precision[:n, :n])
        if failed or not is_known.any():
            return
        covariance = torch.cholesky_inverse(lower)
        yield float(_loss((covariance @ weights[:n])[:, None], covariance)), aside

        # Each gradient's squared Mahalanobis distance from what all else predicts of it.
        is_pair = is_known[:, :, None] & is_known[:, None]
        blocks = precision[rows[:, :, None], rows[:, None]].where(is_pair, torch.eye(rows.shape[1]))
        own_weights = weights[rows].where(is_known, 0.0)
        surprises = (own_weights * torch.linalg.solve(blocks, own_weights)).sum(dim=1)
        leaving = [int(surprises.argmax())]
        aside += tuple(leaving)


def _by_derivatives(training: TrainingSet, gradients: Gradients) -> tuple[np.ndarray, np.ndarray, int]:
    """The points that have derivatives, some that have none, and how many of the first a test can take."""
    counts = np.isfinite(gradients.table).sum(axis=1)
    order = np.lexsort(gradients.points.T)
    most = int(np.clip(DERIVATIVES // counts.max(), FEWEST_RUNS, MOST_RUNS))
    return order[counts[order] > 0], _some(training, order[counts[order] == 0], MOST_RUNS), most


def _sampled(training: TrainingSet, gradients: Gradients) -> list[int]:
    """Runs with derivatives and runs without."""
    order, lacking, most = _by_derivatives(training, gradients)
    return [*_some(training, order, most), *lacking]


def _some(training: TrainingSet, sites: np.ndarray, most: int) -> np.ndarray:
    values = training.outputs.detach().cpu().numpy()
    return sites[geometry.stratified(values[sites], most)] if len(sites) > most else sites


def _runs_at(
    chosen: list[int], training: TrainingSet, gradients: Gradients, categories: Mapping[int, int]
) -> _Runs:
    """Positive values are also taken by their logarithm."""
    values = training.outputs.detach().cpu().numpy()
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
    return _evidence(runs) + math.log(rivals)


def _evidence(runs: _Runs) -> float:
    return EVIDENCE + EVIDENCE_PER_RUN * len(runs.points)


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


def _far_off(
    runs: _Runs, owners: Tensor, suspects: tuple[int, ...], setting: tuple[float, float]
) -> list[int]:
    """Those whose derivatives all else does not nearly predict. The rest are only inexact.

    `owners` has the input of each derivative, or its run, whichever the suspects are.
    """
    if not suspects:
        return []
    matrix, numbers = runs.matrix(*setting), runs.numbers
    owners = torch.cat([torch.full((len(runs.points),), -1), owners])
    is_known = ~torch.isin(owners, on_host(suspects))
    lower = factorise(matrix[is_known][:, is_known], 0.0).lower
    predicted = matrix[:, is_known] @ torch.cholesky_solve(numbers[is_known], lower)

    def is_far_off(own: Tensor) -> bool:
        misses = (numbers - predicted)[own].norm(dim=0)
        if numbers[own].any():
            return bool((misses > FAR_OFF * numbers[own].norm(dim=0)).all())
        # Zeros are right on a plateau, where any miss is large beside them.
        usual = runs.table[runs.rows].square().mean(dim=0).sqrt() * own.sum().sqrt()
        return bool((misses > LEAST_SIZE * usual).all())

    return sorted(suspect for suspect in suspects if is_far_off(owners == suspect))
