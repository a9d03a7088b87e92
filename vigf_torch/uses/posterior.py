"""The distribution of the inputs given some experiments, and where the emulator's doubt blurs it."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from vigf_torch.data import Dataset
from vigf_torch.distributions import Distribution, sobol_points
from vigf_torch.errors import InputError
from vigf_torch.measurements import Measurement
from vigf_torch.uses import rare
from vigf_torch.uses.doubt import LEAST_CHANCE, Doubt
from vigf_torch.uses.least_squares import best_fits
from vigf_torch.uses.likelihood import CUTOFF, Likelihood
from vigf_torch.uses.limit_state import Model
from vigf_torch.uses.tempering import Path, Population, tempered

# A sampler starts from so many uniform points for each of its walkers.
STARTS = 8
# A share of the draws this small may stray to where the doubt is huge, and still hardly move a 90% interval.
STRAYS = 0.03
# Up to this share of the runs looks for other answers, and half of that at a doubt ratio of `SHARP`.
SEARCHING, SHARP = 0.8, 0.6
# The chance of another answer has the tails of Student's t, since the bands may be too narrow there.
FREEDOM = 4
POINTS_ELSEWHERE = 1024
# A doubt ratio of this can widen the posterior by an eighth.
BLURRING = 0.5


class Posterior:
    """The sampler moves in a unit cube that has an axis for each input which is to be found.

    Attributes:
        per_experiment: The columns of the inputs that every experiment held, at more than one value.
    """

    def __init__(
        self,
        measurements: Sequence[Measurement],
        data: Dataset,
        models: Mapping[str, Model],
        distributions: Any = None,
        feasible: Callable[..., Any] | None = None,
    ) -> None:
        self.likelihood, self._feasible = Likelihood(measurements, data, models), feasible
        first, *others = (experiment.held for experiment in self.likelihood.experiments)
        held = {column: value for column, value in first.items() if all(column in each for each in others)}
        self.per_experiment = [
            column for column in held if any(each[column] != held[column] for each in others)
        ]
        self.prior = Distribution(data.space, distributions, held)
        if not self.prior.axes:
            raise InputError(
                "Every input is held, by distributions or by at, so there is nothing to calibrate."
            )

    def points(self, unit: np.ndarray) -> np.ndarray:
        whole = np.full((len(unit), self.prior.space.dim), 0.5)
        whole[:, self.prior.axes] = unit
        return self.prior.at(whole)

    def starts(self, populations: int, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """For so many populations of `count` walkers."""
        return [sobol_points(STARTS * count, len(self.prior.axes), rng) for _ in range(populations)]

    def sample(self, starts: list[np.ndarray], rng: np.random.Generator) -> list[Population]:
        """A feasible region that the starts have hardly met cannot be sampled, and is overlooked."""
        count, feasible = len(starts[0]) // STARTS, [own[self._is_feasible(own)] for own in starts]
        if self._feasible is None or min(map(len, feasible)) <= len(self.prior.axes):
            return tempered(self._path_at, starts, count, rng)
        return tempered(self._feasible_path_at, feasible, count, rng)

    def rivals(self, starts: np.ndarray, walkers: np.ndarray) -> np.ndarray:
        """Inputs apart from the `walkers` at which the mean nearly fits, but the doubt is large.

        The likelihood gives those little weight, since it spreads a doubtful prediction over many curves.
        """
        unit = best_fits(lambda unit: self.likelihood.residuals(self.points(unit)), starts)
        low, high = np.quantile(walkers, [STRAYS / 2, 1 - STRAYS / 2], axis=0)
        is_apart = (abs(unit - (low + high) / 2) > high - low).any(axis=1)
        points = self.points(unit[is_apart & self._is_feasible(unit)])
        if not len(points):
            return points
        residuals = self.likelihood.residuals(points)
        variances = sum(each.sum(axis=0) for each in self.likelihood.doubts(points).values())
        excess = (residuals**2).sum(axis=1) - stats.chi2.isf(STRAYS, residuals.shape[1])
        is_open = (variances > BLURRING**2) & (excess < variances)
        return points[is_open & (self.likelihood.implausibility(points) <= CUTOFF)]

    def in_experiments(self, points: np.ndarray) -> np.ndarray:
        """The inputs that each experiment in turn has at these points."""
        return np.vstack([experiment.points(points) for experiment in self.likelihood.experiments])

    def _path_at(self, unit: np.ndarray) -> Path:
        return self.likelihood.path_at(self.points(unit), len(self.prior.axes))

    def _feasible_path_at(self, unit: np.ndarray) -> Path:
        path, is_feasible = self._path_at(unit), self._is_feasible(unit)
        return lambda sharpness: np.where(is_feasible, path(sharpness), -np.inf)

    def _is_feasible(self, unit: np.ndarray) -> np.ndarray:
        """In every experiment."""
        if self._feasible is None:
            return np.ones(len(unit), bool)
        passing = self.prior.space.passing(self._feasible, self.in_experiments(self.points(unit)))
        return passing.reshape(-1, len(unit)).min(axis=0)


class Blur:
    """The emulator's doubt at the `walkers` of a posterior, and elsewhere among its `starts`.

    Attributes:
        precision: The doubt ratio.
        rivals: The other answers that are still open.
    """

    def __init__(self, posterior: Posterior, walkers: np.ndarray, starts: np.ndarray) -> None:
        self._posterior, self._samples = posterior, posterior.points(walkers)
        self._elsewhere = posterior.points(starts[:POINTS_ELSEWHERE])
        self._variances = posterior.likelihood.doubts(self._samples)
        self.rivals = posterior.rivals(starts, walkers)
        self.precision = doubt_ratio(self._variances)

    def doubts(self, count: int, rng: np.random.Generator) -> list[Doubt]:
        """At up to `count` points for each output. At stake is what the doubt hides of the measurement.

        Once the posterior is sharp, most runs look for other answers: at its rivals, or else wherever one is
        least implausible.
        """
        samples, stakes = self._samples, {name: np.log1p(own) for name, own in self._variances.items()}
        lot, search_share = rng.random(), SEARCHING / (1 + (self.precision / SHARP) ** 2)
        if len(self.rivals) and lot < max(search_share, SEARCHING / 2):
            samples = self.rivals
            stakes = {name: np.log1p(own) for name, own in self._posterior.likelihood.doubts(samples).items()}
        elif lot < search_share:
            samples, stakes = self._elsewhere, self._stakes_elsewhere
        points, found = self._posterior.in_experiments(samples), []
        for output, own in stakes.items():
            rows, shares = rare.thinned(own.ravel() + LEAST_CHANCE, count, rng)
            found.append(Doubt(output, points[rows], shares))
        return found

    @cached_property
    def _stakes_elsewhere(self) -> dict[str, np.ndarray]:
        likelihood = self._posterior.likelihood
        chances = stats.t.sf(likelihood.implausibility(self._elsewhere), FREEDOM)
        return {name: chances * np.log1p(own) for name, own in likelihood.doubts(self._elsewhere).items()}


def doubt_ratio(variances: Mapping[str, np.ndarray]) -> float:
    """That of the worst output, from `Likelihood.doubts` at draws from the posterior."""
    totals = [each.sum(axis=0) for each in variances.values()]
    return float(max(total.clip(max=np.quantile(total, 1 - STRAYS)).mean() for total in totals) ** 0.5)
