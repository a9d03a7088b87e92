"""Where a new run may go."""

import numpy as np
import torch
from torch import Tensor

from vigf_torch.cube import Cube
from vigf_torch.models.data import distances

# A new run keeps this fraction of the usual spacing from the others. Closer, it would teach nothing new,
# and runs would pile up at a jump, or at a corner when outputs are noisy.
CLEARANCE = 0.02
# It keeps further from pending runs: the repulsions of a long batch multiply, and can outweigh one neighbour.
PENDING_CLEARANCE = 0.2
# The criteria often peak on the cube's faces, so samples are drawn this far past them and pushed back.
OVERHANG = 0.05


class Region:
    """A box, less the surroundings of the runs in it. Its points are in the unit cube."""

    def __init__(self, cube: Cube) -> None:
        self.cube = cube
        self.movable = cube.bounds[1] > cube.bounds[0]
        self._dim = max(1, int(self.movable.sum()))
        self.occupied = cube.bounds[:0]
        self._clearance = cube.bounds[0, :0]

    def occupy(self, X: Tensor, pending: bool = False) -> None:
        """Note runs, given in the user's units."""
        self.occupied = torch.cat([self.occupied, self.cube.to_unit(X)])
        clearance = torch.full_like(X[:, 0], PENDING_CLEARANCE if pending else CLEARANCE)
        self._clearance = torch.cat([self._clearance, clearance])

    @property
    def spacing(self) -> float:
        """The distance between neighbours, were the runs on a grid."""
        return max(len(self.occupied), 1) ** (-1 / self._dim)

    def sample(self, count: int, rng: np.random.Generator) -> Tensor:
        """Up to `count` random points that the region admits."""
        draws = rng.uniform(-OVERHANG, 1 + OVERHANG, (count, self.occupied.shape[-1])).clip(0, 1)
        unit = torch.from_numpy(draws).to(self.occupied) * self.movable
        admitted = self.admits(unit)
        return unit[admitted] if admitted.any() else unit

    def admits(self, unit: Tensor) -> Tensor:
        return (distances(unit, self.occupied) >= self._clearance * self.spacing).all(dim=-1)

    def gap(self, unit: Tensor) -> Tensor:
        """Each point's distance from the nearest run."""
        if not len(self.occupied):
            return torch.full_like(unit[:, 0], torch.inf)
        return distances(unit, self.occupied).amin(dim=-1)
