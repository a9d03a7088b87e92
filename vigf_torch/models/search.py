"""Fits the kernels that `kernel="auto"` blends: from plain to rich, each started from a plainer one."""

import math

import numpy as np

from vigf_torch.models.batching import Task, together
from vigf_torch.models.family import FAMILY, NUMBERS
from vigf_torch.models.fit import Fit
from vigf_torch.models.kernels import FrontKernel
from vigf_torch.models.kernels.base import SWITCHED_OFF
from vigf_torch.models.noise import Noise
from vigf_torch.models.sample import Sample
from vigf_torch.models.solver import MIN_NUGGET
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
# With this lengthscale and this logit of its rough share, the grainy kernel draws straight lines.
STRAIGHT_LENGTH, ALL_GRAIN = 3.0, 8.0


class Search:
    """The fits of the family to one data set. Each is made once, after those that it starts from.

    Args:
        noise: That of the kernels without a prior.
    """

    def __init__(self, data: Sample, spec: Spec, noise: Noise) -> None:
        self._data, self._spec, self._noise, self._dim = data, spec, noise, data.dim
        self._tasks: dict[str, Task[Fit]] = {}

    async def fit(self, name: str) -> Fit:
        if name not in self._tasks:
            self._tasks[name] = Task(self._fit(name))
        return await self._tasks[name]

    async def fits(self, *names: str) -> dict[str, Fit]:
        return dict(zip(names, await together(map(self.fit, names)), strict=True))

    async def explore(self) -> dict[str, Fit]:
        """Fit all kernels that have a chance."""
        if self._spec.lengthscale is not None:  # It has one meaning only where the inputs are not warped.
            return await self.fits("plain", "smooth", "rough")
        names = ["sparse", "pooled", "grainy", "additive", "noisy smooth", *["product"] * self._is_array]
        found = await together([self.fits(*names), self._exact(), self._noisy_front()])
        return {name: fit for fits in found for name, fit in fits.items()}

    @property
    def _is_array(self) -> bool:
        return len(self._data.outputs) > 1

    async def _exact(self) -> dict[str, Fit]:
        """The kernels that pass through the runs."""
        n, inputs = self._data.n, int((await self.fit("plain")).free[: self._dim].sum())
        may_warp = n >= RUNS_PER_PARAMETER * 3 * inputs
        fits = await self.fits("plain", "smooth", *["warped"] * may_warp)
        names = ["rough"] * (fits["smooth"].loss > fits["plain"].loss)
        if may_warp:
            names += ["radial", *["warped smooth"] * self._rivals(fits["smooth"], fits["plain"])]
        fits |= await self.fits(*names)
        has_the_runs = n >= RUNS_PER_PARAMETER * (4 * inputs + 2) and not self._is_array
        if has_the_runs and self._rivals(fits["radial"], *fits.values()):
            return fits | await self._if_it_pays("front", fits["radial"])
        return fits

    async def _noisy_front(self) -> dict[str, Fit]:
        if self._data.n < RUNS_PER_PARAMETER * (4 * self._dim + 3):
            return {}
        sparse = await self.fit("sparse")
        is_wanted = self._is_array or _is_noisy(await sparse.judged())
        return await self._if_it_pays("noisy front", sparse) if is_wanted else {}

    async def _if_it_pays(self, name: str, plainer: Fit) -> dict[str, Fit]:
        return {name: fit} if _pays(fit := await self.fit(name), plainer) else {}

    async def _fit(self, name: str) -> Fit:
        template = self._spec.template(NUMBERS[name], self._dim, self._data.device)
        new = Fit.of(template, self._data, NEGLIGIBLE_GAIN, FAMILY[NUMBERS[name]].prior)
        if isinstance(new.kernel, FrontKernel):
            return await _with_front(new, await self.fit("sparse" if new.prior else "radial"))
        noise = (self._spec.noise or self._data.first_noise(SOME_NOISE)) if new.prior else self._noise
        starts = await self._starts(name, new)
        fit = await new.climbed(starts if name in UNPLACED else list(map(new.placed, starts)), noise)
        if name == "grainy" and noise.free and not self._data.scatter:
            return await _or_straight_lines(fit)
        many = self._dim > FEW_INPUTS and self._data.n >= LEAST_TO_SCREEN and self._spec.lengthscale is None
        return await _screened(fit) if many and name == "plain" else fit

    async def _starts(self, name: str, new: Fit) -> list[np.ndarray]:
        theta, log_diagonal = new.kernel.theta, math.log(self._dim) / 2
        match name:
            case "plain":
                return new.starts()
            case "smooth":
                plain = await self.fit("plain")
                return [plain.theta, np.where(plain.free, new.starts()[0], plain.theta)]
            case "rough" | "warped":
                return [theta(**_blocks(await self.fit("plain")))]
            case "warped smooth":
                smooth, warped = map(_blocks, (await self.fits("smooth", "warped")).values())
                return [theta(**smooth, warp=warped["warp"])]
            case "radial":
                warped = _blocks(await self.fit("warped"))
                lengths = np.where(warped["raw_lengthscale"] < SWITCHED_OFF, 0, SWITCHED_OFF)
                return [theta(raw_lengthscale=lengths, warp=warped["warp"])]
            case "noisy smooth":  # RBF reaches as far as Matérn 5/2 with a shorter lengthscale.
                return [(await self.fit("additive")).theta - theta(raw_lengthscale=1)]
            case "additive":
                return [theta(raw_lengthscale=log_diagonal - 0.5)]
            case _:
                return [theta(raw_lengthscale=log_diagonal, raw_grain=-3)]

    def _rivals(self, fit: Fit, *others: Fit) -> bool:
        return fit.loss < min(other.loss for other in others) + HOPELESS * self._data.n


