"""One kernel's fit to a sample. What it awaits is computed for all waiting fits at once."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from vigf_torch.errors import InputError
from vigf_torch.models.ascent import Problem, minimise
from vigf_torch.models.batching import Batched, together
from vigf_torch.models.kernels import FrontKernel, NativeKernel
from vigf_torch.models.kernels.base import SWITCHED_OFF
from vigf_torch.models.likelihood import Batch, Candidate, Diagnostics, size_of
from vigf_torch.models.noise import EXACT, Noise
from vigf_torch.models.priors import Prior
from vigf_torch.models.risk import risk
from vigf_torch.models.sample import Sample
from vigf_torch.models.solver import MIN_NUGGET, NOT_DEFINITE
from vigf_torch.models.spec import Template
from vigf_torch.models.tensors import without_autograd

MAX_NUGGET = 100.0
# An ascent has two evaluations for each parameter, within these limits. Nineteen in twenty end by themselves
# before the first, and the rest would hold up a whole batch.
EVALUATIONS = (36, 100)
# Each ascent holds a square matrix over its parameters. A batch has at most this many of their entries.
MOST_CURVATURES = 2**23
# So many evaluations are enough for an ascent that begins near its end, or that only compares starts.
WARM_EVALUATIONS = 25


@dataclass(frozen=True, eq=False)
class Fit(Candidate):
    """A point on a likelihood, and the `loss` there. The template's kernel is never changed.

    Attributes:
        negligible: An ascent ends when it has all but stopped gaining this much log likelihood.
    """

    template: Template
    negligible: float
    loss: float = math.inf
    _diagnostics: list[Diagnostics] = field(default_factory=list, init=False)

    @classmethod
    def of(cls, template: Template, sample: Sample, negligible: float, prior: Prior | None = None) -> Self:
        """The kernel as it is, yet to climb."""
        return cls(sample, template.form, prior, template.theta, EXACT, 0.0, template, negligible)

    @property
    def kernel(self) -> Any:
        return self.template.kernel

    @cached_property
    def free(self) -> np.ndarray:
        """The entries of θ that may move."""
        movable = self.template.movable
        return movable & self.form.in_use(self.theta) if isinstance(self.form, NativeKernel) else movable

    async def judged(self) -> Self:
        """Itself, with its `diagnostics`."""
        if not self._diagnostics:
            self._diagnostics.append(await _diagnose(self))
        return self

    @property
    def diagnostics(self) -> Diagnostics:
        return self._diagnostics[0]

    async def slopes(self) -> np.ndarray:
        return await _slopes(self)

    @property
    def parameters(self) -> int:
        """How many were fitted."""
        return int(self.free.sum()) + (self.noise.free and self.noise.nugget > MIN_NUGGET)

    @property
    def optimism(self) -> float:
        """About how much errors at new points exceed those that p fitted parameters leave at n runs."""
        switched_off = (self.theta[: self.sample.dim] >= SWITCHED_OFF).sum()  # Each was a choice too.
        share = min(1, (self.parameters + switched_off) / (self.sample.worth * self.sample.information))
        # A prior leaves each about half as free, but none holds a front.
        is_held_back = self.prior and not isinstance(self.kernel, FrontKernel)
        return math.exp(share if is_held_back else 2 * share)

    @property
    def probe_variance(self) -> np.ndarray:
        """s² between the runs, scaled down by as much as the kernel overstates its own LOO errors.

        A few jumps can inflate σ̂², and with it s² everywhere.
        """
        found, shares = self.diagnostics, self.sample.design.shares
        borne_out = (shares @ found.loo_error**2) / (shares @ found.loo_variance)
        return min(1, borne_out) * found.probe_variance

    @cached_property
    def risk(self) -> float:
        """The error to expect at a new point."""
        errors, shares = self.diagnostics.loo_error, self.sample.design.shares
        return self.optimism * risk(errors, shares, np.sqrt(self.probe_variance))

    def starts(self) -> list[np.ndarray]:
        starts = {tuple(np.where(self.free, start, self.theta)) for start in self.form.starts()}
        return list(map(np.array, sorted(starts)))

    def placed(self, theta: np.ndarray) -> np.ndarray:
        """A start, with a guess at the places of the categories' values if it has none."""
        if (
            not (likeness := getattr(self.kernel, "likeness", None))
            or self.kernel.blocks(theta)["place"].any()
        ):
            return theta
        return theta + self.kernel.theta(place=likeness.guess(self.sample.points, self.sample.outputs[0]))

    @property
    def typical_error(self) -> float:
        """Of its LOO errors. A few large ones count for little in it."""
        return float(np.sqrt(abs(self.diagnostics.loo_error)).mean() ** 2)

    async def moved(self, **changes: Any) -> Self:
        """With another `theta` or `noise`, and the loss there."""
        return replace(moved := replace(self, **changes), loss=await _loss(moved))

    async def climbed(
        self, starts: Sequence[np.ndarray], noise: Noise, evaluations: int | None = None
    ) -> Self:
        """The best of the ascents from `starts`."""
        evaluations = evaluations or int(np.clip(2 * len(self.theta), *EVALUATIONS))
        ascents = (replace(self, theta=start, noise=noise).ascended(evaluations) for start in starts)
        best = min(await together(ascents), key=lambda fit: fit.loss)
        if not (self.prior and noise.free) or self.sample.scatter:
            return best
        # Where the likelihood is flat, a nugget stays where it began. Then none is better.
        exact = await best.moved(noise=Noise(MIN_NUGGET, free=True))
        return best_by_evidence([exact, best])

    async def ascended(self, evaluations: int) -> Self:
        """If rounding forbids even the start, the jitter grows tenfold until it does not."""
        fit = self
        while fit.jitter < 1e6:
            point, loss = await _ascent((fit, evaluations))
            if loss < math.inf:
                noise = Noise(math.exp(point[-1]), free=True) if fit.noise.free else fit.noise
                return replace(fit, theta=point[: len(fit.theta)], noise=noise, loss=loss)
            fit = replace(fit, jitter=10 * max(fit.jitter, fit.noise.nugget, MIN_NUGGET))
        raise InputError(NOT_DEFINITE)

    def problem(self, size: int, evaluations: int) -> Problem:
        start, moving, limits = self.point(size), np.zeros(size, bool), np.zeros((size, 2))
        moving[: len(self.theta)], moving[-1] = self.free, self.noise.free
        limits[: len(self.theta)], limits[-1] = self.form.limits(), np.log([MIN_NUGGET, MAX_NUGGET])
        low, high = np.where(moving, limits.T, start)
        return Problem(
            start, low, high, evaluations, self.negligible, self.sample.size * self.sample.information / 4
        )


