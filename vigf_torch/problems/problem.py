"""A formula together with its domain."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Problem:
    """A test function on a box.

    Attributes:
        name: A short label.
        inputs: One ``(low, high)`` pair an input, as ``emulate`` and ``Campaign`` take them.
        formula: Maps ``d`` columns, one argument each, to the outputs. Define it at the top level of a
            module, so that the problem can be pickled.
    """

    name: str
    inputs: tuple[tuple[float, float], ...]
    formula: Callable[..., Array] = field(repr=False)

    @property
    def dim(self) -> int:
        """The number of inputs, d."""
        return len(self.inputs)

    def __call__(self, x: ArrayLike) -> float | Array:
        """Evaluate one point (``d``), giving a float, or many (``n x d``), giving ``n`` values."""
        points = np.asarray(x, dtype=np.float64)
        if points.ndim not in (1, 2) or points.shape[-1] != self.dim:
            raise ValueError(
                f"{self.name}: expected one point of shape ({self.dim},) or many of shape (n, {self.dim}), "
                f"got shape {points.shape}."
            )
        values = self.formula(*np.atleast_2d(points).T)
        return float(values[0]) if points.ndim == 1 else values
