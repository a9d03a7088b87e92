"""Chooses a long batch from one large set of points, where a search for each run would take too long."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from vigf_torch.acquisition.region import Region
from vigf_torch.acquisition.search import REPEAT_BONUS
from vigf_torch.acquisition.slates import Slate

# A pool has about so many points for each run, within the limits. A longer batch takes further pools.
POINTS_PER_RUN, FEWEST_POINTS, MOST_POINTS = 5, 512, 1280
# Each model holds the covariances of a pool's points. With many outputs, this many numbers limit its size.
MOST_COVARIANCES = 2**26


class Pick(NamedTuple):
    point: np.ndarray
    level: int


class Pool:
    """The points from which one level's runs are picked. While any of `candidates` is left, only they are."""

    def __init__(
        self,
        slate_at: Callable[[Tensor], Slate],
        region: Region,
        size: int,
        rng: np.random.Generator,
        candidates: Tensor | None,
    ) -> None:
        unit = region.among(candidates)
        new = region.cube.inside(region.sample(size, rng) if unit is None else unit)
        repeats = region.repeatable()
        if len(repeats) > size:
            repeats = repeats[torch.from_numpy(rng.choice(len(repeats), size, replace=False))]
        self.points = torch.cat([new, repeats])
        self.room = max(1, len(new) // (POINTS_PER_RUN - 1))  # Some were lost to the runs' surroundings.
        self._region, self._places = region, region.cube.locate(self.points)
        self._slate = slate_at(self.points)
        self._bonus = torch.zeros_like(self.points[:, 0])
        self._bonus[len(new) :] = REPEAT_BONUS

    def best(self) -> tuple[Tensor, Tensor]:
        """The highest value and its place, each as a tensor of one entry."""
        return (self._slate.values + self._bonus).nan_to_num_(-torch.inf, neginf=-torch.inf).max(0, True)

    def take(self, place: Tensor) -> None:
        self._slate.take(place)
        if self._region.repeats:
            self._bonus.index_fill_(0, place, REPEAT_BONUS)
        else:
            self._bonus.masked_fill_(self._region.is_crowded(self._places, self._places[place]), -torch.inf)


def pool_size(wanted: int, models: int) -> int:
    """The number of points to draw for a batch whose criterion reads so many models."""
    size = int(np.clip(POINTS_PER_RUN * wanted, FEWEST_POINTS, MOST_POINTS))
    return min(size, math.isqrt(MOST_COVARIANCES // models))


def picked(pools: Mapping[int, Pool], count: int) -> list[Pick]:
    """Up to `count` runs from the pools of some levels. Each is the best, given those before it."""
    levels, rows = list[int](), list[Tensor]()
    for _ in range(min(count, max(pool.room for pool in pools.values()))):
        bests = {level: pool.best() for level, pool in pools.items()}
        level = max(bests, key=lambda each: bests[each][0])  # Only a choice of levels waits for the device.
        value, place = bests[level]
        pools[level].take(place)
        levels.append(level)
        rows.append(torch.column_stack([pools[level].points[place], value]))
    table = torch.cat(rows).cpu().numpy()
    return [Pick(row[:-1], level) for row, level in zip(table, levels, strict=True) if row[-1] > -np.inf]
