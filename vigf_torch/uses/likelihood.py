"""How well the predictions of some models fit some experiments. docs/method.md gives the method."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from vigf_torch.data import Dataset
from vigf_torch.errors import quietly
from vigf_torch.measurements import Measurement
from vigf_torch.models.tensors import on_host
from vigf_torch.observations import observations_of
from vigf_torch.options import MAX_OBSERVED, check_count
from vigf_torch.uses.draws import error_patterns, noise_beyond
from vigf_torch.uses.limit_state import Model
from vigf_torch.uses.tempering import Path

# This share of the variance of the emulator's errors is in none of their patterns.
APART = 0.05
# An array's errors keep to those patterns only roughly. So the evidence counts by this share, and the rest
# of it as if the doubt were up to so many times as large. Both were set on synthetic truths.
TRUST, FACTOR = 0.35, 3.0
# More values than this are reduced to at most so many combinations of them.
MOST_VALUES = 50
# A combination in which the runs and their errors vary by less than this share of the first is rounding.
LEAST_VARIATION = 1e-7
# A point is plausible if it misses no output by more standard deviations than this.
CUTOFF = 3.0
BLOCK_VALUES = 2**17


class Misses(NamedTuple):
    """`q x p` misses in units of the measurement's errors, which are independent in these coordinates.

    The emulator's doubt adds `shared` times its transpose, and `own` on the diagonal, to their covariance.
    """

    values: Tensor
    shared: Tensor
    own: Tensor

    @property
    def doubt(self) -> Tensor:
        """The emulator's variance in all. In no direction is it more than so many times the error's."""
        return self.shared.square().sum(dim=(-2, -1)) + self.own.sum(dim=-1)

    def sharpened(self, sharpness: float) -> "Misses":
        """As if the measurement's variances were divided by that."""
        return Misses(self.values * sharpness**0.5, self.shared * sharpness**0.5, self.own * sharpness)

    def widened(self, factor: Tensor) -> "Misses":
        return Misses(self.values, self.shared * factor[:, None, None], self.own * factor[:, None] ** 2)


class Normal:
    """The distribution of some `Misses`, solved by Woodbury's identity."""

    def __init__(self, misses: Misses) -> None:
        self._own, self._precisions = misses.own, 1 / (1 + misses.own)
        self._values, self._weighted = misses.values, misses.shared * self._precisions[..., None]
        inner = misses.shared.mT @ self._weighted
        inner.diagonal(dim1=-2, dim2=-1).add_(1)
        self._lower = torch.linalg.cholesky(inner)

    @property
    def squares(self) -> np.ndarray:
        """The squared Mahalanobis distances."""
        projected = (self._values[:, None] @ self._weighted).mT
        explained = torch.linalg.solve_triangular(self._lower, projected, upper=False)
        apart = (self._values.square() * self._precisions).sum(dim=-1)
        return (apart - explained.square().sum(dim=(-2, -1))).clamp_min(0).numpy()

    @property
    def log_determinant(self) -> np.ndarray:
        of_inner = 2 * self._lower.diagonal(dim1=-2, dim2=-1).log().sum(dim=-1)
        return (self._own.log1p().sum(dim=-1) + of_inner).numpy()

    @property
    def absorbed(self) -> np.ndarray:
        """By how much the doubt lowers the `squares` on average, if the emulator is in fact exact."""
        explained = torch.linalg.solve_triangular(self._lower, self._weighted.mT, upper=False)
        return ((self._own * self._precisions).sum(dim=-1) + explained.square().sum(dim=(-2, -1))).numpy()


