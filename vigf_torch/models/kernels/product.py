"""Kernels that are a product over the inputs."""

from functools import partial, reduce

import torch
from torch import Tensor

from vigf_torch.models.kernels.base import Correlate, Features, NativeKernel
from vigf_torch.models.kernels.pairs import Pairs, Pullback
from vigf_torch.models.kernels.warps import STRONGEST, Warp
from vigf_torch.models.tensors import joined


class _Separable(NativeKernel):
    @property
    def depth(self) -> float:
        return max(1.0, self.dim / 2)


class ProductKernel(_Separable):
    """∏ⱼ ρ(|xⱼ − x′ⱼ| / ℓⱼ). GPyTorch's own `MaternKernel` is radial, which is another kernel."""

    def _at(self, theta: Tensor) -> tuple[Features, Correlate]:
        return self._rates(theta).mul, lambda a, b: self._product(_gaps(a, b))[0]

    def _less_one(self, theta: Tensor) -> Correlate:
        return lambda a, b: _product_less_one(self.rho.less_one(_gaps(a, b)))

    def _linearise(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        return pairs.matrix(pairs.points * self._rates(theta), self._of_gaps)

    def _product(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """One exponential a pair, not one an input. The clamp keeps ∞ · 0 from arising in many inputs."""
        polynomial = self.rho.polynomial(s).expand_as(s)
        return polynomial.prod(-2).clamp_max(1e300) * self.rho.exponent(s).sum(-2).neg_().exp_(), polynomial

    def _of_gaps(self, gaps: Tensor) -> tuple[Tensor, Pullback]:
        s = gaps.abs_()
        value, polynomial = self._product(s)
        return value, lambda weights: _summed(
            self.rho.slope(s).mul(s).mul_(s).div_(polynomial), weights * value
        )


class AnovaKernel(_Separable):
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
        rates, w = self._rates(theta), self._weights(theta).unsqueeze(-3)
        warp, rest = Warp(self._per_input(theta, 2)) if self.warped else lambda x: x, 1.0 - w
        return lambda x: warp(x) * rates, lambda a, b: _factors(self.rho(_gaps(a, b)), w, rest).prod(dim=-2)

    def _less_one(self, theta: Tensor) -> Correlate:
        w = self._weights(theta)
        return lambda a, b: _product_less_one(w * self.rho.less_one(_gaps(a, b)))

    def _linearise(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        x, rates, w = pairs.points, self._rates(theta), self._weights(theta)
        parts, rest = Warp(self._per_input(theta, 2)).with_derivative(x) if self.warped else [x], 1.0 - w
        coordinates = joined([each * rates for each in parts], dim=-1)
        matrix, pullback = pairs.matrix(coordinates, partial(self._of_gaps, w, rest))
        return (
            matrix,
            lambda weights: pullback(weights) * torch.cat([w, rest, -w][: 1 + len(parts)], 1)[..., 0],
        )

    def _of_gaps(self, w: Tensor, rest: Tensor, gaps: Tensor) -> tuple[Tensor, Pullback]:
        """The pullback lacks the factors w, 1 − w and −w of its three blocks."""
        signed, *by_warp = gaps.split(self.dim, dim=1)
        s = signed.abs()
        decay = self.rho.decay(s)
        factors = _factors(self.rho.times_polynomial(decay, s), w, rest)
        value = factors.prod(dim=1)

        def pullback(weights: Tensor) -> Tensor:
            falls = decay.mul_(self.rho.slope(s)).mul_(signed).div_(factors)
            terms = [signed.mul_(falls), torch.sub(factors, 1.0, out=s).div_(factors)]
            terms, weights = terms + [each.mul_(falls) for each in by_warp], weights * value
            return torch.cat([_summed(each, weights) for each in terms], dim=1)

        return value, pullback

    def _weights(self, theta: Tensor) -> Tensor:
        """`… x d x 1`."""
        return self._per_input(theta, 1).sigmoid().mT


def _factors(rho: Tensor, w: Tensor, rest: Tensor) -> Tensor:
    return (rho * w).add_(rest)


def _product_less_one(falls: Tensor) -> Tensor:
    """∏(1 + f) − 1 over the inputs, by (1 + f)(1 + g) − 1 = f + g + fg, which adds nothing small to 1."""
    return reduce(lambda f, g: (f + g).addcmul_(f, g, value=1.0), falls.unbind(dim=-2))


def _summed(terms: Tensor, weights: Tensor) -> Tensor:
    """`b x d x pairs` terms over their pairs, with `b x pairs` weights."""
    return torch.bmm(weights.unsqueeze(1), terms.mT).squeeze(1)


def _gaps(a: Tensor, b: Tensor) -> Tensor:
    """`… x a x d x b`. The long axis comes last, where arithmetic is vectorised."""
    return (a.unsqueeze(-1) - b.mT.contiguous().unsqueeze(-3)).abs_()
