"""Radial kernels on warped inputs: plain, with a rough part, or with a learnt front."""

from collections.abc import Callable

import torch
from torch import Tensor

from vigf_torch.errors import InputError
from vigf_torch.models.kernels.base import LONGEST, Correlate, Features, NativeKernel
from vigf_torch.models.kernels.correlations import CORRELATIONS, LOG2_E, Correlation
from vigf_torch.models.kernels.pairs import Pairs, Pullback
from vigf_torch.models.kernels.slopes import Rows, Slopes
from vigf_torch.models.kernels.warps import STRONGEST, Warp
from vigf_torch.models.tensors import distances

# The front's coefficients are in units of this, so that a step of 1 matters as much as in log ℓ.
FRONT_SCALE = 4.0
STEEPEST = 15.0

Chain = Callable[[Tensor], list[Tensor]]


class RadialKernel(NativeKernel):
    """Matérn 5/2 of the distance ‖(z − z′) / ℓ‖, where z is a fitted `Warp` of x."""

    def __init__(self, dim: int, longest: float = LONGEST) -> None:
        super().__init__("matern52", dim, longest=longest)
        self._add("warp", dim, -STRONGEST, STRONGEST)

    def _at(self, theta: Tensor) -> tuple[Features, Correlate]:
        return self._features(theta), lambda a, b: self.rho(_distances(a, b))

    def _less_one(self, theta: Tensor) -> Correlate | None:
        return lambda a, b: self.rho.less_one(_distances(a, b))

    def _linearise(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        z, chain = self._with_chain(theta, pairs.points)
        value, slope, direct = self._of_distances(theta, _without_diagonal(_distances(z, z)))

        def pullback(weights: Tensor) -> Tensor:
            pulls = _without_diagonal(slope.mul_(weights))
            parts = chain(torch.baddbmm(pulls.sum(dim=-1, keepdim=True) * z, pulls, z, beta=-2, alpha=2))
            last = [] if direct is None else [direct.mul_(weights).sum(dim=(1, 2)).unsqueeze(-1)]
            return torch.cat([torch.cat(parts, dim=-1).sum(dim=1), *last], dim=-1)

        return value, pullback

    def _slopes(self, theta: Tensor, points: Tensor, rows: Rows) -> Slopes:
        features = self._features(theta)(points)
        return _RadialSlopes(self.rho, rows, features, self._tangents(theta, points, rows))

    def _tangents(self, theta: Tensor, points: Tensor, rows: Rows) -> Tensor:
        """`… x features x M`, the derivatives of the features."""
        speeds = Warp(self._per_input(theta, 1)).slope(points) * self._rates(theta)
        inputs = torch.arange(self.dim, device=points.device)
        return rows.entries(speeds) * (inputs.unsqueeze(-1) == rows.inputs.unsqueeze(-2))

    def _of_distances(self, theta: Tensor, s: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """ρ(s), −ρ′(s) / s and, if the last entry of θ acts on ρ itself, the derivative in that."""
        decay = self.rho.decay(s)
        return self.rho.times_polynomial(decay, s), self.rho.slope(s).mul_(decay), None

    def _features(self, theta: Tensor) -> Features:
        rates, warp = self._rates(theta), Warp(self._per_input(theta, 1))
        return lambda x: _stretched(warp(x), rates)

    def _with_chain(self, theta: Tensor, x: Tensor) -> tuple[Tensor, Chain]:
        """The features of `x`, and what maps a gradient in them to each run's part of that in θ."""
        rates, (warped, by_warp) = self._rates(theta), Warp(self._per_input(theta, 1)).with_derivative(x)
        z = _stretched(warped, rates)
        return z, lambda by_z: [(by_z * z).neg_(), by_warp.mul_(by_z).mul_(rates)]


class GrainyKernel(RadialKernel):
    """(1 − g) exp(−r²/2) + g exp(−r) of the distance r: very smooth, with a share g that is very rough.

    As g nears 1 it joins the runs with straight lines, which suits a function that jumps.
    """

    def __init__(self, dim: int, longest: float = LONGEST) -> None:
        super().__init__(dim, longest)
        self.rho = CORRELATIONS["rbf"]
        self._add("raw_grain", 1, -12.0, 8.0)

    def _at(self, theta: Tensor) -> tuple[Features, Correlate]:
        grain = self._grain(theta)

        def correlate(a: Tensor, b: Tensor) -> Tensor:
            s = distances(a, b)  # The rough part would magnify the rounding of a matrix product.
            return self.rho(s).lerp(self._rough(s), grain)

        return self._features(theta), correlate

    def _less_one(self, theta: Tensor) -> None:
        return None

    def _slopes(self, theta: Tensor, points: Tensor, rows: Rows) -> Slopes:
        raise InputError("kernel: the grainy kernel is too rough to have derivatives.")

    def _of_distances(self, theta: Tensor, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        smooth, rough, grain = self.rho(s), self._rough(s), self._grain(theta)
        apart, by_rough = (rough - smooth).mul_(grain), rough.div_(s.clamp_min_(1e-7))
        slope = by_rough.mul_(grain / self.rho.rate).addcmul_(smooth, rest := 1.0 - grain, value=2)
        return smooth.add_(apart), slope, apart.mul_(rest)

    def _rough(self, s: Tensor) -> Tensor:
        return (s * (-LOG2_E / self.rho.rate)).exp2_()

    def _grain(self, theta: Tensor) -> Tensor:
        return theta[..., None, -1:].sigmoid()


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

    def sides_of_a_jump(self, theta: Tensor, unit: Tensor) -> Tensor | None:
        """Which runs lie above the front, if over half of its rise lies between two of them.

        A front that is as steep as it may be understates the truth, so of that a quarter is enough.
        """
        theta = self._split(theta)[0]
        unit = self.likeness.blanked(unit) if self.likeness else unit
        rise = self._features(theta)(unit)[:, -1] / theta[-1].exp()
        is_steepest = bool(theta[2 * self.dim : 4 * self.dim].abs().max() > 0.95 * STEEPEST)
        levels = rise.sort().values
        step, below = levels.diff().max(dim=0)
        return rise > levels[below] if step > (0.5 if is_steepest else 1) else None

    def _features(self, theta: Tensor) -> Features:
        smooth, front = super()._features(theta), self._front(theta)
        return lambda x: torch.cat([smooth(x), front(x - 0.5)[0]], dim=-1)

    def _with_chain(self, theta: Tensor, x: Tensor) -> tuple[Tensor, Chain]:
        (z, smooth), (rise, height, flatness) = (
            super()._with_chain(theta, x),
            self._front(theta)(u := x - 0.5),
        )

        def chain(by_z: Tensor) -> list[Tensor]:
            by_smooth, by_rise = by_z.split([self.dim, 1], dim=-1)
            by_side = flatness.pow(3).mul_(by_rise).mul_(FRONT_SCALE * height)
            return [*smooth(by_smooth), by_slant := by_side * u, by_slant * u, by_side, by_rise * rise]

        return torch.cat([z, rise], dim=-1), chain

    def _tangents(self, theta: Tensor, points: Tensor, rows: Rows) -> Tensor:
        _, height, flatness = self._front(theta)(u := points - 0.5)
        slant, bend = (FRONT_SCALE * self._per_input(theta, block) for block in (2, 3))
        of_rise = height * flatness**3 * (slant + 2 * bend * u)
        return torch.cat([super()._tangents(theta, points, rows), rows.entries(of_rise)], dim=-2)

    def _front(self, theta: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]:
        """From u to the new coordinate, its height and 1 / √(1 + t²)."""
        height, scaled = theta[..., None, -1:].exp(), FRONT_SCALE * theta[..., None, 2 * self.dim : -1]
        slant, bend, offset = scaled.split([self.dim, self.dim, 1], dim=-1)

        def front(u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            side = (u * torch.addcmul(slant, bend, u)).sum(dim=-1, keepdim=True) + offset
            flatness = (side * side + 1.0).rsqrt()
            return height * side * flatness, height, flatness

        return front


class _RadialSlopes(Slopes):
    """Of Matérn 5/2, given the runs' features, and their `tangents` for each derivative."""

    def __init__(self, rho: Correlation, rows: Rows, features: Tensor, tangents: Tensor) -> None:
        self._rho, self._rows, self._features, self._tangents = rho, rows, features, tangents
        self._places = (rows.of_runs(features.mT) * tangents).sum(dim=-2, keepdim=True)

    def across(self, features: Tensor, correlations: Tensor) -> Tensor:
        features = features[..., : self._features.shape[-1]]  # Those of any categories come last.
        s = _distances(features, self._features)
        falls = correlations * self._rho.slope(s) / self._rho.polynomial(s)
        return self._rows.of_runs(falls) * self._gaps(features)

    def among(self, correlations: Tensor) -> Tensor:
        rows, s = self._rows, _distances(self._features, self._features)
        decay = correlations / self._rho.polynomial(s)
        gaps = rows.of_runs(self._gaps(self._features).mT)
        alongside = rows.of_pairs(decay * self._rho.slope(s)) * (self._tangents.mT @ self._tangents)
        return alongside + rows.of_pairs(decay / 3) * (gaps * gaps.mT)

    def _gaps(self, features: Tensor) -> Tensor:
        """`… x q x M`, from each derivative's run, along its tangent."""
        return features @ self._tangents - self._places


def _stretched(warped: Tensor, rates: Tensor) -> Tensor:
    """About the middle of the cube, where the matrix product of `_distances` loses the fewest digits."""
    return (warped - 0.5) * rates


def _distances(a: Tensor, b: Tensor) -> Tensor:
    """By a matrix product. Its rounding is harmless here, since ρ is smooth in the squared distance."""
    own, other = (a * a).sum(dim=-1, keepdim=True), (b * b).sum(dim=-1).unsqueeze(-2)
    squares = ((-2.0 * a) @ b.mT).add_(own).add_(other).clamp_min_(1e-30)
    return squares * squares.rsqrt()  # It is quicker than `sqrt`.


def _without_diagonal(matrices: Tensor) -> Tensor:
    matrices.diagonal(dim1=-2, dim2=-1).zero_()
    return matrices
