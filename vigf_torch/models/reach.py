"""The doubt beyond the runs, where none of them can check a kernel's guess."""

import torch
from torch import Tensor

from vigf_torch.models.tensors import span
from vigf_torch.models.tracing import is_tracing
from vigf_torch.models.training import TrainingSet

# n random runs leave more than this many n-ths of their span at one end about once in a hundred times.
MARGIN = 5
# The doubt sets in over this distance.
ONSET = 0.1


class Reach:
    """The runs' own box, with a margin as far as that is inside the bounds."""

    def __init__(self, training: TrainingSet) -> None:
        self._cube, self._runs = training.cube, training.unit.detach()
        low, high = span(self._runs)
        margin = (high - low) * MARGIN / self._runs.shape[-2]
        self._low = low.minimum((low - margin).clamp_min(0))
        self._high = high.maximum((high + margin).clamp_max(1))

    def beyond(self, unit: Tensor) -> tuple[Tensor, Tensor] | None:
        """The nearest points within reach and their distances, or None if all are within it.

        A value of a category that has no run adds 1 to the distance.
        """
        cube = self._cube
        edge = unit.clamp(self._low, self._high)
        if cube.categories:
            edge = torch.where(cube.is_category, unit, edge)
        distance = (unit - edge).abs().sum(dim=-1)
        for column in cube.categories:
            seen = cube.choice(self._runs, column).flatten()
            distance = distance + (cube.choice(unit, column)[..., None] != seen).all(dim=-1)
        if not is_tracing() and not (distance > 1e-9).any():
            return None
        return cube.from_unit(edge), distance


def std_beyond(distance: Tensor, change: Tensor) -> Tensor:
    """It grows to half of the `change` that a model foresees out there, and half of the outputs' range."""
    return (distance / ONSET).tanh() * (change / 2 + distance.clamp_max(1))
