"""Warps of the unit interval, z = log(1 + (eᵃ − 1) x) / a: a shifted logarithm, for either end.

The slope at 0 is eᵃ times that at 1. So a warp lets a function vary faster at one end of an input.
"""

import torch
from torch import Tensor

STRONGEST = 4.0
# The formulas are 0/0 at a = 0.
WEAKEST = 1e-5


class Warp:
    def __init__(self, strength: Tensor) -> None:
        self._a = strength.add(strength.detach().abs() < WEAKEST, alpha=2 * WEAKEST)
        self._rise = self._a.expm1()

    def __call__(self, x: Tensor) -> Tensor:
        """Beyond the unit cube it goes on straight."""
        return self._parts(x)[0]

    def with_derivative(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """z and ∂z/∂a."""
        z, inside, base, beyond = self._parts(x)
        return z, ((self._rise + 1.0) / base * (inside + beyond) - z) / self._a

    def slope(self, x: Tensor) -> Tensor:
        """∂z/∂x."""
        return self._rise / (self._a * self._parts(x)[2])

    def _parts(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        inside = x.clamp(0.0, 1.0)
        base = (lifted := inside * self._rise) + 1.0
        beyond = (x - inside) / base
        return torch.addcmul(lifted.log1p(), beyond, self._rise) / self._a, inside, base, beyond
