"""Fits the kernels that `kernel="auto"` blends: from plain to rich, each started from a plainer one."""

import math

import numpy as np
import torch
from torch.nn.functional import normalize, pad

from vigf_torch.models.kernels import FrontKernel, NativeKernel
from vigf_torch.models.kernels.base import SWITCHED_OFF
from vigf_torch.models.likelihood import Fit, Likelihood
from vigf_torch.models.noise import Noise
from vigf_torch.models.penalties import PENALTIES
from vigf_torch.models.spec import Spec

# With many parameters, the last few tenths of log likelihood take half the time and buy no accuracy.
NEGLIGIBLE_GAIN = 0.5
# A richer kernel is tried once there are this many runs for each of its parameters.
RUNS_PER_PARAMETER = 2
# A kernel whose log likelihood trails another's by this much a run is not worth building on.
HOPELESS = 0.75
# A nugget below this share of the typical LOO variance changes nothing, so the exact front will do.
SLIGHT_NOISE = 0.1
# Inputs are screened when there are more than this. One is kept if it gains this much log likelihood.
FEW_INPUTS, INPUT_EVIDENCE = 8, 2.0
# With fewer runs, some input would seem to explain them all by chance.
LEAST_TO_SCREEN = 25
SCOUTING_EVALUATIONS = 15
# Where a penalised fit begins.
SOME_NOISE = Noise(1e-3, free=True)
# These take all values of a category for equally alike, which is wise when each has few runs.
UNPLACED = ("pooled",)


class Search:
    """The fits of the family to one data set. Each is made once, after those that it starts from.

    Args:
        noise: That of the kernels without a penalty.
    """

    def __init__(self, data: Likelihood, spec: Spec, noise: Noise) -> None:
        self._data, self._spec, self._noise, self._dim = data, spec, noise, data.pairs.dim
        self._fits: dict[str, Fit] = {}

    def __getitem__(self, name: str) -> Fit:
        if name not in self._fits:
            self._fits[name] = self._fit(name)
        return self._fits[name]

    def explore(self) -> dict[str, Fit]:
        """Fit all kernels that have a chance."""
        if self._spec.lengthscale is not None:  # It has one meaning only where the inputs are not warped.
            return {name: self[name] for name in ("plain", "smooth", "rough")}
        n, inputs = self._data.n, int(self["plain"].free[: self._dim].sum())
        names = ["sparse", "pooled", "grainy", "additive", "noisy smooth", "plain", "smooth"]
        if self["smooth"].loss > self["plain"].loss:
            names += ["rough"]
        if n >= RUNS_PER_PARAMETER * 3 * inputs:
            names += ["warped", "radial", *["warped smooth"] * self._rivals("smooth", "plain")]
        exact = set(names) - set(PENALTIES)
        if is_array := self._data.outputs.ndim > 1:
            names += ["product"]
        elif n >= RUNS_PER_PARAMETER * (4 * inputs + 2) and self._rivals("radial", *exact):
            names += ["front"] * _pays(self["front"], self["radial"])
        if n >= RUNS_PER_PARAMETER * (4 * self._dim + 3) and (is_array or _is_noisy(self["sparse"])):
            names += ["noisy front"] * _pays(self["noisy front"], self["sparse"])
        return {name: self[name] for name in names}

    def _fit(self, name: str) -> Fit:
        kernel = self._spec.new(list(self._spec.kernels).index(name), self._dim, self._data.outputs.device)
        new = Fit.of(kernel, self._data, NEGLIGIBLE_GAIN, PENALTIES.get(name))
        if isinstance(kernel, FrontKernel):
            return _with_front(new, self["sparse" if new.penalty else "radial"])
        noise = (self._spec.noise or self._data.first_noise(SOME_NOISE)) if new.penalty else self._noise
        starts = self._starts(name, new)
        fit = new.climbed(starts if name in UNPLACED else list(map(new.placed, starts)), noise)
        many = self._dim > FEW_INPUTS and self._data.n >= LEAST_TO_SCREEN and self._spec.lengthscale is None
        return _screened(fit) if many and name == "plain" else fit

    def _starts(self, name: str, new: Fit) -> list[np.ndarray]:
        theta, log_diagonal = new.kernel.theta, math.log(self._dim) / 2
        match name:
            case "plain":
                return new.starts()
            case "smooth":
                plain = self["plain"]
                return [plain.theta, np.where(plain.free, new.starts()[0], plain.theta)]
            case "rough" | "warped":
                return [theta(**self._blocks("plain"))]
            case "warped smooth":
                return [theta(**self._blocks("smooth"), warp=self._blocks("warped")["warp"])]
            case "radial":
                lengths = np.where(self["plain"].free[: self._dim], 0, SWITCHED_OFF)
                return [theta(raw_lengthscale=lengths, warp=self._blocks("warped")["warp"])]
            case "noisy smooth":  # RBF reaches as far as Matérn 5/2 with a shorter lengthscale.
                return [self["additive"].theta - theta(raw_lengthscale=1)]
            case "additive":
                return [theta(raw_lengthscale=log_diagonal - 0.5)]
            case _:
                return [theta(raw_lengthscale=log_diagonal, raw_grain=-3)]

    def _blocks(self, name: str) -> dict[str, np.ndarray]:
        return self[name].kernel.blocks(self[name].theta)

    def _rivals(self, name: str, *others: str) -> bool:
        return bool(self[name].loss < min(self[other].loss for other in others) + HOPELESS * self._data.n)


