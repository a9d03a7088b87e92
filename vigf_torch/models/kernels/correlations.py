"""Correlations of one distance, each of the form ρ = p(s) exp(−e(s)), with s = rate · distance / ℓ."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor


class Correlation(ABC):
    rate: float

    def __call__(self, s: Tensor) -> Tensor:
        return self.polynomial(s) * torch.exp(-self.exponent(s))

    def log(self, s: Tensor) -> Tensor:
        """log ρ, which keeps the digits that ρ loses near 1."""
        return self.rise(s).log1p() - self.exponent(s)

    def polynomial(self, s: Tensor) -> Tensor:
        """p(s)."""
        return self.rise(s, 1)

    @abstractmethod
    def rise(self, s: Tensor, start: int = 0) -> Tensor:
        """p(s) − 1 + `start`."""

    def exponent(self, s: Tensor) -> Tensor:
        """e(s)."""
        return s

    @abstractmethod
    def slope(self, s: Tensor) -> Tensor:
        """The q(s) for which ∂ρ/∂log ℓ = s² q(s) exp(−e(s))."""


class Matern32(Correlation):
    """ρ = (1 + s) exp(−s)."""

    rate = math.sqrt(3)

    def rise(self, s: Tensor, start: int = 0) -> Tensor:
        return s + start

    def slope(self, s: Tensor) -> Tensor:
        return s.new_ones(())


class Matern52(Correlation):
    """ρ = (1 + s + s²/3) exp(−s)."""

    rate = math.sqrt(5)

    def rise(self, s: Tensor, start: int = 0) -> Tensor:
        return (s + start).addcmul_(s, s, value=1 / 3)

    def slope(self, s: Tensor) -> Tensor:
        return (s + 1).mul_(1 / 3)


class Gaussian(Correlation):
    """ρ = exp(−s²)."""

    rate = math.sqrt(0.5)

    def rise(self, s: Tensor, start: int = 0) -> Tensor:
        return s.new_full((), start)

    def exponent(self, s: Tensor) -> Tensor:
        return s * s

    def slope(self, s: Tensor) -> Tensor:
        return s.new_full((), 2.0)


CORRELATIONS = {"matern32": Matern32(), "matern52": Matern52(), "rbf": Gaussian()}