class Experiment:
    """One measurement, beside the models of its outputs.

    Attributes:
        held: By column, the inputs that it held.
    """

    def __init__(self, measurement: Measurement, data: Dataset, models: Mapping[str, Model]) -> None:
        self.measurement, self.observations = measurement, observations_of(measurement, data)
        self.held = data.space.held(measurement.at)
        self._models = models
        self._rows = {output: self.observations.rows(output) for output in measurement.observed}
        self._rows_of: dict[str | None, np.ndarray] = {None: np.arange(len(self.observations.values))}
        self._rows_of.update(self._rows)
        self.has_array = any(len(rows) > 1 for rows in self._rows.values())
        self._whitenings = {
            part: self.observations.errors.at(rows).whitening() for part, rows in self._rows_of.items()
        }
        results, errors = self._at_the_runs(data)
        self._patterns = self._patterns_of(errors)
        self._reduction = self._reduction_for(results, errors)

    def points(self, points: np.ndarray) -> np.ndarray:
        """The same, with the inputs that it held."""
        own = points.copy()
        own[:, list(self.held)] = list(self.held.values())
        return own

    def predicted(self, points: np.ndarray, noise: bool) -> tuple[np.ndarray, np.ndarray]:
        """`q x p` means and standard deviations of what was measured."""
        own, found = self.points(points), []
        for output, places in self.observations.places.items():
            scales, widening = self._models[output]
            with quietly():
                found.append(scales.moments(own, widening, noise, places))
        mean, std = np.concatenate(found, axis=-1)
        return mean, std

    def residuals(self, points: np.ndarray) -> np.ndarray:
        """The `values` of the `reduced_misses`, which need only the mean."""
        own, places = self.points(points), self.observations.places
        with quietly():
            mean = np.hstack([self._models[output].scales.mean(own, places[output]) for output in places])
        values = (self.observations.values - mean) / self.observations.errors.stds
        matrix = self._whitenings[None] if self._reduction is None else self._reduction.numpy()
        return values if matrix is None else values @ matrix.T

    def reduced_misses(self, mean: np.ndarray, std: np.ndarray) -> Misses:
        """Of all outputs, in as few combinations of the values as hold all that they say of the inputs.

        An error of the emulator runs along a curve. So the part of it that is in no pattern is shared among
        those combinations, and does not average out over the values, however many there are.
        """
        if self._reduction is None:
            return self.misses(mean, std)
        errors, matrix = self.observations.errors.stds, self._reduction
        values, doubt = on_host((self.observations.values - mean) / errors), on_host(std / errors)
        shared = (doubt @ self._reduced_patterns).unflatten(-1, (len(matrix), -1))
        own = (doubt.square() * APART) @ matrix.square().T * (matrix.shape[1] / len(matrix))
        return Misses(values @ matrix.T, shared, own)

    def misses(self, mean: np.ndarray, std: np.ndarray, output: str | None = None) -> Misses:
        """Of one output, or of them all."""
        rows, errors = self._rows_of[output], self.observations.errors.stds
        values = on_host((self.observations.values - mean) / errors)[:, rows]
        doubt, patterns = on_host(std / errors)[:, rows], self._patterns[rows]
        shared, own = doubt[..., None] * patterns, doubt.square() * (1 - patterns.square().sum(dim=-1))
        if (whitening := self._whitenings[output]) is None:
            return Misses(values, shared, own)
        matrix = on_host(whitening)
        return Misses(values @ matrix.T, (shared.mT @ matrix.T).mT, own @ matrix.square().T)

    @cached_property
    def _reduced_patterns(self) -> Tensor:
        """For each value, its part in each pair of a combination and a pattern."""
        assert self._reduction is not None
        return (self._reduction.T[:, :, None] * self._patterns[:, None]).flatten(1)

    def _at_the_runs(self, data: Dataset) -> np.ndarray:
        """`2 x runs x values`: their centred results and their LOO errors, over the measurement's errors."""
        ids, tables = np.sort(data.top.ids), []
        for output, places in self.observations.places.items():
            lead = self._models[output].scales.lead
            table, results = np.zeros((2, len(ids), len(places))), lead.values[:, places]
            table[:, ids.searchsorted(lead.runs.ids)] = (
                results - results.mean(axis=0),
                lead.loo_errors()[:, places],
            )
            tables.append(table)
        return np.concatenate(tables, axis=-1) / self.observations.errors.stds

    def _reduction_for(self, results: np.ndarray, errors: np.ndarray) -> Tensor | None:
        """`combinations x values`. In any other combination the mean is the same at all inputs."""
        if results.shape[1] <= MOST_VALUES or not self.has_array:
            return None
        whitening, varied = self._whitenings[None], np.vstack([results, errors])
        varied = varied if whitening is None else varied @ whitening.T
        _, sizes, directions = np.linalg.svd(varied / (abs(varied).max() or 1), full_matrices=False)
        count = np.clip(np.count_nonzero(sizes > LEAST_VARIATION * sizes[0]), 1, MOST_VALUES)
        return on_host(directions[:count] if whitening is None else directions[:count] @ whitening)

    def _patterns_of(self, errors: np.ndarray) -> Tensor:
        """`values x patterns`, whose products are the correlations of the leave-one-out errors."""
        patterns, sizes = error_patterns(errors)
        # In an array, a new point has more of the minor patterns than the runs have shown.
        found = patterns * sizes ** (0.5 if self.has_array else 1)
        if self.has_array:
            found /= np.linalg.norm(found, axis=1, keepdims=True).clip(1e-300)
        return on_host((1 - APART) ** 0.5 * found)


