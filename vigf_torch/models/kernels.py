"""Product kernels: GPyTorch kernels that also know their own gradient, limits and starting points."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter
from torch.nn.utils import parameters_to_vector

from vigf_torch.models.correlations import CORRELATIONS
from vigf_torch.models.pairs import Pairs, Pullback

# In widths of the unit cube. Below, runs are all but independent; above, an input has no effect.
SHORTEST, LONGEST = 0.01, 100.0


class NativeKernel(Kernel):
    """A correlation that is a function of one flat vector θ: log ℓ, then its other parameters.

    Fitting works on θ alone, and touches the module once, at the end.
    """

    has_lengthscale = True

    def __init__(self, correlation: str, dim: int, longest: float = LONGEST) -> None:
        logarithmic = Positive(transform=torch.exp, inv_transform=torch.log)
        super().__init__(ard_num_dims=dim, lengthscale_constraint=logarithmic)
        self.raw_lengthscale = Parameter(torch.full((1, dim), math.log(0.5), dtype=torch.float64))
        self.correlation, self.dim, self.longest = correlation, dim, longest
        self.rho = CORRELATIONS[correlation]

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        correlate = self.at(parameters_to_vector(self.parameters()))
        return correlate(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0] if diag else correlate(x1, x2)

    @abstractmethod
    def at(self, theta: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """The function from `… x a x d` and `… x b x d` points to their `… x a x b` correlations."""

    @abstractmethod
    def linearise(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        """The design's correlation matrix (only its lower triangle counts), and its gradient in θ."""

    def limits(self) -> np.ndarray:
        """The lowest and highest θ, `len(θ) x 2`."""
        return np.log([(SHORTEST, self.longest)] * self.dim)

    def starts(self) -> list[np.ndarray]:
        others = np.zeros(len(self.limits()) - self.dim)
        return [np.r_[np.full(self.dim, math.log(start)), others] for start in (0.3, 1.0)]

    def _rates(self, theta: Tensor) -> Tensor:
        return self.rho.rate * torch.exp(-theta[: self.dim])


class ProductKernel(NativeKernel):
    """∏ⱼ ρ(|xⱼ − x′ⱼ| / ℓⱼ). GPyTorch's own `MaternKernel` is radial, which is another kernel."""

    def at(self, theta: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        rates = self._rates(theta)
        return lambda a, b: self.rho(_scaled_gaps(a, b, rates)).prod(dim=-2)

    def linearise(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        return pairs.matrix(partial(self._of_gaps, self._rates(theta).unsqueeze(-1)))

    def _of_gaps(self, rates: Tensor, gaps: Tensor) -> tuple[Tensor, Pullback]:
        s = gaps * rates
        polynomial = self.rho.polynomial(s).expand_as(s)
        # One exponential a pair, not one an input. The clamp keeps ∞ · 0 from arising in many inputs.
        value = polynomial.prod(dim=0).clamp_max_(1e300) * self.rho.exponent(s).sum(dim=0).neg_().exp_()
        return value, lambda weights: (s * s).mul_(self.rho.slope(s)).div_(polynomial) @ (weights * value)


class AnovaKernel(NativeKernel):
    """∏ⱼ (1 − wⱼ + wⱼ ρ(|xⱼ − x′ⱼ| / ℓⱼ)): additive as the wⱼ near 0, the plain product as they near 1."""

    def __init__(self, correlation: str, dim: int) -> None:
        super().__init__(correlation, dim)
        self.raw_weight = Parameter(torch.zeros(dim, dtype=torch.float64))

    @property
    def weight(self) -> Tensor:
        return self.raw_weight.sigmoid()

    def limits(self) -> np.ndarray:
        return np.vstack([super().limits(), [(-12.0, 8.0)] * self.dim])

    def at(self, theta: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        rates, w = self._rates(theta), self._weights(theta)
        return lambda a, b: self._factors(self.rho(_scaled_gaps(a, b, rates)), w).prod(dim=-2)

    def linearise(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        return pairs.matrix(partial(self._of_gaps, self._rates(theta).unsqueeze(-1), self._weights(theta)))

    def _of_gaps(self, rates: Tensor, w: Tensor, gaps: Tensor) -> tuple[Tensor, Pullback]:
        s = gaps * rates
        decay = self.rho.exponent(s).neg().exp_()
        factors = self._factors(self.rho.polynomial(s) * decay, w)
        value = factors.prod(dim=0)

        def pullback(weights: Tensor) -> Tensor:
            weights = weights * value
            by_lengthscale = (s * s).mul_(self.rho.slope(s)).mul_(decay).div_(factors) @ weights
            by_weight = (factors - 1).div_(factors) @ weights
            return torch.cat([w[:, 0] * by_lengthscale, (1 - w[:, 0]) * by_weight])

        return value, pullback

    def _weights(self, theta: Tensor) -> Tensor:
        return theta[self.dim :].sigmoid().unsqueeze(-1)

    @staticmethod
    def _factors(rho: Tensor, w: Tensor) -> Tensor:
        return (rho * w).add_(1 - w)


def _scaled_gaps(a: Tensor, b: Tensor, rates: Tensor) -> Tensor:
    """`… x a x d x b`. The long axis comes last, where arithmetic is vectorised."""
    return (a.unsqueeze(-1) - b.mT.contiguous().unsqueeze(-3)).abs() * rates.unsqueeze(-1)
