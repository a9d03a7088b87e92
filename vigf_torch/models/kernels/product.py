"""Kernels that are a product over the inputs."""

from functools import partial, reduce

import torch
from torch import Tensor

from vigf_torch.models.kernels.base import Correlate, Features, NativeKernel
from vigf_torch.models.kernels.correlations import Correlation
from vigf_torch.models.kernels.pairs import Pairs, Pullback
from vigf_torch.models.kernels.slopes import Rows, Slopes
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

    def _slopes(self, theta: Tensor, points: Tensor, rows: Rows) -> Slopes:
        rates = self._rates(theta)
        return _SeparableSlopes(self.rho, rows, points * rates, torch.ones_like(points) * rates, None)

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

    def _slopes(self, theta: Tensor, points: Tensor, rows: Rows) -> Slopes:
        warped, tangents = points, torch.ones_like(points)
        if self.warped:
            warp = Warp(self._per_input(theta, 2))
            warped, tangents = warp(points), warp.slope(points)
        rates = self._rates(theta)
        return _SeparableSlopes(self.rho, rows, warped * rates, tangents * rates, self._weights(theta).mT)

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


class _SeparableSlopes(Slopes):
    """A derivative changes only its own input's factor of the product.

    Args:
        features: `… x n x d`, those of the runs. `tangents` has their derivatives, each in its own input.
        weights: `… x 1 x d`, the w of the ANOVA kernel.
    """

    def __init__(
        self, rho: Correlation, rows: Rows, features: Tensor, tangents: Tensor, weights: Tensor | None
    ) -> None:
        self._rho, self._rows, self._features = rho, rows, features
        self._places, self._tangents = rows.entries(features), rows.entries(tangents)
        self._weights = None if weights is None else rows.of_inputs(weights)

    def across(self, features: Tensor, correlations: Tensor) -> Tensor:
        gaps, s, scale = self._terms(features)
        return self._rows.of_runs(correlations) * (self._rho.slope(s) * gaps * scale)

    def among(self, correlations: Tensor) -> Tensor:
        rows, (gaps, s, scale) = self._rows, self._terms(self._features)
        first = rows.of_runs((self._rho.slope(s) * gaps * scale).mT)
        second = rows.of_runs((self._rho.curvature(s) * scale).mT) * self._tangents
        is_same_input = rows.inputs.unsqueeze(-1) == rows.inputs.unsqueeze(-2)
        return rows.of_pairs(correlations) * torch.where(is_same_input, second, first * first.mT)

    def _terms(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The `… x q x M` gaps, their sizes, and the tangent times w exp(−e(s)) over the factor."""
        gaps = self._rows.of_inputs(features) - self._places
        s = gaps.abs()
        polynomial = self._rho.polynomial(s)
        if self._weights is None:
            return gaps, s, self._tangents / polynomial
        decay = self._weights * self._rho.decay(s)
        return gaps, s, self._tangents * decay / (1.0 - self._weights + decay * polynomial)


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
