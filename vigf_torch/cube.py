"""The map between the user's units and the unit cube, in which all distances are taken."""

import sys
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import numpy as np

Array = TypeVar("Array", bound=Any)


class Cube(Generic[Array]):
    """Maps a box onto [0, 1]ᵈ. It works on NumPy arrays or on tensors, whichever `bounds` is.

    Args:
        bounds: `2 x d`, lows then highs. An input whose two are equal is only shifted.
        log_inputs: The columns that are spaced by their logarithm.
    """

    def __init__(self, bounds: Array, log_inputs: Sequence[int] = ()) -> None:
        self.bounds = bounds
        self.log_inputs = tuple(log_inputs)
        self._is_log = self._library.zeros_like(bounds[0], dtype=bool)
        for column in self.log_inputs:
            self._is_log[column] = True
        self._origin, far = self._warp(bounds)
        self._width = far - self._origin + (far == self._origin)

    def to_unit(self, x: Array) -> Array:
        return (self._warp(x) - self._origin) / self._width

    def from_unit(self, unit: Array) -> Array:
        """The inverse of `to_unit`, which may leave the bounds by a rounding error: see `inside`."""
        x = self._origin + unit * self._width
        if not self.log_inputs:
            return x
        return self._library.where(self._is_log, self._library.exp(x * self._is_log), x)

    def inside(self, unit: Array) -> Array:
        """`from_unit`, with the cube's faces exactly on the bounds and nothing beyond them."""
        where, (low, high) = self._library.where, self.bounds
        return where(unit <= 0, low, where(unit >= 1, high, self.from_unit(unit).clip(low, high)))

    def outside(self, x: Array) -> Array:
        """Which entries of `x` lie beyond the bounds, by more than float32's rounding."""
        return abs(self.to_unit(x) - 0.5) > 0.5 + 1e-5

    def _warp(self, x: Array) -> Array:
        if not self.log_inputs:
            return x
        where = self._library.where
        return where(self._is_log, self._library.log(where(self._is_log, x, 1.0)), x)

    @property
    def _library(self) -> Any:
        return np if isinstance(self.bounds, np.ndarray) else sys.modules["torch"]
