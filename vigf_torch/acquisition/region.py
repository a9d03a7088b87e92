"""Where a new run may go."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from vigf_torch.errors import InputError, NoRoomError
from vigf_torch.models.noise import SAME_INPUTS
from vigf_torch.models.tensors import distances
from vigf_torch.space import Cube

# A new run keeps this fraction of the usual spacing from the others. Closer, it would teach nothing new,
# and runs would pile up at a jump, or at a corner when outputs are noisy.
CLEARANCE = 0.02
# It keeps further from pending runs: the repulsions of a long batch multiply, and can outweigh one neighbour.
PENDING_CLEARANCE = 0.2
# Runs that are meant to gather keep only this share of both distances.
CROWDED = 0.01
# The criteria often peak on the cube's faces, so samples are drawn this far past them and pushed back.
OVERHANG = 0.05
# An inset never takes more of each input's range than this, at each end.
WIDEST_INSET = 0.35
# How many points to try before settling for what was found, and before concluding that there is nothing.
SOME_DRAWS, ALL_DRAWS = 2_000, 50_000

# Maps `n x d` points to `n` truth values.
Test = Callable[[Tensor], Tensor]


class Region:
    """A box, less what is infeasible and the surroundings of the runs in it. Its points are in the unit cube.

    Args:
        feasible: A test of points in the user's units, which is never overruled.
        safe: A test of points in the unit cube, which is dropped when nothing passes it.
        inset: How many spacings to keep from the faces, in all inputs or in each.
        repeats: Whether a run may be made again, as that of a random simulator may.
        crowded: Whether runs are meant to gather in a small part of the box.
        landmarks: Points in the user's units that lie in or about a feasible region which may be tiny.
        expected: How many runs to allow for in the spacing, beyond those that it holds.
    """

    def __init__(
        self,
        cube: Cube,
        feasible: Test | None = None,
        safe: Test | None = None,
        inset: Tensor | float = 0.0,
        repeats: bool = False,
        crowded: bool = False,
        landmarks: Tensor | None = None,
        expected: int = 0,
    ) -> None:
        self._expected = expected
        self._landmarks = None if landmarks is None else cube.nearest(landmarks)
        self.repeats = repeats
        self._aloofness = 0.0 if repeats else CROWDED if crowded else 1.0
        self.cube, self._feasible, self._safe, self._inset = cube, feasible, safe, inset
        varies = cube.bounds[1] > cube.bounds[0]
        self.movable, self._dim = varies & ~cube.is_discrete, max(1, int(varies.sum()))
        self.occupied = self._runs = cube.bounds[:0]
        self._clearance = cube.bounds[0, :0]

    def occupy(self, X: Tensor, pending: bool = False) -> None:
        """Note runs, given in the user's units."""
        self.occupied, self._runs = (
            torch.cat([self.occupied, self.cube.to_unit(X)]),
            torch.cat([self._runs, X]),
        )
        clearance = torch.full_like(X[:, 0], PENDING_CLEARANCE if pending else CLEARANCE) * self._aloofness
        self._clearance = torch.cat([self._clearance, clearance])

    @property
    def spacing(self) -> float:
        """The distance between neighbours, were the runs on a grid."""
        return max(len(self.occupied) + self._expected, 1) ** (-1 / self._dim)

    @property
    def limits(self) -> tuple[Tensor, Tensor]:
        """The corners of the part of the cube that is searched."""
        margin = (self.movable.to(self.occupied) * self._inset * self.spacing).clamp_max(WIDEST_INSET)
        return margin, 1 - margin

    def is_new(self, unit: Tensor) -> Tensor:
        """Whether each point is feasible, and has not been run even once."""
        is_new = self.gap(unit) > SAME_INPUTS
        return is_new if self._feasible is None else is_new & self._feasible(self.cube.inside(unit))

    def repeatable(self) -> Tensor:
        """The distinct runs that may be made again, in the user's units, with all of their digits."""
        if not self.repeats:
            return self._runs[:0]
        runs = self._runs.unique(dim=0)
        unit = self.cube.to_unit(runs)
        is_allowed = ((self.cube.to_unit(self.cube.inside(unit)) - unit).abs() < SAME_INPUTS).all(dim=-1)
        return runs[is_allowed & self.admits(unit)]

    def admits(self, unit: Tensor) -> Tensor:
        preferred = self._preferred(unit, self._distances(unit))
        return preferred if self._feasible is None else preferred & self._feasible(self.cube.inside(unit))

    def among(self, candidates: Tensor | None) -> Tensor | None:
        """In the unit cube, those of some points in the user's units that it admits, if there are any."""
        if candidates is None:
            return None
        unit = self.cube.nearest(candidates)
        return admitted if len(admitted := unit[self.admits(unit)]) else None

    def is_crowded(self, places: Tensor, pending: Tensor) -> Tensor:
        """Whether each point is too near one more pending run. Both are as `Cube.locate` gives them."""
        clearance = max(PENDING_CLEARANCE * self._aloofness * self.spacing, SAME_INPUTS)
        return distances(pending, places)[0] < clearance

    def sample(self, count: int, rng: np.random.Generator) -> Tensor:
        """About `count` random points that the region admits or, failing that, some that are possible."""
        possible = admitted = self.occupied[:0]
        drawn = 0
        while 2 * len(admitted) < count and drawn < (SOME_DRAWS if len(possible) else ALL_DRAWS):
            new = self._draw(count, rng, near_runs=drawn // count % 2 == 1)
            new = new if drawn else new.clamp(*self.limits)  # The inset yields if it must.
            apart = self._distances(new)
            is_possible = self._is_possible(new, apart)
            possible = torch.cat([possible, new[is_possible]])
            admitted = torch.cat([admitted, new[is_possible & self._preferred(new, apart)]])
            drawn += count
        if len(possible):
            return admitted if len(admitted) else possible
        if self._feasible is None or self._feasible(self.cube.inside(self.occupied)).any():
            raise NoRoomError("There is no room for another run: every point in the bounds is taken.")
        raise InputError(
            f"feasible: it was false at all of {drawn:,} points in the bounds, so the region seems empty. "
            "Check the test, narrow the bounds, or add one feasible run."
        )

    def gap(self, unit: Tensor) -> Tensor:
        """Each point's distance from the nearest run."""
        if not len(self.occupied):
            return torch.full_like(unit[:, 0], torch.inf)
        return self._distances(unit).amin(dim=-1)

    def _distances(self, unit: Tensor) -> Tensor:
        return distances(self.cube.embed(unit), self.cube.embed(self.occupied))

    def _is_possible(self, unit: Tensor, apart: Tensor) -> Tensor:
        """Whether each point is feasible and, unless runs may be repeated, not a run already."""
        is_free = (apart > SAME_INPUTS).all(dim=-1) | self.repeats
        return is_free if self._feasible is None else is_free & self._feasible(self.cube.inside(unit))

    def _preferred(self, unit: Tensor, apart: Tensor) -> Tensor:
        clear = (apart >= self._clearance * self.spacing).all(dim=-1)
        return clear if self._safe is None else clear & self._safe(unit)

    def _draw(self, count: int, rng: np.random.Generator, near_runs: bool) -> Tensor:
        """A small region is found again from its landmarks, or else from the runs that are in it."""
        shape = (count, len(self.movable))
        if near_runs and self._landmarks is not None:
            # The difference of two of them is a step that suits the region's shape.
            start, first, second = self._landmarks[
                torch.from_numpy(rng.integers(len(self._landmarks), size=(3, count)))
            ]
            strides = torch.from_numpy(rng.random((count, 1))).to(start)
            return self.cube.nearest(self.cube.from_unit(start + strides * (first - second)))
        if near_runs and len(self.occupied):
            steps = rng.normal(size=shape) * 10 ** rng.uniform(-3, -0.5, (count, 1))
            centres = self.occupied[torch.from_numpy(rng.integers(len(self.occupied), size=count))]
            return self.cube.snap(centres + torch.from_numpy(steps).to(centres))
        return self.cube.snap(torch.from_numpy(rng.uniform(-OVERHANG, 1 + OVERHANG, shape)).to(self.occupied))