def _is_noisy(fit: Fit) -> bool:
    return bool(fit.noise.nugget * fit.solution.variance > SLIGHT_NOISE * fit.held_out.variance.median())


def _pays(richer: Fit, plainer: Fit) -> bool:
    """Whether it gains more log likelihood than the parameters that it adds, as in Akaike's criterion."""
    return bool(plainer.loss - richer.loss > richer.free.sum() - plainer.free.sum())


def _with_front(new: Fit, radial: Fit) -> Fit:
    scout = new.climbed(_front_starts(new.kernel, radial), radial.noise, SCOUTING_EVALUATIONS)
    front = new.climbed([scout.theta], scout.noise)
    if not _pays(front, radial):
        return front
    # An ascent often overshoots, to a front so steep that it slips between the runs.
    starts = (
        front.theta * (1 + new.kernel.theta(slant=cut, bend=cut, offset=cut, log_height=-1))
        for cut in (-0.5, -0.75)
    )
    gentler = [new.climbed([start], front.noise) for start in starts]
    return min(front, *gentler, key=lambda fit: fit.risk)


def _screened(fit: Fit) -> Fit:
    """Switch off, weakest first, the inputs that the likelihood does not miss, and fit the rest again."""
    data, theta, loss, parts = fit.data, fit.theta, fit.loss, fit.kernel.blocks(fit.theta)
    # The logarithm of w / (1 + ℓ²).
    strength = -np.logaddexp(0, -parts["raw_weight"]) - np.logaddexp(0, 2 * parts["raw_lengthscale"])
    for column in strength.argsort()[:-1]:
        trial = np.where(np.arange(len(theta)) == column, SWITCHED_OFF, theta)
        without = data.information * float(
            data.solve(fit.form, torch.from_numpy(trial).to(data.outputs), fit.noise.nugget)[0].loss()
        )
        if without < loss + INPUT_EVIDENCE:
            theta, loss = trial, without
    return fit if theta is fit.theta else fit.climbed([theta], fit.noise)


def _front_starts(front: NativeKernel, radial: Fit) -> list[np.ndarray]:
    """Fronts through where the emulator so far is steep: across its main slope, across its steepest, and
    along a contour of a quadratic fit."""
    data, (features, correlate) = radial.data, radial.form.at(radial.on_device)
    points, dim = data.pairs.points, data.pairs.dim
    with torch.enable_grad():
        x = points.clone().requires_grad_()
        mean = correlate(features(x), features(points)) @ radial.solution.weights
        (slopes,) = torch.autograd.grad(mean[:, 0].sum(), x)  # Of an array, its first component.
    steepness = slopes.square().sum(dim=-1) + 1e-300
    steepest, share = steepness.argmax(dim=0, keepdim=True), steepness / steepness.sum()
    on = radial.theta[:dim] < SWITCHED_OFF
    u = ((front.likeness.blanked(points) if front.likeness else points) - 0.5) * torch.from_numpy(on).to(
        points
    )
    terms = torch.cat([u, u * u], dim=-1)
    centred = terms - terms.mean(dim=0)
    ridge = 1e-6 * torch.eye(2 * dim, dtype=u.dtype, device=u.device)
    quadratic = torch.linalg.solve(
        centred.T @ centred + ridge, centred.T @ data.outputs.reshape(-1, data.n)[0]
    )
    normals = torch.cat([torch.linalg.eigh(slopes.T @ slopes).eigenvectors.T[-1:], slopes[steepest]])
    fronts = normalize(torch.cat([pad(normals, (0, dim)), quadratic[None]]), dim=-1)
    through = torch.cat([(share @ terms)[None], terms[steepest], (share @ terms)[None]])
    rows = torch.column_stack([fronts, -(fronts * through).sum(dim=-1)]).cpu().numpy()
    smooth = radial.kernel.blocks(radial.theta + radial.kernel.theta(raw_lengthscale=0.5 * on))
    height = -np.median(smooth["raw_lengthscale"][on])
    return [
        front.theta(**smooth, slant=row[:dim], bend=row[dim:-1], offset=row[-1], log_height=height)
        for row in rows
    ]
