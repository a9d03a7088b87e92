"""From runs to a fitted kernel and nugget."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from vigf_torch.models.conditioned import Runs
from vigf_torch.models.kernels.base import SWITCHED_OFF
from vigf_torch.models.kernels.foreign import write_theta
from vigf_torch.models.likelihood import MAX_EVALUATIONS, Fit, Likelihood
from vigf_torch.models.noise import EXACT, UNKNOWN, Noise
from vigf_torch.models.solver import MIN_NUGGET, whiten
from vigf_torch.models.spec import Member, Spec

# The search over kernels and starts uses this many runs at most. Only its winner is fitted to them all.
SELECTION_RUNS = 400
WARM_EVALUATIONS = 25
# No test could detect a gain in log likelihood below the first. With many parameters, the last few tenths
# take half the time and buy no accuracy.
NEGLIGIBLE_GAIN, NEGLIGIBLE_IN_A_SEARCH = 0.05, 0.5
# The gain in log likelihood that shows noise. Without noise it arises by chance about once in a hundred.
NOISE_EVIDENCE = 3.0
# Smoothing may raise the typical LOO error by this factor, and still be believed.
TYPICAL_LOSS = 1.1
# A richer kernel is tried once there are this many runs for each of its parameters.
RUNS_PER_PARAMETER = 2
# A kernel whose log likelihood trails the best by this much a run is not worth building on.
HOPELESS = 0.75
# Inputs are screened when there are more than this. One is kept if it gains this much log likelihood.
FEW_INPUTS, INPUT_EVIDENCE = 8, 2.0
# With fewer runs, some input would seem to explain them all by chance.
LEAST_TO_SCREEN = 25
SCOUTING_EVALUATIONS = 15
Z_95 = 1.959964
# Errors at new points exceed what k parameters leave at n runs by about exp(OPTIMISM k / n).
OPTIMISM = 2.0
PROBES = 256
# Error bars are never narrowed by more than this factor.
NARROWEST = 0.3


def can_fit(runs: Runs) -> bool:
    """Whether the outputs say anything about the kernel."""
    n, p = runs.columns.shape
    return n > p and bool(runs.outputs.max() > runs.outputs.min())


@torch.inference_mode(False)  # Some kernels need autograd, wherever the user asks for a fit.
def select(runs: Runs, spec: Spec, conflicting: bool) -> Member:
    """The best of the spec's kernels. The runs are `conflicting` if repeats differ."""
    search = Search(Likelihood.of(runs, SELECTION_RUNS), spec, _negligible(spec))
    name, fit = search.best(spec.noise or (UNKNOWN if conflicting else EXACT if spec.as_published else None))
    member = _member(list(spec.kernels).index(name), fit, spec)
    return refine(runs, spec, member, conflicting) if len(runs.outputs) > SELECTION_RUNS else member


@torch.inference_mode(False)
def refine(runs: Runs, spec: Spec, member: Member, conflicting: bool) -> Member:
    """Move a kernel a few steps up the likelihood from where it is."""
    fit = Fit.of(member.kernel, Likelihood.of(runs), _negligible(spec))
    noise = Noise(member.nugget, free=spec.noise is None and (conflicting or member.nugget > MIN_NUGGET))
    return _member(member.choice, fit.climbed([fit.theta], noise, WARM_EVALUATIONS), spec)