AnyFit = TypeVar("AnyFit", bound=Fit)


def best_by_evidence(fits: Sequence[AnyFit]) -> AnyFit:
    """By Akaike's criterion: each parameter must gain 1 in log likelihood. A tie goes to the first."""
    return min(fits, key=lambda fit: fit.loss + fit.parameters)


def _by_formula(fits: Sequence[Fit]) -> list[int]:
    """An order in which those of one formula are adjacent."""
    places: dict[Any, int] = {}
    return sorted(range(len(fits)), key=lambda row: places.setdefault(fits[row].form.formula, len(places)))


def _batched(ask: Callable[[Batch], list[Any]]) -> Batched[Fit, Any]:
    def answer(fits: list[Fit]) -> list[Any]:
        order = _by_formula(fits)
        answers = ask(Batch([fits[row] for row in order]))
        return [answers[place] for place in np.argsort(order)]

    return Batched(answer, key=lambda fit: fit.sample.kind)


def _ascend(requests: list[tuple[Fit, int]]) -> list[tuple[np.ndarray, float]]:
    order = _by_formula([fit for fit, _ in requests])
    size, half = size_of(fits := [requests[row][0] for row in order]), len(fits) // 2
    if half and len(fits) * size**2 > MOST_CURVATURES:
        return _ascend(requests[:half]) + _ascend(requests[half:])
    problems = [fit.problem(size, evaluations) for fit, evaluations in (requests[row] for row in order)]
    sample = fits[0].sample
    needs_autograd = sample.derivatives or not all(isinstance(fit.form, NativeKernel) for fit in fits)
    with nullcontext() if needs_autograd else without_autograd(sample.device):
        points, losses = minimise(
            problems, lambda rows: Batch([fits[row] for row in rows], size), sample.device
        )
    return [(points[place], float(losses[place])) for place in np.argsort(order)]


_loss, _diagnose, _slopes = _batched(Batch.losses), _batched(Batch.diagnostics), _batched(Batch.slopes)
_ascent = Batched(_ascend, key=lambda request: request[0].sample.kind, slow=True)
