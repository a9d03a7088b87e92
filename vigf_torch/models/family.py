"""The search that `kernel="auto"` makes: from plain kernels to richer ones, each started from the last."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch.nn.functional import normalize, pad

from vigf_torch.models.honesty import expected_error
from vigf_torch.models.kernels import SWITCHED_OFF, AnovaKernel, NativeKernel
from vigf_torch.models.likelihood import MAX_EVALUATIONS
from vigf_torch.models.radial import FrontKernel, RadialKernel
from vigf_torch.models.selection import Candidate, Fit, first_fit, with_noise

# Stored models hold a kernel's place in this list, so new ones go at the end.
FAMILY: list[Callable[[int], NativeKernel]] = [
    partial(AnovaKernel, "matern32"),
    partial(AnovaKernel, "matern52"),
    partial(AnovaKernel, "rbf"),
    partial(AnovaKernel, "matern52", warped=True),
    partial(AnovaKernel, "rbf", warped=True),
    RadialKernel,
    FrontKernel,
]
ROUGH, PLAIN, SMOOTH, WARPED, WARPED_SMOOTH, RADIAL, FRONT = range(len(FAMILY))

# A richer kernel is tried once there are this many runs for each of its parameters.
RUNS_PER_PARAMETER = 2
# A kernel whose log likelihood trails the best by this much a run is not worth building on.
HOPELESS = 0.75
# Inputs are screened when there are more than this. One is kept if it gains this much log likelihood.
FEW_INPUTS, INPUT_EVIDENCE = 8, 2.0
# With fewer runs, some input would seem to explain them all by chance.
LEAST_TO_SCREEN = 25
SCOUTING_EVALUATIONS = 15


class Search:
    """Fits the family to one data set.

    Args:
        candidate: Makes the candidate of a place in `FAMILY`.
        nugget: A nugget to hold fixed, or None.
    """

    def __init__(
        self, candidate: Callable[[int], Candidate], nugget: float | None, conflicting: bool
    ) -> None:
        self._candidate, self._nugget = candidate, nugget
        # Noise is judged with Matérn 5/2, because RBF takes any roughness for it.
        plain = first_fit(candidate(PLAIN), nugget, conflicting)
        self._n, self._dim = plain.candidate.data.n, plain.candidate.data.pairs.dim
        self.fits = {PLAIN: plain}

    def best(self, plain_only: bool) -> tuple[int, Fit]:
        fits = self.fits
        if self._dim > FEW_INPUTS and self._n >= LEAST_TO_SCREEN and not plain_only:
            fits[PLAIN] = _screened(fits[PLAIN])
        plain = fits[PLAIN]
        cold = np.where(plain.candidate.free(plain.theta), plain.candidate.starts()[0], plain.theta)
        self._fit(SMOOTH, plain, [plain.theta, cold])
        if fits[SMOOTH].loss > plain.loss:
            self._fit(ROUGH, plain, [plain.theta])
        if not plain_only:
            self._enrich(int(plain.candidate.free(plain.theta)[: self._dim].sum()))
        return min(fits.items(), key=lambda item: expected_error(item[1]))

    def _enrich(self, inputs: int) -> None:
        fits, straight = self.fits, np.zeros(self._dim)
        if self._n < RUNS_PER_PARAMETER * 3 * inputs:
            return
        self._fit(WARPED, fits[PLAIN], [np.r_[fits[PLAIN].theta, straight]])
        warp = fits[WARPED].theta[-self._dim :]
        if self._promising(fits[SMOOTH], fits[PLAIN]):
            self._fit(WARPED_SMOOTH, fits[SMOOTH], [np.r_[fits[SMOOTH].theta, warp]])
        lengthscales = np.where(fits[PLAIN].theta[: self._dim] < SWITCHED_OFF, 0, SWITCHED_OFF)
        self._fit(RADIAL, fits[PLAIN], [np.r_[lengthscales, warp]])
        if self._n >= RUNS_PER_PARAMETER * (4 * inputs + 2) and self._promising(fits[RADIAL], *fits.values()):
            self._front()

    def _front(self) -> None:
        fits = self.fits
        scout = self._fit(FRONT, fits[RADIAL], _front_starts(fits[RADIAL]), SCOUTING_EVALUATIONS)
        front = self._fit(FRONT, scout, [scout.theta])
        if front is min(fits.values(), key=lambda fit: fit.loss):
            # An ascent often overshoots, to a front so steep that it slips between the runs.
            smooth, coefficients = np.split(front.theta[:-1], [2 * self._dim])
            gentler = [self._fit(FRONT, front, [np.r_[smooth, coefficients / by, 0]]) for by in (2, 4)]
            front = fits[FRONT] = min(front, *gentler, key=expected_error)
        if self._nugget is None and not front.noisy and front is min(fits.values(), key=expected_error):
            fits[FRONT] = with_noise(front)  # Noise that the misfit of the other kernels hid.

    def _fit(
        self, place: int, origin: Fit, starts: list[np.ndarray], evaluations: int = MAX_EVALUATIONS
    ) -> Fit:
        self.fits[place] = self._candidate(place).fit(starts, origin.nugget, origin.noisy, evaluations)
        return self.fits[place]

    def _promising(self, fit: Fit, *rivals: Fit) -> bool:
        return fit.loss < min(rival.loss for rival in rivals) + HOPELESS * self._n


def _screened(fit: Fit) -> Fit:
    """Switch off, weakest first, the inputs that the likelihood does not miss, and fit the rest again."""
    candidate, theta, loss = fit.candidate, fit.theta, fit.loss
    data, form, dim = candidate.data, candidate.form, candidate.data.pairs.dim
    strength = -np.logaddexp(0, -theta[dim:]) - np.logaddexp(0, 2 * theta[:dim])  # log w / (1 + ℓ²)
    for column in strength.argsort()[:-1]:
        trial = np.where(np.arange(len(theta)) == column, SWITCHED_OFF, theta)
        without = float(data.solve(form, torch.from_numpy(trial).to(data.outputs), fit.nugget)[0].loss())
        if without < loss + INPUT_EVIDENCE:
            theta, loss = trial, without
    return fit if theta is fit.theta else candidate.fit([theta], fit.nugget, fit.noisy)


def _front_starts(radial: Fit) -> list[np.ndarray]:
    """Fronts through where the emulator so far is steep: across its main slope, across its steepest, and
    along a contour of a quadratic fit."""
    data, (features, correlate) = radial.candidate.data, radial.candidate.form.at(radial.on_device)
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