class Search:
    """Fits a spec's kernels to one data set: from plain to rich, each started from the last."""

    def __init__(self, data: Likelihood, spec: Spec, negligible: float) -> None:
        self._data, self._spec, self._negligible = data, spec, negligible
        self._n, self._dim = data.n, data.pairs.dim
        self._fits: dict[str, Fit] = {}

    def unfitted(self, name: str) -> Fit:
        kernel = self._spec.new(list(self._spec.kernels).index(name), self._dim, self._data.outputs.device)
        return Fit.of(kernel, self._data, self._negligible)

    def best(self, noise: Noise | None) -> tuple[str, Fit]:
        """With no `noise` given, the outputs are taken as exact unless they show some."""
        # Noise is judged with Matérn 5/2, because RBF takes any roughness for it.
        name, fits = "plain" if self._spec.searches else next(iter(self._spec.kernels)), self._fits
        starts = (first := self.unfitted(name)).starts()
        first = (
            first.climbed(starts, noise) if noise else _with_noise(first.climbed(starts, EXACT), starts[-1:])
        )
        if not self._spec.searches:
            return name, first
        rich = self._spec.lengthscale is None
        plain = fits[name] = (
            _screened(first) if rich and self._dim > FEW_INPUTS and self._n >= LEAST_TO_SCREEN else first
        )
        if (
            self._fit("smooth", plain, [plain.theta, np.where(plain.free, starts[0], plain.theta)]).loss
            > plain.loss
        ):
            self._fit("rough", plain, [plain.theta])
        if rich:
            self._enrich(int(plain.free[: self._dim].sum()), may_be_noisy=noise is None)
        return min(fits.items(), key=lambda item: expected_error(item[1]))

    def _enrich(self, inputs: int, may_be_noisy: bool) -> None:
        fits, plain = self._fits, self._fits["plain"]
        if self._n < RUNS_PER_PARAMETER * 3 * inputs:
            return
        warped = self._fit("warped", plain, [np.r_[plain.theta, np.zeros(self._dim)]])
        warp = warped.kernel.blocks(warped.theta)["warp"]
        if self._promising(fits["smooth"], plain):
            self._fit("warped smooth", fits["smooth"], [np.r_[fits["smooth"].theta, warp]])
        radial = self._fit("radial", plain, [np.r_[np.where(plain.free[: self._dim], 0, SWITCHED_OFF), warp]])
        if self._n < RUNS_PER_PARAMETER * (4 * inputs + 2) or not self._promising(radial, *fits.values()):
            return
        scout = self._fit("front", radial, _front_starts(radial), SCOUTING_EVALUATIONS)
        front = self._fit("front", scout, [scout.theta])
        if front is min(fits.values(), key=lambda fit: fit.loss):
            # An ascent often overshoots, to a front so steep that it slips between the runs.
            smooth, coefficients = np.split(front.theta[:-1], [2 * self._dim])
            gentler = [self._fit("front", front, [np.r_[smooth, coefficients / by, 0]]) for by in (2, 4)]
            front = fits["front"] = min(front, *gentler, key=expected_error)
        if may_be_noisy and not front.noise.free and front is min(fits.values(), key=expected_error):
            fits["front"] = _with_noise(front)  # Noise that the misfit of the other kernels hid.

    def _fit(
        self, name: str, origin: Fit, starts: list[np.ndarray], evaluations: int = MAX_EVALUATIONS
    ) -> Fit:
        self._fits[name] = self.unfitted(name).climbed(starts, origin.noise, evaluations)
        return self._fits[name]

    def _promising(self, fit: Fit, *rivals: Fit) -> bool:
        return fit.loss < min(rival.loss for rival in rivals) + HOPELESS * self._n


def between(points: Tensor) -> Tensor:
    """Points on the lines that join the runs. Steps by irrational numbers spread them, and need no seed."""
    steps = torch.arange(PROBES, dtype=points.dtype, device=points.device)
    first, second, share = (steps * ratio % 1 for ratio in (1 / PROBES, 5**0.5 / 2 - 0.5, 2**0.5))
    start, end = (points[(len(points) * place).long()] for place in (first, second))
    return start.lerp(end, 0.1 + 0.4 * share[:, None])


def expected_error(fit: Fit) -> float:
    """A score by which to compare kernels: the LOO error, and the doubt between the runs.

    A kernel can bend itself to suit every run and be lost between them. LOO cannot see that, but s² does.
    """
    points, solution, (features, correlate) = fit.data.pairs.points, fit.solution, fit.form.at(fit.on_device)
    explained = whiten(solution.factor.lower, correlate(features(between(points)), features(points)))
    doubt = solution.variance * (1 - explained.square().sum(dim=-1)).clamp_min(0).mean()
    return math.sqrt(fit.loo_error() ** 2 + float(doubt)) * _optimism(fit)


def _optimism(fit: Fit) -> float:
    return math.exp(OPTIMISM * min(1, (int(fit.free.sum()) + fit.noise.free) / fit.data.n))


def _negligible(spec: Spec) -> float:
    return NEGLIGIBLE_IN_A_SEARCH if spec.searches else NEGLIGIBLE_GAIN


