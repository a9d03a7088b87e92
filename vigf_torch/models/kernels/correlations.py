"""Correlations of one distance, each of the form ρ = p(s) exp(−e(s)), with s = rate · distance / ℓ."""

import math
from abc import ABC, abstractmethod

from torch import Tensor

LOG2_E = math.log2(math.e)


class Correlation(ABC):
    rate: float

    def __call__(self, s: Tensor) -> Tensor:
        return self.rise(s, 1.0).mul_(self.decay(s))

    def decay(self, s: Tensor) -> Tensor:
        """exp(−e(s)). Powers of two are the quicker."""
        return (s * -LOG2_E).exp2_()

    def times_polynomial(self, values: Tensor, s: Tensor) -> Tensor:
        return self.polynomial(s).mul_(values)

    def less_one(self, s: Tensor) -> Tensor:
        """ρ − 1, which keeps the digits that ρ loses near 1."""
        fall, rise = self.exponent(s).neg().expm1_(), self.rise(s)
        return (fall + 1.0).mul_(rise).add_(fall) if rise.ndim else fall

    def polynomial(self, s: Tensor) -> Tensor:
        """p(s)."""
        return self.rise(s, 1.0)

    @abstractmethod
    def rise(self, s: Tensor, start: float = 0.0) -> Tensor:
        """p(s) − 1 + `start`."""

    def exponent(self, s: Tensor) -> Tensor:
        """e(s)."""
        return s

    @abstractmethod
    def slope(self, s: Tensor) -> Tensor:
        """The q(s) for which ∂ρ/∂log ℓ = s² q(s) exp(−e(s))."""

    @abstractmethod
    def curvature(self, s: Tensor) -> Tensor:
        """The c(s) for which −ρ″(s) = c(s) exp(−e(s))."""


class Matern32(Correlation):
    """ρ = (1 + s) exp(−s)."""

    rate = math.sqrt(3)

    def rise(self, s: Tensor, start: float = 0.0) -> Tensor:
        return s + start

    def slope(self, s: Tensor) -> Tensor:
        return s.new_ones(())

    def curvature(self, s: Tensor) -> Tensor:
        return 1.0 - s


class Matern52(Correlation):
    """ρ = (1 + s + s²/3) exp(−s)."""

    rate = math.sqrt(5)

    def rise(self, s: Tensor, start: float = 0.0) -> Tensor:
        return (s + start).addcmul_(s, s, value=1 / 3)

    def slope(self, s: Tensor) -> Tensor:
        return (s + 1.0).mul_(1 / 3)

    def curvature(self, s: Tensor) -> Tensor:
        return (1.0 + s - s * s) / 3


class Gaussian(Correlation):
    """ρ = exp(−s²)."""

    rate = math.sqrt(0.5)

    def decay(self, s: Tensor) -> Tensor:
        return (s * s * -LOG2_E).exp2_()

    __call__ = decay

    def rise(self, s: Tensor, start: float = 0.0) -> Tensor:
        return s.new_full((), start)

    def exponent(self, s: Tensor) -> Tensor:
        return s * s

    def times_polynomial(self, values: Tensor, s: Tensor) -> Tensor:
        return values

    def slope(self, s: Tensor) -> Tensor:
        return s.new_full((), 2.0)

    def curvature(self, s: Tensor) -> Tensor:
        return 2.0 - 4.0 * s * s


CORRELATIONS = {"matern32": Matern32(), "matern52": Matern52(), "rbf": Gaussian()}
