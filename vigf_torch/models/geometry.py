"""How the runs lie in the unit cube: which are twins, and how much of the cube each stands for."""

from functools import lru_cache

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from vigf_torch.models.tensors import distances, span
from vigf_torch.space import in_cube

# Runs closer than this share of the design's usual spacing predict each other, whatever the emulator.
TWINS = 0.1
# A run stands for the ball that reaches this many more neighbours than there are inputs. With fewer, the
# shares of evenly spread runs scatter more.
NEIGHBOURS = 4
POINTS, POINTS_PER_RUN = 1024, 2
ROWS_AT_ONCE = 256


@lru_cache(maxsize=8)
def even_points(count: int, dim: int) -> Tensor:
    """Points that fill the unit cube, and are always the same."""
    with torch.inference_mode(False):
        return SobolEngine(dim, scramble=True, seed=0).draw(count, dtype=torch.float64)


def twin_reach(unit: Tensor) -> Tensor:
    n, dim = unit.shape
    return TWINS * n ** (-1 / dim) * span(unit).diff(dim=0).max().clamp_max(1)


def twins(unit: Tensor) -> Tensor | None:
    """For each run, the first that is its twin or itself. None if there are no twins, or nothing else."""
    n, reach = len(unit), twin_reach(unit)
    first = torch.cat(
        [(distances(rows, unit) <= reach).byte().argmax(dim=-1) for rows in unit.split(ROWS_AT_ONCE)]
    )
    groups = first[first]  # A twin's twin too, but no further, or a dense line of runs would be one group.
    return groups if 2 <= len(groups.unique()) < n else None


def sites(unit: Tensor) -> Tensor:
    """The runs, with one for each group of twins."""
    return unit if len(unit) < 2 or (groups := twins(unit)) is None else unit[groups.unique()]


def shares(unit: Tensor, groups: Tensor | None) -> Tensor:
    """The share of the cube that each run stands for, which twins in `groups` divide among them.

    It is small where runs gather, and 0 outside the cube, unless nearly all runs are there.
    """
    if groups is not None:
        leaders, places, sizes = groups.unique(return_inverse=True, return_counts=True)
        return (shares(unit[leaders], None) / sizes)[places]
    inside = in_cube(unit)
    if 2 <= inside.sum() < len(unit):
        return torch.zeros_like(unit[:, 0]).masked_scatter(inside, shares(unit[inside], None))
    n, dim = unit.shape
    points, counts = even_points(max(POINTS, POINTS_PER_RUN * n), dim).to(unit.device), []
    for rows in unit.split(ROWS_AT_ONCE):
        radius = distances(rows, unit).topk(min(dim + NEIGHBOURS + 1, n), largest=False).values[:, -1:]
        counts.append((distances(rows, points) <= radius).sum(dim=-1).to(unit.dtype) + 0.01)
    # Random runs have uneven balls too, and weighting by those would count each run's isolation twice.
    found, by_chance = torch.cat(counts), 1 / (dim + NEIGHBOURS)
    found = found ** (1 - by_chance / found.log().var(correction=0).clamp_min(by_chance))
    return found / found.sum()


def probes(unit: Tensor, count: int = 256) -> Tensor:
    """Points that fill the part of the cube that the runs span."""
    low, high = span(unit).clamp(0, 1)
    return low.lerp(high, even_points(count, unit.shape[-1]).to(unit.device))
