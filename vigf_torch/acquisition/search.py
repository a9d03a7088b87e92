"""Multi-start gradient ascent on an acquisition function, with all starts in one tensor."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from vigf_torch.acquisition.criteria import Criterion
from vigf_torch.acquisition.levels import LevelCriterion, level_column, with_level
from vigf_torch.acquisition.region import Region
from vigf_torch.errors import InputError, whole_number
from vigf_torch.models.tensors import checked_bounds, outside_inference
from vigf_torch.space import Cube

# Maps `b x d` points in the user's units to `b` values.
Score = Callable[[Tensor], Tensor]
# A batch longer than this shares the effort of this many searches.
FULL_SEARCHES = 8
# A repeat also shows the noise, and costs the solver nothing. So it wins if its log score is this close.
REPEAT_BONUS = 0.05


class Effort(NamedTuple):
    """`strides` are the multiples of its step length that each start tries at once."""

    raw_samples: int
    num_restarts: int
    steps: int
    strides: tuple[float, ...] = (1.0,)

    def shared(self, q: int) -> "Effort":
        """For the later points of a long batch, where a rough maximum does as well as an exact one."""

        def cut(own: int, least: int) -> int:
            return min(own, max(own * FULL_SEARCHES // q, least))

        return self._replace(raw_samples=cut(self.raw_samples, 128), steps=cut(self.steps, 6))


class Found(NamedTuple):
    point: Tensor  # 1 x d
    value: float


@outside_inference()
def propose(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    q: int = 1,
    *,
    seed: int | None = None,
    num_restarts: int = 10,
    raw_samples: int = 512,
    steps: int = 20,
) -> Tensor:
    """Choose the next `q` runs by maximising an acquisition function.

    The runs are chosen one at a time, and each search treats the earlier ones as pending. A search scores
    random points, then climbs by gradient ascent from the best of them. In a batch of more than 8 runs, the
    searches after the first take fewer samples and steps.

    Args:
        acq_function: One of this library's criteria, or another BoTorch acquisition function. Its pending
            points are the same afterwards as before.
        bounds: The `2 x d` box to search, on the model's device. For a criterion over fidelity levels, a
            further column may limit the levels.
        q: The number of runs.
        seed: Makes the answer repeatable. The search neither uses nor changes a global generator.
        num_restarts: How many of the best random points to climb from.
        raw_samples: How many random points to score first.
        steps: How many gradient steps each ascent takes.

    Returns:
        A `q x d` tensor with the dtype of `bounds`, or float64 if they are integers. For a criterion over
            fidelity levels it is `q x (d + 1)`, and the last column is the level.

    Raises:
        InputError: If the bounds, the seed or one of the counts is not valid.
        CampaignError: If every point in the bounds is already taken by a run.

    Example:
        >>> import torch, vigf_torch as vt
        >>> X = torch.linspace(0, 1, 6, dtype=torch.float64).unsqueeze(-1)
        >>> model = vt.Kriging(X, torch.sin(6 * X), kernel="matern52").fit()
        >>> bounds = torch.tensor([[0.0], [1.0]])
        >>> vt.propose(vt.VIGF(model), bounds, q=3, seed=0).shape
        torch.Size([3, 1])
    """
    effort = Effort(
        whole_number("raw_samples", raw_samples),
        whole_number("num_restarts", num_restarts),
        whole_number("steps", steps, least=0),
    )
    q = whole_number("q", q)
    rng = np.random.default_rng(seed if seed is None else whole_number("seed", seed, least=0))
    if not isinstance(bounds, Tensor) or bounds.ndim != 2:
        came = tuple(bounds.shape) if isinstance(bounds, Tensor) else type(bounds).__name__
        raise InputError(f"bounds: expected a 2 x d tensor, got {came}.")
    dtype = bounds.dtype if bounds.is_floating_point() else torch.float64
    regions = _regions(acq_function, bounds)
    candidates = acq_function.candidates if isinstance(acq_function, Criterion) else None

    def score(X: Tensor) -> Tensor:
        if isinstance(acq_function, Criterion):
            return acq_function.log_value(X.unsqueeze(-2))
        return acq_function(X.unsqueeze(-2).to(dtype))

    before = getattr(acq_function, "X_pending", None)
    batch: list[Tensor] = []
    try:
        for _ in range(q):
            if batch:
                acq_function.set_X_pending(
                    torch.cat(batch if before is None else [before.to(batch[0]), *batch])
                )
            own = effort.shared(q) if batch else effort
            found = [(maximise(score, region, own, rng, candidates), region) for region in regions]
            best, region = max(found, key=lambda each: each[0].value)
            region.occupy(best.point, pending=True)
            batch.append(best.point.to(dtype))
    finally:
        if q > 1:
            acq_function.set_X_pending(before)
    return torch.cat(batch)


def _regions(function: AcquisitionFunction, bounds: Tensor) -> list[Region]:
    """One region to search, or one for each level."""
    if not isinstance(function, Criterion):
        return [Region(Cube(checked_bounds(bounds, bounds.shape[-1], bounds.device, allow_fixed=True)))]
    view, pending, levelled = function.view(), function.pending(), isinstance(function, LevelCriterion)
    if levelled and bounds.shape == (2, function.dim - 1):
        bounds = torch.cat([bounds, bounds.new_tensor([[0], [function.levels - 1]])], dim=-1)
    box = checked_bounds(bounds, function.dim, view.X.device, allow_fixed=True)
    lowest, highest = level_column(box, function.levels).long().tolist() if levelled else (0, 0)
    regions = []
    for level in range(lowest, highest + 1):
        cube = Cube(
            with_level(box[:, :-1], level) if levelled else box, view.log_inputs, categories=view.categories
        )
        region = Region(cube, repeats=view.is_noisy)
        for X in (view.X, pending):
            if X is not None:
                region.occupy(X[X[:, -1].round() == level] if levelled else X, pending=X is pending)
        regions.append(region)
    return regions


def maximise(
    score: Score, region: Region, effort: Effort, rng: np.random.Generator, candidates: Tensor | None = None
) -> Found:
    """The best point scored that the region admits. While any of `candidates` is left, only they are."""
    cube = region.cube
    if (unit := region.among(candidates)) is not None:
        effort = effort._replace(steps=0)
    else:
        unit = region.sample(effort.raw_samples, rng)
    with torch.no_grad():
        values = score(cube.from_unit(unit)).nan_to_num(-torch.inf)
    best = values.topk(min(effort.num_restarts, len(values))).indices
    unit, values = unit[best], values[best]
    if effort.steps:
        unit, values = _among_choices(lambda u: score(cube.from_unit(u)), unit, values, region)
        path, heights = _ascend(lambda u: score(cube.from_unit(u)), unit, region, effort)
        unit = torch.cat([unit, path])
        values = torch.cat([values, torch.where(region.admits(path), heights, -torch.inf)])
    found = Found(cube.inside(unit[values.argmax(dim=0, keepdim=True)]), float(values.max()))
    if len(runs := region.repeatable()):
        with torch.no_grad():
            values = score(runs).nan_to_num(-torch.inf) + REPEAT_BONUS
        if values.max() >= found.value:
            return Found(runs[values.argmax(dim=0, keepdim=True)], float(values.max()))
    return found


@torch.no_grad()
def _among_choices(score: Score, unit: Tensor, values: Tensor, region: Region) -> tuple[Tensor, Tensor]:
    """Each start takes the best of an input's choices, one input after another. No gradient leads to them."""
    for column, choices in region.cube.choices.items():
        trials = unit[:, None].repeat(1, len(choices), 1)
        trials[..., column], flat = choices, trials.flatten(end_dim=1)
        heights = torch.where(region.admits(flat), score(flat).nan_to_num(-torch.inf), -torch.inf)
        heights, best = heights.view(len(unit), -1).max(dim=1)
        unit = torch.where(
            (heights > values)[:, None], trials.take_along_dim(best[:, None, None], dim=1)[:, 0], unit
        )
        values = values.maximum(heights)
    return unit, values