def _member(choice: int, fit: Fit, spec: Spec) -> Member:
    """After a search, σ̂² is scaled so that 95% of the LOO errors are well inside their intervals."""
    write_theta(fit.kernel, fit.on_device)
    if not spec.searches:
        return Member(choice, fit.kernel, fit.noise.nugget)
    error, variance = fit.solution.loo
    widening = max(NARROWEST, float((error.abs() / variance.sqrt()).quantile(0.95)) / Z_95)
    return Member(choice, fit.kernel, fit.noise.nugget, (widening * _optimism(fit)) ** 2)


def _with_noise(exact: Fit, more_starts: Sequence[np.ndarray] = ()) -> Fit:
    """The same kernel with a fitted nugget, if that explains the outputs clearly better."""
    # Noise can be only a part of the error that interpolation leaves.
    slight = float(exact.solution.loo.variance.median() / exact.solution.variance) / 10
    probes = [exact.climbed([exact.theta], Noise(slight, free=True))]
    probe = min(probes + [exact.climbed([start], UNKNOWN) for start in more_starts], key=lambda fit: fit.loss)
    if probe.loss > exact.loss - NOISE_EVIDENCE:
        return exact
    # The probe may only have found a better hill.
    exact = min(exact, exact.climbed([probe.theta], EXACT), key=lambda fit: fit.loss)
    # A jump or a cusp also raises the likelihood of noise, but smoothing then spoils the typical run.
    spoilt = probe.loo_error(power=0.5) > TYPICAL_LOSS * exact.loo_error(power=0.5)
    return exact if spoilt or probe.loss > exact.loss - NOISE_EVIDENCE else probe


def _screened(fit: Fit) -> Fit:
    """Switch off, weakest first, the inputs that the likelihood does not miss, and fit the rest again."""
    data, theta, loss, parts = fit.data, fit.theta, fit.loss, fit.kernel.blocks(fit.theta)
    strength = -np.logaddexp(0, -parts["raw_weight"]) - np.logaddexp(
        0, 2 * parts["raw_lengthscale"]
    )  # w / (1 + ℓ²)
    for column in strength.argsort()[:-1]:
        trial = np.where(np.arange(len(theta)) == column, SWITCHED_OFF, theta)
        without = float(
            data.solve(fit.form, torch.from_numpy(trial).to(data.outputs), fit.noise.nugget)[0].loss()
        )
        if without < loss + INPUT_EVIDENCE:
            theta, loss = trial, without
    return fit if theta is fit.theta else fit.climbed([theta], fit.noise)


def _front_starts(radial: Fit) -> list[np.ndarray]:
    """Fronts through where the emulator so far is steep: across its main slope, across its steepest, and
    along a contour of a quadratic fit."""
    data, (features, correlate) = radial.data, radial.form.at(radial.on_device)
    points, dim = data.pairs.points, data.pairs.dim
    with torch.enable_grad():
        x = points.clone().requires_grad_()
        mean = correlate(features(x), features(points)) @ radial.solution.weights
        (slopes,) = torch.autograd.grad(mean.sum(), x)
    steepness = slopes.square().sum(dim=-1) + 1e-300
    steepest, share = steepness.argmax(dim=0, keepdim=True), steepness / steepness.sum()
    on = radial.theta[:dim] < SWITCHED_OFF
    u = (points - 0.5) * torch.from_numpy(on).to(points)
    terms = torch.cat([u, u * u], dim=-1)
    centred = terms - terms.mean(dim=0)
    ridge = 1e-6 * torch.eye(2 * dim, dtype=u.dtype, device=u.device)
    quadratic = torch.linalg.solve(centred.T @ centred + ridge, centred.T @ data.outputs)
    normals = torch.cat([torch.linalg.eigh(slopes.T @ slopes).eigenvectors.T[-1:], slopes[steepest]])
    fronts = normalize(torch.cat([pad(normals, (0, dim)), quadratic[None]]), dim=-1)
    through = torch.cat([(share @ terms)[None], terms[steepest], (share @ terms)[None]])
    rows = torch.column_stack([fronts, -(fronts * through).sum(dim=-1)]).cpu().numpy()
    smoother = radial.theta + np.r_[0.5 * on, np.zeros(dim)]
    return [np.r_[smoother, row, -np.median(smoother[:dim][on])] for row in rows]
