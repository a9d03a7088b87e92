"""Fits the kernels that `kernel="auto"` blends, each from where the family's table says."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from vigf_torch.models.batching import Task, together
from vigf_torch.models.family import FAMILY, NUMBERS
from vigf_torch.models.fit import WARM_EVALUATIONS, Fit, best_by_evidence
from vigf_torch.models.kernels import AnovaKernel, FrontKernel, GrainyKernel
from vigf_torch.models.kernels.base import SWITCHED_OFF
from vigf_torch.models.noise import UNKNOWN, Noise
from vigf_torch.models.priors import alike
from vigf_torch.models.sample import Sample
from vigf_torch.models.solver import MIN_NUGGET
from vigf_torch.models.spec import Spec

# A kernel that builds on another is fitted once there are this many runs for each of its parameters.
RUNS_PER_PARAMETER = 2
# With this lengthscale and this logit of its rough share, the grainy kernel draws straight lines.
STRAIGHT_LENGTH, ALL_GRAIN = 3.0, 8.0


class Search:
    """The fits of the family to one sample. Each is made once, after the one that it starts from.

    Args:
        noise: That of the kernels without a prior.
        known: The fits that have been made already, by their places in the family.
    """

    def __init__(self, sample: Sample, spec: Spec, noise: Noise, known: Mapping[int, Fit]) -> None:
        self._sample = sample
        self._spec = spec
        self._noise = noise
        self._known = known
        self._tasks: dict[int, Task[Fit]] = {}

    async def fit(self, choice: int) -> Fit:
        if choice in self._known:
            return self._known[choice]
        if choice not in self._tasks:
            self._tasks[choice] = Task(self._fit(choice))
        return await self._tasks[choice]

    async def explore(self, names: Iterable[str]) -> dict[int, Fit]:
        """Fit those of these kernels that the runs can bear."""
        choices = [NUMBERS[name] for name in names]
        fits = await together(map(self._if_borne, choices))
        return {choice: fit for choice, fit in zip(choices, fits, strict=True) if fit}

    async def _if_borne(self, choice: int) -> Fit | None:
        """A kernel that builds on another needs runs for its parameters, and a front needs evidence."""
        parent = await self._parent(choice)
        if parent is None:
            return await self.fit(choice)
        kernel = self._new(choice).kernel
        parameters = kernel.in_use(kernel.theta(**parent.kernel.blocks(parent.theta))).sum()
        if self._sample.worth < RUNS_PER_PARAMETER * parameters:
            return None
        fit = await self.fit(choice)
        return None if isinstance(kernel, FrontKernel) and best_by_evidence([parent, fit]) is parent else fit

    async def _parent(self, choice: int) -> Fit | None:
        name = FAMILY[choice].parent
        return await self.fit(NUMBERS[name]) if name else None

    def _new(self, choice: int) -> Fit:
        template = self._spec.template(choice, self._sample.dim, self._sample.device)
        return Fit.of(template, self._sample, self._spec.negligible_gain, FAMILY[choice].prior)

    async def _fit(self, choice: int) -> Fit:
        new, parent = self._new(choice), await self._parent(choice)
        if parent and isinstance(new.kernel, FrontKernel):
            return await _with_front(new, parent)

        noise = (self._spec.noise or self._sample.first_noise(UNKNOWN)) if new.prior else self._noise
        starts = _starts(new, parent)
        if new.prior is not alike:  # That takes all inputs for alike, and so all values of a category too.
            starts = [new.placed(start) for start in starts]
        fit = await new.climbed(starts, noise)

        if isinstance(new.kernel, GrainyKernel) and noise.free and not self._sample.scatter:
            return await _or_straight_lines(fit)
        if isinstance(new.kernel, AnovaKernel) and new.prior:
            return await _screened(fit)
        return fit


def _starts(new: Fit, parent: Fit | None) -> list[np.ndarray]:
    """A kernel with a prior needs only one, with the cube's diagonal for its lengthscales."""
    kernel = new.kernel
    if new.prior:
        return [kernel.theta(raw_lengthscale=math.log(new.sample.dim) / 2, raw_grain=-3)]
    if parent is None:
        return new.starts()
    inherited = parent.kernel.blocks(parent.theta)
    lengths = inherited["raw_lengthscale"]
    if kernel.correlation != "rbf":
        return [kernel.theta(**inherited | {"raw_lengthscale": np.where(lengths < SWITCHED_OFF, 0, lengths)})]
    # RBF reaches as far as Matérn 5/2 with a shorter lengthscale. But the parent may have taken fine detail
    # for noise, so it also starts afresh.
    shorter = np.where(lengths < SWITCHED_OFF, lengths - 1, lengths)
    return [kernel.theta(**inherited | {"raw_lengthscale": shorter}), new.starts()[0]]


async def _with_front(new: Fit, radial: Fit) -> Fit:
    """The radial fit may have taken the front for noise, so its nugget is not inherited."""
    noise = new.sample.first_noise(UNKNOWN) if radial.noise.free else radial.noise
    starts = _front_starts(new, radial, await radial.slopes())
    best_start = await new.climbed(starts, noise, WARM_EVALUATIONS)
    front = await new.climbed([best_start.theta], best_start.noise)
    if best_by_evidence([radial, front]) is radial:
        return front
    # An ascent often overshoots, to a front so steep that it slips between the runs.
    gentler = [
        front.theta * (1 - new.kernel.theta(slant=cut, bend=cut, offset=cut, log_height=1))
        for cut in (0.5, 0.75)
    ]
    return await _least_risky(
        [front, *await together(new.climbed([start], front.noise) for start in gentler)]
    )


async def _least_risky(fits: Sequence[Fit]) -> Fit:
    return min(await together(fit.judged() for fit in fits), key=lambda fit: fit.risk)


async def _or_straight_lines(grainy: Fit) -> Fit:
    """The fit, or else the setting of its kernel that joins the runs with straight lines, if that risks less.

    No ascent finds it. The likelihood heeds only the close runs across a jump, and takes them for noise.
    """
    blocks = grainy.kernel.blocks(grainy.theta)
    lengths = blocks["raw_lengthscale"]
    lengths = lengths + max(0, math.log(STRAIGHT_LENGTH) - lengths.min())
    theta = grainy.kernel.theta(**blocks | {"raw_lengthscale": lengths, "raw_grain": ALL_GRAIN})
    straight = await grainy.moved(theta=theta, noise=Noise(MIN_NUGGET, free=True))
    return await _least_risky([grainy, straight])


async def _screened(fit: Fit) -> Fit:
    """Switch off as many of the weakest inputs as the evidence favours, and fit the rest again."""
    blocks = fit.kernel.blocks(fit.theta)
    # The logarithm of w / (1 + ℓ²).
    strength = -np.logaddexp(0, -blocks["raw_weight"]) - np.logaddexp(0, 2 * blocks["raw_lengthscale"])
    weakest_first = strength.argsort()
    thetas = [fit.kernel.switched_off(fit.theta, weakest_first[:count]) for count in range(1, len(strength))]
    best = best_by_evidence([fit, *await together(fit.moved(theta=theta) for theta in thetas)])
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
