"""The profile likelihood of a kernel's parameters, with its gradient, and its maximisation."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import OptimizeResult, minimize
from threadpoolctl import ThreadpoolController
from torch import Tensor

from vigf_torch.models.pairs import Pairs, Pullback
from vigf_torch.models.parameters import ForeignKernel, Form
from vigf_torch.models.solver import MIN_NUGGET, Solution, factorise

MAX_NUGGET = 100.0
# An ascent ends when three steps together gain less log likelihood than this, which no test could detect.
NEGLIGIBLE_GAIN = 0.05
MAX_EVALUATIONS = 100


class Estimate(NamedTuple):
    theta: np.ndarray
    nugget: float
    loss: float


class Likelihood:
    """The likelihood of one data set: `n x d` points in the unit cube, `n x p` trend columns, `n` outputs."""

    def __init__(self, points: Tensor, basis: Tensor, outputs: Tensor) -> None:
        self.pairs, self.basis, self.outputs = Pairs(points), basis, outputs
        self.n = len(outputs)

    def solve(self, form: Form, theta: Tensor, nugget: float) -> tuple[Solution, Pullback]:
        correlation, pullback = form.linearise(theta, self.pairs)
        return Solution(factorise(correlation, nugget), self.basis, self.outputs), pullback

    def evaluate(self, form: Form, theta: np.ndarray, nugget: float) -> tuple[float, np.ndarray]:
        """Minus the log likelihood, and its gradient in θ and then in the nugget's logarithm."""
        on_device = torch.from_numpy(theta).to(self.outputs.device)
        solution, pullback = self.solve(form, on_device, nugget)
        by_matrix = solution.loss_gradient()
        loss, by_theta = solution.loss(), pullback(by_matrix)
        if isinstance(form, ForeignKernel):
            penalty, by_penalty = form.penalty(on_device)
            loss, by_theta = loss + penalty, by_theta + by_penalty
        on_host = torch.cat([loss[None], by_theta, nugget * by_matrix.trace()[None]]).cpu().numpy()
        return float(on_host[0]), on_host[1:]

    def maximise(
        self,
        form: Form,
        theta: np.ndarray,
        nugget: float,
        *,
        free: np.ndarray,
        noisy: bool,
        evaluations: int = MAX_EVALUATIONS,
        negligible: float = NEGLIGIBLE_GAIN,
    ) -> Estimate:
        """Climb from θ by L-BFGS-B, in its `free` entries and, if the outputs are `noisy`, in the nugget."""
        moving = np.append(free, noisy)
        limits = np.vstack([form.limits(), np.log([MIN_NUGGET, MAX_NUGGET])])[moving]
        point = np.append(theta, math.log(max(nugget, MIN_NUGGET)))
        best = Estimate(theta, nugget, math.inf)
        history: list[float] = []

        def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            point[moving] = values
            trial = math.exp(point[-1]) if noisy else nugget
            loss, gradient = self.evaluate(form, point[:-1], trial)
            if loss < best.loss:
                best = Estimate(point[:-1].copy(), trial, loss)
            # Per run, because the first step of L-BFGS-B is the gradient itself.
            return loss / self.n, gradient[moving] / self.n

        def stop_when_level(intermediate_result: OptimizeResult) -> None:
            history.append(best.loss)
            if len(history) > 3 and history[-4] - history[-1] < negligible:
                raise StopIteration

        if not moving.any():
            objective(point[moving])
            return best
        # SciPy's BLAS threads would spin on these tiny vectors, and starve torch's.
        with _thread_pools().limit(limits=1, user_api="blas"):
            start = point[moving].clip(*limits.T)
            options = {"maxfun": evaluations, "maxls": 5, "maxcor": 20}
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
