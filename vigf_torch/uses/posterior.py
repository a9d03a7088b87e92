"""The distribution of the inputs given some experiments, and where the emulator's doubt blurs it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from vigf_torch.data import Dataset
from vigf_torch.distributions import Distribution, sobol_points
from vigf_torch.errors import InputError
from vigf_torch.measurements import Measurement
from vigf_torch.uses import rare
from vigf_torch.uses.doubt import Doubt
from vigf_torch.uses.likelihood import Likelihood
from vigf_torch.uses.limit_state import Model
from vigf_torch.uses.tempering import Path, Population, tempered

# A sampler starts from so many uniform points for each of its walkers.
STARTS = 8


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
        return passing.reshape(-1, len(unit)).all(axis=0)


class Blur(NamedTuple):
    """The emulator's doubt at draws from a posterior.

    Attributes:
        points: Those of each experiment in turn.
        variances: By output, as `Likelihood.doubts` gives them.
    """

    points: np.ndarray
    variances: Mapping[str, np.ndarray]

    @classmethod
    def at(cls, posterior: Posterior, samples: np.ndarray) -> "Blur":
        return cls(posterior.in_experiments(samples), posterior.likelihood.doubts(samples))

    @property
    def precision(self) -> float:
        return doubt_ratio(self.variances)

    def doubts(self, count: int, rng: np.random.Generator) -> list[Doubt]:
        """At up to `count` points for each output. At stake is what the doubt hides of the measurement."""
        found = []
        for output, variances in self.variances.items():
            rows, stakes = rare.thinned(np.log1p(variances.ravel()), count, rng)
            rows, stakes = (rows, stakes) if len(rows) else (np.zeros(1, int), np.ones(1) * 1e-300)
            found.append(Doubt(output, self.points[rows], stakes))
        return found


def doubt_ratio(variances: Mapping[str, np.ndarray]) -> float:
    """That of the worst output, from `Likelihood.doubts` at draws from the posterior."""
    return float(max(each.sum(axis=0).mean() for each in variances.values()) ** 0.5)
