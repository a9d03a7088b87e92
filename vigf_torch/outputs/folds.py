"""How the runs are divided for cross-validation."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from vigf_torch.data import Dataset
from vigf_torch.models import geometry
from vigf_torch.models.selection import FITTING_RUNS, SELECTION_RUNS
from vigf_torch.models.tensors import on_host

# With fewer folds, each model lacks so many runs that it overstates the error.
FOLDS = 10
# A kernel has up to four parameters for each input, which flatter so many runs by a few hundredths.
MANY_RUNS_PER_INPUT = 100
# From so many runs for each input, a search finds much the same parameters as from more.
PLENTY_PER_INPUT = 50
# An array's bands are tested at a sample of its places: between so many, and so many values over all runs.
FEWEST_PLACES, MOST_PLACES, MOST_SAMPLED = 16, 256, 50_000


class Folds(NamedTuple):
    """For each run: its fold, its group of twins, and the share of the box that it stands for."""

    numbers: np.ndarray
    groups: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, runs: Dataset, output: str) -> Self:
        """They do not depend on the runs' order, and each has outputs of all sizes."""
        unit, cube = on_host(runs.unit), geometry.cube_of(runs.space)
        twins = geometry.twins(unit, cube)
        groups = np.arange(len(runs)) if twins is None else twins.numpy()
        leaders, places = np.unique(groups, return_inverse=True)
        numbers = np.lexsort([*runs.X[leaders].T, runs.values(output)[leaders]]).argsort()[places] % FOLDS
        return cls(numbers, groups, geometry.shares(unit, twins, cube).numpy())

    @staticmethod
    def shares_of(runs: Dataset) -> np.ndarray:
        unit, cube = on_host(runs.unit), geometry.cube_of(runs.space)
        return geometry.shares(unit, geometry.twins(unit, cube), cube).numpy()

    def need_refits(self, dim: int) -> bool:
        """With many runs the parameters cannot flatter, and leaving runs out of the solution is enough."""
        return len(np.unique(self.groups)) <= max(FITTING_RUNS, MANY_RUNS_PER_INPUT * dim)

    def teams(self, dim: int) -> np.ndarray | None:
        """For each run, one of the fewest teams of folds that each leave plenty of runs for a search.

        None if even a team of two folds would leave too few. The folds would then overstate the error.
        """
        distinct, plenty = len(np.unique(self.groups)), min(SELECTION_RUNS, PLENTY_PER_INPUT * dim)
        for count in range(2, FOLDS // 2 + 1):
            if distinct * (1 - math.ceil(FOLDS / count) / FOLDS) >= plenty:
                return self.numbers % count
        return None

    def held(self) -> Iterator[np.ndarray]:
        """For each fold, which runs it has."""
        return (self.numbers == fold for fold in np.unique(self.numbers))


def between_runs(runs: Dataset) -> np.ndarray:
    """Points that fill the part of the box that the runs span."""
    cube = geometry.cube_of(runs.space)
    return cube.from_unit(geometry.probes(on_host(runs.unit), cube)).numpy()


def sampled_places(values: np.ndarray) -> np.ndarray:
    """Places that vary between the runs: all, or one from each of many equal stretches."""
    varying = np.flatnonzero(np.ptp(values, axis=0) > 0)
    count = int(np.clip(MOST_SAMPLED // len(values), FEWEST_PLACES, MOST_PLACES))
    if len(varying) <= count:
        return varying if len(varying) else np.zeros(1, int)
    # Equal steps could follow a field's rows, and meet only one of its columns.
    steps = np.arange(count) + np.arange(count) * (5**0.5 - 1) / 2 % 1
    return np.unique(varying[(steps * len(varying) / count).astype(int)])
