"""A Gaussian on a model's scale, read in the user's units. It holds arrays or, for a graph, tensors."""

from typing import Any, NamedTuple

import numpy as np

from vigf_torch.models.selection import Z_95
from vigf_torch.outputs.sides import Sides
from vigf_torch.outputs.transforms import LINEAR, Transform
from vigf_torch.support.arrays import hypot


class Belief(NamedTuple):
    """What is believed of an output at some points.

    Attributes:
        centre: The mean on the model's scale. `std` is the standard deviation there.
        limit: How far the model may be followed on that scale.
        measured_noise: The standard deviation that repeats have shown, which `std` does not yet hold.
        sides: If the output jumps, what it would be on each side. The Gaussian does not hold that.
    """

    centre: np.ndarray
    std: np.ndarray
    transform: Transform
    limit: float
    measured_noise: float = 0.0
    sides: Sides | None = None

    @property
    def median(self) -> np.ndarray:
        return self.transform.undo(self.centre, self.limit)

    def widened(self, factor: Any) -> "Belief":
        """With the standard deviation scaled, and the measured noise then added as it is."""
        std = factor * self.std
        if self.measured_noise:
            std = hypot(std, self.measured_noise)
        return self._replace(std=std, measured_noise=0.0)

    def reach(self, z: Any) -> np.ndarray:
        """How far the output at `z` standard deviations is from the median."""
        if self.transform is LINEAR:  # So that an offset costs no digit.
            return abs(z) * self.std
        return abs(self.transform.undo(self.centre, self.limit, z * self.std) - self.median)

    def spread(self) -> np.ndarray:
        """Half the width of the output's 95% interval, over 1.96."""
        return (self.reach(Z_95) + self.reach(-Z_95)) / (2 * Z_95)
