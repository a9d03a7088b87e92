"""A quasi-Newton method within bounds, for a batch of problems. Each has its own step and its own end."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from vigf_torch.models.tensors import sent

# Maps `b x k` points to their `b x 1` losses, which may be infinite, and their gradients.
Objective = Callable[[Tensor], tuple[Tensor, Tensor]]

# No step moves a parameter further than this. They are logarithms, or act like them.
LONGEST_STEP = 2.0
# A step that fails is shortened by the first factor. After one that succeeds, the second takes that back.
SHORTER, LONGER = 0.4, 3.0
# Each earlier gain counts for this share of the one after it, when an ascent is judged to have levelled off.
MEMORY = 0.5
# Asking which problems have ended stalls a GPU, so there it is asked only after so many steps.
STEPS_UNASKED = 18
# The finished problems leave the batch when they are this share of it.
IDLE_SHARE = 0.15


class Problem(NamedTuple):
    """A loss to minimise, between `low` and `high`. Where they are equal, the parameter is held.

    Attributes:
        evaluations: The most that it may have.
        negligible: It ends when its recent gains, and the one that it foresees, are less than this together.
        stiffness: A guess at the loss's second derivative, which sets the first step.
    """

    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    evaluations: int
    negligible: float
    stiffness: float


class _State(NamedTuple):
    """A row for each problem. `reach` is the share of the Newton step to try, and `left` the evaluations."""

    x: Tensor
    loss: Tensor
    gradient: Tensor
    curvature: Tensor
    reach: Tensor
    recent: Tensor
    left: Tensor
    low: Tensor
    high: Tensor
    moving: Tensor
    negligible: Tensor


def minimise(
    problems: Sequence[Problem], objective_of: Callable[[np.ndarray], Objective], device: torch.device
) -> tuple[np.ndarray, np.ndarray]:
    """The best point and loss of each. `objective_of` gives the objective of some, by their places."""
    places = np.arange(len(problems))
    objective, found = objective_of(places), np.empty((len(problems), len(problems[0].start) + 2))
    state, steps = _begun(problems, objective, device), 0
    identity = torch.eye(state.x.shape[1], dtype=state.x.dtype, device=device)
    while True:
        state, step = _aimed(state, identity)
        steps += 1
        if device.type == "cpu" or steps % STEPS_UNASKED == 0:
            found[places] = torch.cat([state.x, state.loss, state.left], dim=1).cpu().numpy()
            going = found[places, -1] > 0
            if not going.any():
                return found[:, :-2], found[:, -2]
            if going.mean() <= 1 - IDLE_SHARE:
                places = places[going]
                rows = (state.left[:, 0] <= 0).byte().argsort(stable=True)[: len(places)]
                state, step = _State(*(each.index_select(0, rows) for each in state)), step[rows]
                objective = objective_of(places)
        state = _moved(state, step, *objective(state.x + step), rescale=steps == 1)


def _begun(problems: Sequence[Problem], objective: Objective, device: torch.device) -> _State:
    fields = [np.array(each, dtype=float).reshape(len(problems), -1) for each in zip(*problems, strict=True)]
    start, low, high, evaluations, negligible, stiffness = sent(fields, device)
    x, moving = start.clamp(low, high), (low < high).to(start)
    loss, gradient = objective(x)
    gradient = gradient * moving
    curvature = torch.diag_embed(gradient.norm(dim=1, keepdim=True).maximum(stiffness).expand_as(x))
    reach, left = (
        torch.ones_like(loss),
        (evaluations - 1) * (loss.isfinite() & moving.any(dim=1, keepdim=True)),
    )
    return _State(x, loss, gradient, curvature, reach, 2 * negligible, left, low, high, moving, negligible)


def _aimed(state: _State, identity: Tensor) -> tuple[_State, Tensor]:
    """The next step: Newton's, in the parameters that no bound holds. A problem with no hope ends."""
    x, gradient = state.x, state.gradient
    free = (x - gradient).clamp_(state.low, state.high) != x
    system = torch.where(free.unsqueeze(1) & free.unsqueeze(2), state.curvature, identity)
    step = torch.linalg.solve_ex(system, gradient * free)[0].nan_to_num_(0.0, 0.0, 0.0)
    step *= state.reach / (step.abs().amax(dim=1, keepdim=True) / LONGEST_STEP).clamp_min_(1.0)
    hope = state.recent.add(_dot(gradient, step), alpha=0.5)
    return state._replace(left=state.left * (hope >= state.negligible)), (x - step).clamp_(
        state.low, state.high
    ) - x


def _moved(state: _State, step: Tensor, loss: Tensor, gradient: Tensor, rescale: bool) -> _State:
    """After a trial of the step, which is kept if it lowered the loss. Either way it shows the curvature."""
    gradient = gradient * state.moving
    change, curvature = (gradient - state.gradient) * loss.isfinite(), state.curvature
    if rescale:
        seen = _dot(step, change) / (_dot(step, step) * curvature[:, :1, 0])
        curvature = curvature * torch.where(seen > 0, seen, 1.0).unsqueeze(-1)
    better = (loss < state.loss) & (state.left > 0.0)
    best = torch.where(better, loss, state.loss)
    return state._replace(
        x=state.x.addcmul(step, better),
        loss=best,
        gradient=torch.where(better, gradient, state.gradient),
        curvature=_updated(curvature, step, change),
        reach=torch.where(better, state.reach * LONGER, state.reach * SHORTER).clamp_max_(1.0),
        recent=(state.loss - best).add_(state.recent, alpha=MEMORY),
        left=state.left - 1.0,
    )


def _updated(curvature: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """The BFGS update, with Powell's damping, which keeps it positive definite."""
    foreseen = torch.bmm(step.unsqueeze(1), curvature).squeeze(1)
    expected = _dot(step, foreseen).clamp_min_(1e-30)
    trust = 0.8 / (1.0 - _dot(step, change) / expected).clamp_min_(0.8)
    change = foreseen.lerp(change, trust)
    vectors = torch.stack([change, foreseen], dim=1)
    scales = torch.stack([_dot(step, change).clamp_min_(1e-30), -expected], dim=1)
    return torch.baddbmm(curvature, (vectors / scales).mT, vectors)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(dim=1, keepdim=True)
