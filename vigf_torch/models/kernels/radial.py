"""Radial kernels on warped inputs: plain, with a rough part, or with a learnt front."""

import torch
from torch import Tensor

from vigf_torch.models.kernels.base import LONGEST, Correlate, Features, NativeKernel
from vigf_torch.models.kernels.correlations import CORRELATIONS
from vigf_torch.models.kernels.foreign import read_theta
from vigf_torch.models.kernels.pairs import Pairs, Pullback
from vigf_torch.models.kernels.warps import STRONGEST, Warp
from vigf_torch.models.tensors import distances

# The front's coefficients are in units of this, so that a step of 1 matters as much as in log ℓ.
FRONT_SCALE = 4.0
STEEPEST = 15.0


class RadialKernel(NativeKernel):
    """Matérn 5/2 of the distance ‖(z − z′) / ℓ‖, where z is a fitted `Warp` of x."""

    def __init__(self, dim: int, longest: float = LONGEST) -> None:
        super().__init__("matern52", dim, longest=longest)
        self._add("warp", dim, -STRONGEST, STRONGEST)

    def _at(self, theta: Tensor) -> tuple[Features, Correlate]:
        return self._features(theta), lambda a, b: self.rho(_distances(a, b))

    def _in_logarithms(self, theta: Tensor) -> Correlate | None:
        return lambda a, b: self.rho.log(_distances(a, b))

    def _linearise(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        with torch.enable_grad():
            leaf = theta.detach().requires_grad_()
            features = self._features(leaf)(pairs.points)
        z = features.detach()
        value, slope, direct = self._of_distances(theta, _distances(z, z).fill_diagonal_(0))

        def pullback(weights: Tensor) -> Tensor:
            pulls = (slope * weights).fill_diagonal_(0)
            by_features = 2 * (pulls @ z - pulls.sum(dim=1, keepdim=True) * z)
            (gradient,) = torch.autograd.grad(features, leaf, by_features)
            return gradient if direct is None else torch.cat([gradient[:-1], (direct * weights).sum()[None]])

        return value, pullback

    def _of_distances(self, theta: Tensor, s: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """ρ(s), −ρ′(s) / s and, if the last entry of θ acts on ρ itself, the derivative in that."""
        decay = s.neg().exp_()
        return self.rho.polynomial(s).mul_(decay), self.rho.slope(s).mul_(decay), None

    def _features(self, theta: Tensor) -> Features:
        rates, warp = self._rates(theta), Warp(theta[self.dim : 2 * self.dim])
        return lambda x: (warp(x) - 0.5) * rates


class GrainyKernel(RadialKernel):
    """(1 − g) exp(−r²/2) + g exp(−r) of the distance r: very smooth, with a share g that is very rough.

    As g nears 1 it joins the runs with straight lines, which suits a function that jumps.
    """

    def __init__(self, dim: int, longest: float = LONGEST) -> None:
        super().__init__(dim, longest)
        self.rho = CORRELATIONS["rbf"]
        self._add("raw_grain", 1, -12.0, 8.0)

    def _at(self, theta: Tensor) -> tuple[Features, Correlate]:
        def correlate(a: Tensor, b: Tensor) -> Tensor:
            s = distances(a, b)  # The rough part would magnify the rounding of a matrix product.
            return self.rho(s).lerp(self._rough(s), theta[-1].sigmoid())

        return self._features(theta), correlate

    def _in_logarithms(self, theta: Tensor) -> None:
        return None

    def _of_distances(self, theta: Tensor, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        smooth, rough, grain = self.rho(s), self._rough(s), theta[-1].sigmoid()
        slope = (2 * smooth).lerp(rough / (self.rho.rate * s.clamp_min(1e-7)), grain)
        return smooth.lerp(rough, grain), slope, (rough - smooth).mul_(grain * (1 - grain))

    def _rough(self, s: Tensor) -> Tensor:
        return (s / -self.rho.rate).exp()


class FrontKernel(RadialKernel):
    """`RadialKernel` with one more coordinate, t / √(1 + t²), for t = aᵀu + bᵀu² + c and u = x − ½.

    Runs on opposite sides of the surface on which that is 0 are far apart, however near their inputs. With
    small coefficients the coordinate is all but straight, and learns a slanted direction. With tanh in its
    place, the likelihood would exploit the flat tails, and make the front too steep.
    """

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self._add("slant", dim, -STEEPEST, STEEPEST)
        self._add("bend", dim, -STEEPEST, STEEPEST)
        self._add("offset", 1, -STEEPEST, STEEPEST)
        self._add("log_height", 1, -7.0, 5.0)

    def is_a_jump(self, unit: Tensor) -> bool:
        """Whether over half of the rise lies between two of these runs, so that its place is a guess."""
        theta, unit = self._split(read_theta(self))[0], self.likeness.blanked(unit) if self.likeness else unit
        rise = self._features(theta)(unit)[:, -1] / theta[-1].exp()
        return bool((rise.sort().values.diff() > 1).any())

    def _features(self, theta: Tensor) -> Features:
        smooth, height = super()._features(theta), theta[-1].exp()
        slant, bend, offset = (FRONT_SCALE * theta[2 * self.dim : -1]).split([self.dim, self.dim, 1])

        def features(x: Tensor) -> Tensor:
            u = x - 0.5
            side = (u * torch.addcmul(slant, bend, u)).sum(dim=-1, keepdim=True) + offset
            return torch.cat([smooth(x), height * side * (1 + side * side).rsqrt()], dim=-1)

        return features


def _distances(a: Tensor, b: Tensor) -> Tensor:
    """By a matrix product. Its rounding is harmless here, since ρ is smooth in the squared distance."""
    squares = (
        (a @ b.mT)
        .mul_(-2)
        .add_(a.square().sum(dim=-1, keepdim=True))
        .add_(b.square().sum(dim=-1).unsqueeze(-2))
    )
    return squares.clamp_min(1e-30).sqrt()