def _ascend(score: Score, unit: Tensor, region: Region, effort: Effort) -> tuple[Tensor, Tensor]:
    """Every point tried on the way up from each start, and its value.

    VIGF jumps where the nearest run changes, and often peaks there, which defeats line searches and
    curvature estimates. So each start has a step length, which grows on success and shrinks on failure.
    """
    value, gradient = _with_gradient(score, unit)
    length, strides = torch.full_like(unit[:, :1], region.spacing / 4), unit.new_tensor(effort.strides)
    path, heights, (low, high) = [], [], region.limits
    firsts = torch.arange(len(unit), device=unit.device) * len(strides)
    for step in range(effort.steps):
        ahead = unit.add(gradient.sign(), alpha=1e-12)
        direction = gradient * ((ahead >= low) & (ahead <= high) & region.movable)
        direction = direction / direction.norm(dim=-1, keepdim=True).clamp_min(1e-300)
        lengths = (length * strides).unsqueeze(-1)
        trials = torch.addcmul(unit[:, None], lengths, direction[:, None]).clamp(low, high).flatten(end_dim=1)
        path.append(trials)
        if step == effort.steps - 1:
            with torch.no_grad():
                heights.append(score(trials).nan_to_num(-torch.inf))
            break
        values, gradients = _with_gradient(score, trials)
        heights.append(values)
        best = firsts + values.view(len(unit), -1).argmax(dim=1)
        better = (values[best] > value).unsqueeze(-1)
        unit, gradient = (
            torch.where(better, trials[best], unit),
            torch.where(better, gradients[best], gradient),
        )
        value = value.maximum(values[best])
        length = torch.where(better, lengths.view(-1, 1)[best] * 1.5, lengths[:, 0] * 0.35)
    return torch.cat(path), torch.cat(heights)


def _with_gradient(score: Score, unit: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        unit = unit.detach().requires_grad_()
        value = score(unit)
        (gradient,) = torch.autograd.grad(value.sum(), unit)
    return value.detach().nan_to_num(-torch.inf), gradient.nan_to_num(0.0, 0.0, 0.0)
