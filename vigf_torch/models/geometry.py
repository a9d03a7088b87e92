"""How the runs lie in the unit cube: which are twins, and how much of the cube each stands for."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from vigf_torch.distributions import Distribution
from vigf_torch.models.tensors import HOST, distances, on_host, outside_inference, span
from vigf_torch.space import Cube, Space, in_cube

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


@lru_cache(maxsize=8)
@outside_inference()
def cube_of(space: Space, device: torch.device = HOST) -> Cube:
    """Its map to the unit cube, for tensors on a device. It knows where the inputs lie."""
    cube = space.cube_on(on_host(space.bounds).to(device))
    if space.distributions:
        points = on_host(Distribution(space).even_points(POINTS)).to(device)
        cube.probable = cube.to_unit(points).clamp(0, 1)
    return cube


def twin_reach(unit: Tensor) -> Tensor:
    n, dim = unit.shape
    return TWINS * n ** (-1 / dim) * span(unit).diff(dim=0).max().clamp_max(1)


def twins(unit: Tensor, cube: Cube | None = None) -> Tensor | None:
    """For each run, the first that is its twin or itself. None if there are no twins, or nothing else."""
    n, reach, places = len(unit), twin_reach(unit), _embedded(unit, cube)
    first = torch.cat(
        [(distances(rows, places) <= reach).byte().argmax(dim=-1) for rows in places.split(ROWS_AT_ONCE)]
    )
    groups = first[first]  # A twin's twin too, but no further, or a dense line of runs would be one group.
    return groups if 2 <= len(groups.unique()) < n else None


def apart_from(X: Tensor, others: Tensor, cube: Cube) -> Tensor:
    """Which runs are no twin of any of the others. Both are in the user's units."""
    return distances(cube.locate(X), cube.locate(others)).amin(dim=-1) > twin_reach(cube.to_unit(X))


def sites(unit: Tensor, cube: Cube | None = None) -> Tensor:
    """The runs, with one for each group of twins."""
    return unit if len(unit) < 2 or (groups := twins(unit, cube)) is None else unit[groups.unique()]


def shares(unit: Tensor, groups: Tensor | None, cube: Cube | None = None) -> Tensor:
    """The share of the cube, or of the inputs' distribution, that each run stands for.

    Twins in `groups` divide theirs among them. It is small where runs gather, and 0 outside the cube, unless
    nearly all runs are there.
    """
    if groups is not None:
        leaders, places, sizes = groups.unique(return_inverse=True, return_counts=True)
        return (shares(unit[leaders], None, cube) / sizes)[places]
    inside = in_cube(unit)
    if 2 <= inside.sum() < len(unit):
        return torch.zeros_like(unit[:, 0]).masked_scatter(inside, shares(unit[inside], None, cube))
    n, dim = unit.shape
    if cube and cube.probable is not None:
        points = cube.probable
    else:
        points = even_points(max(POINTS, POINTS_PER_RUN * n), dim).to(unit.device)
        points = cube.snap(points) if cube and cube.categories else points
    points, runs, counts = _embedded(points, cube), _embedded(unit, cube), []
    for rows in runs.split(ROWS_AT_ONCE):
        radius = distances(rows, runs).topk(min(dim + NEIGHBOURS + 1, n), largest=False).values[:, -1:]
        counts.append((distances(rows, points) <= radius).sum(dim=-1).to(unit.dtype) + 0.01)
    # Random runs have uneven balls too, and weighting by those would count each run's isolation twice.
    found, by_chance = torch.cat(counts), 1 / (dim + NEIGHBOURS)
    found = found ** (1 - by_chance / found.log().var(correction=0).clamp_min(by_chance))
    return found / found.sum()


def probes(unit: Tensor, cube: Cube | None = None, count: int = 256) -> Tensor:
    """Points that fill the part of the cube that the runs span, or that follow the inputs' distribution."""
    if cube and cube.probable is not None:
        return cube.probable[:count].clamp(*span(unit))
    (low, high), even = span(unit).clamp(0, 1), even_points(count, unit.shape[-1]).to(unit.device)
    points = low.lerp(high, even)
    for column in cube.categories if cube else ():
        seen = unit[:, column].unique()
        points[:, column] = seen[(even[:, column] * len(seen)).long()]
    return points


def stratified(values: np.ndarray, count: int) -> np.ndarray:
    """The sorted places of `count` of the values: one from each of as many stretches of their ranks.

    It is drawn by lot, since equal steps can fall in with a grid, and meet only one value of some input.
    """
    edges = np.arange(count + 1) * len(values) // count
    ranks = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    return np.sort(values.argsort(kind="stable")[ranks])


def _embedded(unit: Tensor, cube: Cube | None) -> Tensor:
    return cube.embed(unit) if cube else unit
