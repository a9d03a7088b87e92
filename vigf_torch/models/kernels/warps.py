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
        self._a = strength + 2 * WEAKEST * (strength.detach().abs() < WEAKEST)
        self._rise = self._a.expm1()

    def __call__(self, x: Tensor) -> Tensor:
        """Beyond the unit cube it goes on straight."""
        inside = x.clamp(0, 1)
        lifted = inside * self._rise
        return torch.addcdiv(lifted.log1p(), (x - inside) * self._rise, 1 + lifted) / self._a

    def with_derivative(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """z and ∂z/∂a."""
        z, inside = self(x), x.clamp(0, 1)
        growth, base = self._rise + 1, 1 + inside * self._rise
        return z, (growth / base * (inside + (x - inside) / base) - z) / self._a