class Likelihood:
    """That of all the experiments, at `q x d` points. Each experiment puts in the inputs that it held.

    The emulator's errors in two experiments go together in a way that is not known. Whatever it is, the
    covariance of m of them is less than that of independent ones with m times the variance, which stands in.
    """

    def __init__(
        self, measurements: Sequence[Measurement], data: Dataset, models: Mapping[str, Model]
    ) -> None:
        self.experiments = [Experiment(measurement, data, models) for measurement in measurements]
        self._size = sum(len(each.observations.values) for each in self.experiments)
        check_count("observed values", self._size, MAX_OBSERVED, "Put NaN in place of some.")
        self._counts = Counter(output for each in measurements for output in each.observed)
        self._is_noisy = any(model.is_noisy for model in models.values())

    @property
    def outputs(self) -> list[str]:
        return list(self._counts)

    def log(self, points: np.ndarray, unknowns: int) -> np.ndarray:
        """Where so many of the inputs are to be found."""
        return self.path_at(points, unknowns)(1.0)

    def path_at(self, points: np.ndarray, unknowns: int) -> Path:
        """The same, for measurements whose variances are divided by a sharpness.

        A power of the likelihood would blur the emulator's doubt as well. A sampler would then settle
        wherever that is large, and lose the narrow peak at which aimed runs have gathered.
        """
        blocks = [
            [each.reduced_misses(*self._moments(each, block)) for each in self.experiments]
            for block in self._blocks(points)
        ]
        return lambda sharpness: np.concatenate([self._log(block, unknowns, sharpness) for block in blocks])

    def residuals(self, points: np.ndarray) -> np.ndarray:
        """By how many of the measurements' errors the mean misses them, in terms that are independent."""
        blocks = self._blocks(points)
        return np.vstack(
            [np.hstack([each.residuals(block) for each in self.experiments]) for block in blocks]
        )

    def implausibility(self, points: np.ndarray) -> np.ndarray:
        """The largest miss of any output, in standard deviations. Many values' is that of the same chance."""
        return np.concatenate([self._implausibility(block) for block in self._blocks(points)])

    def doubts(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """By output, the variance that more runs could remove, over the error's, as `experiments x q`."""
        found = {output: np.zeros((len(self.experiments), len(points))) for output in self._counts}
        for rows in self._blocks(np.arange(len(points))):
            for number, experiment in enumerate(self.experiments):
                mean, doubt, noise = self._predicted(experiment, points[rows])
                doubt = doubt / np.hypot(1, noise / experiment.observations.errors.stds)
                for output in experiment.measurement.observed:
                    found[output][number, rows] = experiment.misses(mean, doubt, output).doubt.numpy()
        return found

    def _log(self, by_experiment: Sequence[Misses], unknowns: int, sharpness: float) -> np.ndarray:
        deviance, doubt_of_arrays = np.zeros((2, len(by_experiment[0].values)))
        size_of_arrays = 0
        for experiment, unsharpened in zip(self.experiments, by_experiment, strict=True):
            misses = unsharpened.sharpened(sharpness)
            normal = Normal(misses)
            if not experiment.has_array:
                deviance += normal.squares + normal.log_determinant
                continue
            deviance += TRUST * (normal.squares + normal.log_determinant)
            # Whatever its pattern, a doubt that is less than the error can do little harm.
            cautious = Normal(misses.widened((1 + 4 * misses.doubt).sqrt().clamp_max(FACTOR)))
            # Without what is absorbed, the most doubtful inputs would seem to fit best.
            deviance += (1 - TRUST) * (cautious.squares + cautious.absorbed)
            doubt_of_arrays += misses.doubt.numpy()
            size_of_arrays += misses.values.shape[1]
        # Doubt spreads a match over a wider region, in each input that is to be found, and so thins it.
        deviance += (1 - TRUST) * min(unknowns, size_of_arrays) * np.log1p(doubt_of_arrays)
        return -deviance / 2

    def _implausibility(self, points: np.ndarray) -> np.ndarray:
        squares = {output: np.zeros(len(points)) for output in self._counts}
        sizes = Counter[str]()
        for experiment in self.experiments:
            mean, std = self._moments(experiment, points)
            for output, places in experiment.observations.places.items():
                squares[output] += Normal(experiment.misses(mean, std, output)).squares
                sizes[output] += len(places)
        return np.max([_as_one_number(squares[output], sizes[output]) for output in squares], axis=0)

    def _moments(self, experiment: Experiment, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, doubt, noise = self._predicted(experiment, points)
        places = experiment.observations.places
        counts = np.repeat([self._counts[output] for output in places], list(map(len, places.values())))
        return mean, np.hypot(counts**0.5 * doubt, noise)

    def _predicted(self, experiment: Experiment, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """The mean, its doubt, and the noise that a random simulator has in the mean of the repeats."""
        mean, of_a_run = experiment.predicted(points, noise=True)
        if not self._is_noisy:
            return mean, of_a_run, np.zeros_like(mean)
        _, doubt = experiment.predicted(points, noise=False)
        return mean, doubt, noise_beyond(doubt, of_a_run, 1.0) / experiment.observations.repeats**0.5

    def _blocks(self, points: np.ndarray) -> Iterator[np.ndarray]:
        return iter(np.array_split(points, 1 + len(points) * self._size // BLOCK_VALUES))


def _as_one_number(squares: np.ndarray, size: int) -> np.ndarray:
    """The standard deviations that one number reaches as seldom as `size` of them reach these squares."""
    chance = stats.chi2.logsf(squares, size) - np.log(2)
    return np.minimum(-special.ndtri_exp(chance), squares**0.5)
