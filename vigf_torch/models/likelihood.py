"""The profile likelihood of a kernel's parameters, and a fit that climbs it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.optimize import OptimizeResult, minimize
from threadpoolctl import ThreadpoolController
from torch import Tensor

from vigf_torch.models import geometry
from vigf_torch.models.kernels import FrontKernel, GrainyKernel, NativeKernel
from vigf_torch.models.kernels.base import SWITCHED_OFF
from vigf_torch.models.kernels.foreign import ForeignKernel, Form, form_of, read_theta
from vigf_torch.models.kernels.pairs import Pairs, Pullback
from vigf_torch.models.noise import EXACT, Noise, Scatter
from vigf_torch.models.penalties import Penalty, penalty_on
from vigf_torch.models.runs import Runs
from vigf_torch.models.solver import MIN_NUGGET, LeaveOneOut, Solution, factorise, whiten
from vigf_torch.space import Cube

MAX_NUGGET = 100.0
MAX_EVALUATIONS = 100
# A change in log likelihood that tells nothing.
FLAT = 0.1
# The factors on k / n in `Fit.optimism`. A penalty leaves each parameter about half as free.
OPTIMISM, OPTIMISM_IF_PENALISED = 2.0, 1.0
# A kernel's own doubt is never narrowed by more than this factor, however small its LOO errors are.
NARROWEST = 0.3
# The squared LOO errors belie a kernel's doubt when they are this many times smaller than it says.
BELIED = 3.0


class Likelihood:
    """The likelihood of one data set: `n x d` points in the unit cube, `n x p` trend columns, `n` outputs.

    Outputs that are `m x n` are the coordinates of an array, which share the kernel.
    """

    def __init__(
        self,
        points: Tensor,
        basis: Tensor,
        outputs: Tensor,
        scatter: Scatter | None = None,
        cube: Cube | None = None,
    ) -> None:
        self.pairs, self.basis, self.outputs = Pairs(points), basis, outputs
        self.n, self.scatter, self._cube = len(points), scatter, cube

    @classmethod
    def of(cls, runs: Runs, most: int | None = None) -> Self:
        """Sorted runs give the same rounding errors, and so the same fit, whatever order they came in."""
        order = (runs.outputs[0] if runs.pooled else runs.outputs).argsort()
        for column in runs.unit.T:
            order = order[column[order].argsort(stable=True)]
        if most is not None and len(order) > most:
            order = order[torch.arange(most, device=order.device) * len(order) // most]
        points, basis, outputs = runs.unit[order], runs.columns[order], runs.outputs[..., order]
        scatter = runs.scatter and Scatter(*(each[order].detach() for each in runs.scatter))
        return cls(points.detach(), basis.detach(), outputs.detach(), scatter, runs.cube)

    @cached_property
    def twins(self) -> Tensor | None:
        return geometry.twins(self.pairs.points, self._cube)

    @cached_property
    def shares(self) -> Tensor:
        return geometry.shares(self.pairs.points, self.twins, self._cube)

    @cached_property
    def probes(self) -> Tensor:
        return geometry.probes(self.pairs.points, self._cube)

    @cached_property
    def information(self) -> float:
        """For how many outputs an array's coordinates count, by how evenly they share its spread."""
        if self.outputs.ndim == 1:
            return 1.0
        spreads = self.outputs.std(dim=-1)
        return float(spreads.sum() ** 2 / spreads.square().sum())

    def first_noise(self, usual: Noise) -> Noise:
        """Where an ascent begins: at the noise that repeats have shown, or else at the `usual` one."""
        if not (self.scatter and (level := self.scatter.level)):
            return usual
        return Noise(level / (level + float(self.outputs.var(dim=-1).sum())), free=True)

    def solve(self, form: Form, theta: Tensor, nugget: float) -> tuple[Solution, Pullback]:
        (correlation, pullback), scatter = form.linearise(theta, self.pairs), self.scatter
        factor, within = (
            factorise(correlation, nugget, scatter and scatter.shape),
            scatter and scatter.within(nugget),
        )
        return Solution(
            factor, self.basis, self.outputs, within=within, pooled=self.outputs.ndim > 1
        ), pullback

    def evaluate(
        self, form: Form, theta: np.ndarray, nugget: float, restricted: bool = False
    ) -> tuple[float, np.ndarray]:
        """Minus the log likelihood, and its gradient in θ and then in the nugget's logarithm."""
        on_device = torch.from_numpy(theta).to(self.outputs.device)
        solution, pullback = self.solve(form, on_device, nugget)
        by_matrix = solution.loss_gradient(restricted)
        loss, by_theta = solution.loss(restricted), pullback(by_matrix)
        if isinstance(form, ForeignKernel):
            penalty, by_penalty = form.penalty(on_device)
            loss, by_theta = loss + penalty, by_theta + by_penalty
        by_noise = by_matrix.diagonal() @ self.scatter.shape if self.scatter else by_matrix.trace()
        by_noise = nugget * by_noise + solution.repeats_gradient(restricted)
        on_host = torch.cat([loss[None], by_theta, by_noise[None]]).detach().cpu().numpy()
        return self.information * float(on_host[0]), self.information * on_host[1:]


