"""The criteria for several fidelity levels. Their points have the level as an extra last column."""

from collections.abc import Sequence

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from vigf_torch.acquisition.criteria import EIGF, MSE, PVIGF, Criterion
from vigf_torch.acquisition.views import Belief, KrigingView
from vigf_torch.errors import InputError, checked_costs
from vigf_torch.models.hierarchical import HierarchicalKriging, gains, levels_of

# A level that the top ignores has no variance to offer, but its logarithm must be finite.
LEAST_GAIN = 1e-60


class LevelsView:
    """A `View` with the top level's mean and runs, and the variance that a run at each level would remove.

    A point is repelled only by those of its own level, through that level's emulator.

    Args:
        worth: For each level, a factor on that variance.
    """

    def __init__(self, views: Sequence[KrigingView], worth: Sequence[float]) -> None:
        self.views, top = views, views[-1]
        self.log_scale, self.log_inputs = top.log_scale, top.log_inputs
        self.X = torch.cat([with_level(view.X, level) for level, view in enumerate(views)])
        pairs = zip(gains([view.predictor for view in views]), worth, strict=True)
        self.factors = [gain.clamp_min(LEAST_GAIN) * factor for gain, factor in pairs]

    def believe(self, X: Tensor) -> Belief:
        x, levels = X[..., :-1], level_column(X, len(self.views))
        variance, mean, to_pending, among = torch.zeros_like(x[..., 0]), None, [], []
        for level, view in enumerate(self.views):
            if not (here := levels == level).any():
                continue
            belief = view.believe(x)
            mean = belief.mean if view is self.views[-1] else None
            variance = torch.where(here, self.factors[level] * belief.variance, variance)
            if belief.to_pending is not None:
                to_pending.append(belief.to_pending * here.unsqueeze(-1))
            if belief.among is not None:
                among.append(belief.among * (here.unsqueeze(-1) & here.unsqueeze(-2)))
        return Belief(
            self.views[-1].predictor.mean(x) if mean is None else mean,
            variance,
            torch.cat(to_pending, dim=-1) if to_pending else None,
            torch.stack(among).sum(dim=0) if among else None,
        )

    def nearest_output(self, X: Tensor) -> Tensor:
        return self.views[-1].nearest_output(X[..., :-1])


class LevelCriterion(Criterion):
    """A criterion of a point and a level together. Levels count from 0, the cheapest.

    Args:
        model: A `HierarchicalKriging`.
        costs: The cost of a run at each level. A level's variance is then counted for the cost of a run at
            the top. Without them the rule is the paper's. The other arguments are those of `VIGF`.
    """

    costs: list[float] | None = None

    def __init__(
        self,
        model: Model,
        *,
        X_pending: Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
        bounds: Tensor | None = None,
        log: bool = True,
        costs: Sequence[float] | Tensor | None = None,
    ) -> None:
        super().__init__(model, posterior_transform=posterior_transform, log=log)
        self.levels = len(levels_of(self._subject.model))
        if costs is not None:
            self.costs, self._cache = checked_costs(costs, self.levels), None
        if isinstance(bounds, Tensor) and bounds.shape == (2, self.dim):
            bounds = bounds[:, :-1]
        self._set_bounds(bounds, self.dim - 1)
        self.set_X_pending(X_pending)

    def _new_view(self) -> LevelsView:
        subject, pending = self._subject, self.pending()
        if not (subject.is_native and isinstance(subject.model, HierarchicalKriging)):
            raise InputError(
                f"{type(self).__name__} needs a HierarchicalKriging, got {type(subject.model).__name__}. "
                "For one level, use VIGF, EIGF or MSE."
            )
        models, views = levels_of(subject.model), []
        for level, model in enumerate(models):
            own = None if pending is None else pending[level_column(pending, len(models)) == level, :-1]
            own = own if own is not None and len(own) else None
            views.append(KrigingView(model.predictor(), subject.scaling(self.bounds), own, subject.weight))
        costs = self.costs or [1.0] * len(models)
        return LevelsView(views, [costs[-1] / cost for cost in costs])


class MSE_HK(LevelCriterion, MSE):
    """`MSE` over points and levels."""


class EIGF_HK(LevelCriterion, EIGF):
    """`EIGF` over points and levels."""


class VIGF_HK(LevelCriterion, PVIGF):
    """`VIGF` over points and levels. Like `PVIGF`, it also scores a joint batch."""


def with_level(X: Tensor, level: float) -> Tensor:
    return torch.cat([X, torch.full_like(X[..., :1], level)], dim=-1)


def level_column(X: Tensor, count: int) -> Tensor:
    levels = X[..., -1].detach().round()
    if not (known := (levels >= 0) & (levels < count)).all():
        raise InputError(f"The last column is the level, from 0 to {count - 1}, got {levels[~known][0]:g}.")
    return levels
