"""Kernels that are a product over the inputs."""

from functools import partial

import torch
from torch import Tensor

from vigf_torch.models.kernels.base import Correlate, Features, NativeKernel
from vigf_torch.models.kernels.pairs import Pairs, Pullback
from vigf_torch.models.kernels.warps import STRONGEST, Warp


class ProductKernel(NativeKernel):
    """∏ⱼ ρ(|xⱼ − x′ⱼ| / ℓⱼ). GPyTorch's own `MaternKernel` is radial, which is another kernel."""

    def _at(self, theta: Tensor) -> tuple[Features, Correlate]:
        return self._rates(theta).mul, lambda a, b: self._product(_gaps(a, b), dim=-2)[0]

    def _in_logarithms(self, theta: Tensor) -> Correlate:
        return lambda a, b: self.rho.log(_gaps(a, b)).sum(dim=-2)

    def _linearise(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        return pairs.matrix((pairs.points * self._rates(theta)).T, self._of_gaps)

    def _product(self, s: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        """One exponential a pair, not one an input. The clamp keeps ∞ · 0 from arising in many inputs."""
        polynomial = self.rho.polynomial(s).expand_as(s)
        return polynomial.prod(dim).clamp_max(1e300) * self.rho.exponent(s).sum(dim).neg_().exp_(), polynomial

    def _of_gaps(self, gaps: Tensor) -> tuple[Tensor, Pullback]:
        s = gaps.abs_()
        value, polynomial = self._product(s, dim=0)
        return value, lambda weights: self.rho.slope(s).mul(s).mul_(s).div_(polynomial) @ (weights * value)


class AnovaKernel(NativeKernel):
    """∏ⱼ (1 − wⱼ + wⱼ ρ(|zⱼ − z′ⱼ| / ℓⱼ)): additive as the wⱼ near 0, the plain product as they near 1.

    Args:
        warped: Whether z is a fitted `Warp` of x, or x itself.
    """

    def __init__(self, correlation: str, dim: int, warped: bool = False) -> None:
        super().__init__(correlation, dim)
        self.warped = warped
        self._add("raw_weight", dim, -12.0, 8.0)
        if warped:
            self._add("warp", dim, -STRONGEST, STRONGEST)

    @property
    def weight(self) -> Tensor:
        return self.raw_weight.sigmoid()

    def _at(self, theta: Tensor) -> tuple[Features, Correlate]:
        rates, w = self._rates(theta), self._weights(theta)
        warp = Warp(theta[2 * self.dim :]) if self.warped else lambda x: x
        return lambda x: warp(x) * rates, lambda a, b: self._factors(self.rho(_gaps(a, b)), w).prod(dim=-2)

    def _in_logarithms(self, theta: Tensor) -> Correlate:
        w = self._weights(theta)
        return lambda a, b: (w * self.rho.log(_gaps(a, b)).expm1()).log1p().sum(dim=-2)

    def _linearise(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        parts = Warp(theta[2 * self.dim :]).with_derivative(pairs.points) if self.warped else [pairs.points]
        coordinates = (torch.stack(list(parts)) * self._rates(theta)).mT.flatten(end_dim=1)
        return pairs.matrix(coordinates, partial(self._of_gaps, self._weights(theta)))

    def _of_gaps(self, w: Tensor, gaps: Tensor) -> tuple[Tensor, Pullback]:
        signed, by_warp = gaps[: self.dim], gaps[self.dim :]
        s = signed.abs()
        decay = self.rho.exponent(s).neg().exp_()
        factors = self._factors(self.rho.polynomial(s) * decay, w)
        value = factors.prod(dim=0)

        def pullback(weights: Tensor) -> Tensor:
            weights = weights * value
            falls = (signed * self.rho.slope(s)).mul_(decay).div_(factors)
            parts = [
                w[:, 0] * (falls * signed @ weights),
                (1 - w[:, 0]) * ((factors - 1).div_(factors) @ weights),
            ]
            return torch.cat([*parts, -w[:, 0] * (falls.mul_(by_warp) @ weights)] if self.warped else parts)

        return value, pullback

    def _weights(self, theta: Tensor) -> Tensor:
        return theta[self.dim : 2 * self.dim].sigmoid().unsqueeze(-1)

    @staticmethod
    def _factors(rho: Tensor, w: Tensor) -> Tensor:
        return (rho * w).add_(1 - w)


def _gaps(a: Tensor, b: Tensor) -> Tensor:
    """`… x a x d x b`. The long axis comes last, where arithmetic is vectorised."""
    return (a.unsqueeze(-1) - b.mT.contiguous().unsqueeze(-3)).abs()