@dataclass(frozen=True)
class Fit:
    """A kernel's parameters θ for one data set. Those that need no gradient are held at their values.

    Attributes:
        negligible: An ascent ends when three steps together gain less log likelihood than this.
        penalty: If there is one, it is added to minus the restricted log likelihood.
    """

    data: Likelihood
    kernel: Kernel
    form: Form
    negligible: float
    penalty: Penalty | None
    theta: np.ndarray
    noise: Noise = EXACT
    loss: float = math.inf

    @classmethod
    def of(cls, kernel: Kernel, data: Likelihood, negligible: float, penalty: Penalty | None = None) -> Self:
        """The kernel as it is, yet to climb."""
        return cls(data, kernel, form_of(kernel), negligible, penalty, read_theta(kernel).cpu().numpy())

    @cached_property
    def free(self) -> np.ndarray:
        """The entries of θ that may move."""
        free = np.array([p.requires_grad for p in self.kernel.parameters() for _ in range(p.numel())], bool)
        return free & self.form.in_use(self.theta) if isinstance(self.form, NativeKernel) else free

    @cached_property
    def on_device(self) -> Tensor:
        return torch.from_numpy(self.theta).to(self.data.outputs.device)

    @cached_property
    def solution(self) -> Solution:
        return self.data.solve(self.form, self.on_device, self.noise.nugget)[0]

    @cached_property
    def held_out(self) -> LeaveOneOut:
        return self.solution.left_out_together(self.data.twins)

    @property
    def optimism(self) -> float:
        """About how much errors at new points exceed those that k fitted parameters leave at n runs."""
        switched_off = (self.theta[: self.data.pairs.dim] >= SWITCHED_OFF).sum()  # Each was a choice too.
        share = (self.free.sum() + switched_off + self.noise.free) / (self.data.n * self.data.information)
        is_held_back = self.penalty and not isinstance(self.kernel, FrontKernel)  # No prior holds a front.
        return math.exp((OPTIMISM_IF_PENALISED if is_held_back else OPTIMISM) * min(1, share))

    @cached_property
    def risk(self) -> float:
        """The error to expect at a new point, from the LOO errors and the doubt between the runs.

        A kernel can bend itself to suit every run and be lost between them. LOO cannot see that, but s² does.
        """
        points, (features, correlate) = self.data.pairs.points, self.form.at(self.on_device)
        explained = whiten(
            self.solution.factor.lower, correlate(features(self.data.probes), features(points))
        )
        doubt = self.solution.variance * (1 - explained.square().sum(dim=-1)).clamp_min(MIN_NUGGET).mean()
        error = self.data.shares @ self.held_out.error.square()
        variance = self.data.shares @ self.held_out.variance
        # A few jumps can inflate σ̂², and with it the doubt everywhere, which the errors then belie. The
        # grainy kernel suffers most, since it takes them for roughness between all runs.
        belief = (BELIED * error / variance).clamp(NARROWEST**2, 1) ** (
            1 + isinstance(self.kernel, GrainyKernel)
        )
        return math.sqrt(error + doubt * belief) * self.optimism

    def starts(self) -> list[np.ndarray]:
        return list(
            np.unique([np.where(self.free, start, self.theta) for start in self.form.starts()], axis=0)
        )

    def placed(self, theta: np.ndarray) -> np.ndarray:
        """A start, with a guess at the places of the categories' values if it has none."""
        if (
            not (likeness := getattr(self.kernel, "likeness", None))
            or self.kernel.blocks(theta)["place"].any()
        ):
            return theta
        return theta + self.kernel.theta(place=likeness.guess(self.data.pairs.points, self.data.outputs))

    def loo_error(self, power: float = 2) -> float:
        """The mean of the LOO errors' sizes to this power, as an error again."""
        return float(self.solution.loo.error.abs().pow(power).mean()) ** (1 / power)

    def climbed(self, starts: Sequence[np.ndarray], noise: Noise, evaluations: int = MAX_EVALUATIONS) -> Self:
        """The best of the ascents from `starts`."""
        ascents = (replace(self, theta=start, noise=noise).ascended(evaluations) for start in starts)
        best = min(ascents, key=lambda fit: fit.loss)
        if not (self.penalty and noise.free) or self.data.scatter:
            return best
        # Where the likelihood is flat, a nugget stays where it began. Then none is better.
        exact = replace(best, noise=Noise(MIN_NUGGET, free=True))
        loss = exact.objective(exact.theta, MIN_NUGGET)[0]
        return replace(exact, loss=loss) if loss < best.loss + FLAT else best

    def objective(self, theta: np.ndarray, nugget: float) -> tuple[float, np.ndarray]:
        """What an ascent minimises, and its gradient."""
        loss, gradient = self.data.evaluate(self.form, theta, nugget, restricted=self.penalty is not None)
        value, by_penalty = self._penalty(theta, nugget) if self._penalty else (0.0, 0.0)
        return loss + value, gradient + by_penalty

    @cached_property
    def _penalty(self) -> Callable[[np.ndarray, float], tuple[float, np.ndarray]] | None:
        is_held = self.penalty or getattr(self.kernel, "likeness", None)
        return penalty_on(self.kernel, self.penalty, self.data.n) if is_held else None

    def ascended(self, evaluations: int) -> Self:
        moving, n = np.append(self.free, self.noise.free), self.data.n * self.data.information
        limits = np.vstack([self.form.limits(), np.log([MIN_NUGGET, MAX_NUGGET])])[moving]
        point = np.append(self.theta, math.log(max(self.noise.nugget, MIN_NUGGET)))
        best, history = replace(self, loss=math.inf), []

        def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            point[moving] = values
            noise = Noise(math.exp(point[-1]), free=True) if self.noise.free else self.noise
            loss, gradient = self.objective(point[:-1], noise.nugget)
            if loss < best.loss:
                best = replace(self, theta=point[:-1].copy(), noise=noise, loss=loss)
            return loss / n, gradient[moving] / n  # The first step of L-BFGS-B is the gradient itself.

        def stop_when_level(intermediate_result: OptimizeResult) -> None:
            history.append(best.loss)
            if len(history) > 3 and history[-4] - history[-1] < self.negligible:
                raise StopIteration

        if not moving.any():
            objective(point[moving])
            return best
        # SciPy's BLAS threads would spin on these tiny vectors, and starve torch's.
        with _thread_pools().limit(limits=1, user_api="blas"):
            start, options = point[moving].clip(*limits.T), {"maxfun": evaluations, "maxls": 5, "maxcor": 20}
            minimize(
                objective,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=limits,
                callback=stop_when_level,
                options=options,
            )
        return best


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