def _blocks(fit: Fit) -> dict[str, np.ndarray]:
    return fit.kernel.blocks(fit.theta)


def _is_noisy(fit: Fit) -> bool:
    return bool(
        fit.noise.nugget * fit.diagnostics.process_variance
        > SLIGHT_NOISE * np.median(fit.diagnostics.loo_variance)
    )


def _pays(richer: Fit, plainer: Fit) -> bool:
    """Whether it gains more log likelihood than the parameters that it adds, as in Akaike's criterion."""
    return bool(plainer.loss - richer.loss > richer.free.sum() - plainer.free.sum())


async def _with_front(new: Fit, radial: Fit) -> Fit:
    scout = await new.climbed(
        _front_starts(new, radial, await radial.slopes()), radial.noise, SCOUTING_EVALUATIONS
    )
    front = await new.climbed([scout.theta], scout.noise)
    if not _pays(front, radial):
        return front
    # An ascent often overshoots, to a front so steep that it slips between the runs.
    starts = (
        front.theta * (1 + new.kernel.theta(slant=cut, bend=cut, offset=cut, log_height=-1))
        for cut in (-0.5, -0.75)
    )
    gentler = await together(new.climbed([start], front.noise) for start in starts)
    return min(await together(fit.judged() for fit in (front, *gentler)), key=lambda fit: fit.risk)


async def _or_straight_lines(grainy: Fit) -> Fit:
    """The fit, or else the setting of its kernel that joins the runs with straight lines, if that risks less.

    No ascent finds it. The likelihood heeds only the close runs across a jump, and takes them for noise.
    """
    lengths = grainy.kernel.blocks(grainy.theta)["raw_lengthscale"]
    lengths = lengths + max(0, math.log(STRAIGHT_LENGTH) - lengths.min())
    theta = grainy.kernel.theta(**_blocks(grainy) | {"raw_lengthscale": lengths, "raw_grain": ALL_GRAIN})
    straight = await grainy.moved(theta=theta, noise=Noise(MIN_NUGGET, free=True))
    return min(await together([grainy.judged(), straight.judged()]), key=lambda fit: fit.risk)


async def _screened(fit: Fit) -> Fit:
    """Switch off, weakest first, the inputs that the likelihood does not miss, and fit the rest again."""
    best, parts = fit, _blocks(fit)
    # The logarithm of w / (1 + ℓ²).
    strength = -np.logaddexp(0, -parts["raw_weight"]) - np.logaddexp(0, 2 * parts["raw_lengthscale"])
    for column in strength.argsort()[:-1]:
        without = await best.moved(
            theta=np.where(np.arange(len(fit.theta)) == column, SWITCHED_OFF, best.theta)
        )
        if without.loss < best.loss + INPUT_EVIDENCE:
            best = without
    return fit if best is fit else await fit.climbed([best.theta], fit.noise)


def _front_starts(new: Fit, radial: Fit, slopes: np.ndarray) -> list[np.ndarray]:
    """Fronts through where the emulator so far is steep: across its main slope, across its steepest, and
    along a contour of a quadratic fit. Of an array, only the first component is looked at."""
    front, data, dim = new.kernel, radial.sample, radial.sample.dim
    steepness = np.square(slopes).sum(axis=1) + 1e-300
    steepest, share = steepness.argmax(), steepness / steepness.sum()
    on = radial.theta[:dim] < SWITCHED_OFF
    u = (data.points - 0.5) * (on & ~np.isin(range(dim), front.likeness.columns if front.likeness else ()))
    terms = np.column_stack([u, u * u])
    centred = terms - terms.mean(axis=0)
    quadratic = np.linalg.solve(centred.T @ centred + 1e-6 * np.eye(2 * dim), centred.T @ data.outputs[0])
    normals = [np.linalg.eigh(slopes.T @ slopes)[1][:, -1], slopes[steepest]]
    fronts = np.vstack([np.pad(normals, [(0, 0), (0, dim)]), quadratic])
    fronts /= np.linalg.norm(fronts, axis=1, keepdims=True).clip(1e-12)
    offsets = -(fronts * [share @ terms, terms[steepest], share @ terms]).sum(axis=1)
    smooth = radial.kernel.blocks(radial.theta + radial.kernel.theta(raw_lengthscale=0.5 * on))
    height = -np.median(smooth["raw_lengthscale"][on])
    return [
        front.theta(**smooth, slant=row[:dim], bend=row[dim:], offset=offset, log_height=height)
        for row, offset in zip(fronts, offsets, strict=True)
    ]
