"""The criteria for several fidelity levels. Their points have the level as an extra last column."""

from collections.abc import Sequence

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from vigf_torch.acquisition.criteria import EIGF, MSE, PVIGF, Criterion
from vigf_torch.acquisition.views import Belief, KrigingView
from vigf_torch.errors import InputError, checked_costs
from vigf_torch.models.levels import gains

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
        self.categories, self.is_noisy = top.categories, top.is_noisy
        self.X = torch.cat([with_level(view.X, level) for level, view in enumerate(views)])
        pairs = zip(gains(top.mixture), worth, strict=True)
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
            self.views[-1].mixture.standardised_mean(x) if mean is None else mean,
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
        self.levels = len(self._subject.model.mixture().levels)
        if costs is not None:
            self.costs, self._cache = checked_costs(costs, self.levels), None
        if isinstance(bounds, Tensor) and bounds.shape == (2, self.dim):
            bounds = bounds[:, :-1]
        self._set_bounds(bounds, self.dim - 1)
        self.set_X_pending(X_pending)

    def _new_view(self) -> LevelsView:
        subject, pending = self._subject, self.pending()
        if not (subject.is_native and subject.model.mixture().lower):
            raise InputError(
                f"{type(self).__name__} needs a HierarchicalKriging, got {type(subject.model).__name__}. "
                "For one level, use VIGF, EIGF or MSE."
            )
        levels, views = subject.model.mixture().levels, []
        for level, mixture in enumerate(levels):
            own = None if pending is None else pending[level_column(pending, len(levels)) == level, :-1]
            own = own if own is not None and len(own) else None
            views.append(KrigingView(mixture, subject.scaling(self.bounds), own, subject.weight))
        costs = self.costs or [1.0] * len(levels)
        return LevelsView(views, [costs[-1] / cost for cost in costs])


class MSE_HK(LevelCriterion, MSE):
    """The form of `MSE` that chooses a fidelity level as well as a point.

    The last column of a point is its level, counted from 0, the cheapest. It maps `b x 1 x (d + 1)` points to
    `b` values, which are logarithms by default.

    It takes the same arguments as `VIGF_HK`, and raises the same errors.

    Example:
        >>> import torch, vigf_torch as vt
        >>> X = torch.linspace(0, 1, 7, dtype=torch.float64).unsqueeze(-1)
        >>> cheap = vt.Kriging(X, torch.sin(6 * X), kernel="matern52").fit()
        >>> x = X[::2]
        >>> model = vt.HierarchicalKriging(x, torch.sin(6 * x) + x, lower=cheap, kernel="matern52").fit()
        >>> criterion = vt.MSE_HK(model, costs=[1, 10])
        >>> vt.propose(criterion, model.bounds, seed=0).shape  # The input, then the level.
        torch.Size([1, 2])
    """


class EIGF_HK(LevelCriterion, EIGF):
    """The form of `EIGF` that chooses a fidelity level as well as a point.

    The last column of a point is its level, counted from 0, the cheapest. It maps `b x 1 x (d + 1)` points to
    `b` values, which are logarithms by default.

    It takes the same arguments as `VIGF_HK`, and raises the same errors.

    Example:
        >>> import torch, vigf_torch as vt
        >>> X = torch.linspace(0, 1, 7, dtype=torch.float64).unsqueeze(-1)
        >>> cheap = vt.Kriging(X, torch.sin(6 * X), kernel="matern52").fit()
        >>> x = X[::2]
        >>> model = vt.HierarchicalKriging(x, torch.sin(6 * x) + x, lower=cheap, kernel="matern52").fit()
        >>> criterion = vt.EIGF_HK(model, costs=[1, 10])
        >>> vt.propose(criterion, model.bounds, seed=0).shape  # The input, then the level.
        torch.Size([1, 2])
    """


class VIGF_HK(LevelCriterion, PVIGF):
    """The form of `VIGF` that chooses a fidelity level as well as a point.

    The mean and the nearest run are those of the highest level, and the variance is what a run at the chosen
    level would remove. Like `PVIGF` it scores batches, in which only runs of the same level repel each other.

    The last column of a point is its level, counted from 0, the cheapest. It maps `b x q x (d + 1)` points to
    `b` values, which are logarithms by default.

    Args:
        model: A fitted `HierarchicalKriging`.
        X_pending: The `p x (d + 1)` runs that have been chosen but have not finished.
        posterior_transform: As for `VIGF`.
        bounds: The `2 x d` box by which distances are scaled. A further column for the level is ignored.
        log: Whether to return the logarithm of the score.
        costs: The cost of a run at each level, cheapest first. Each level's variance is multiplied by the
            highest level's cost over its own. By default all levels cost the same, as in the paper.

    Raises:
        InputError: If the model is not a `HierarchicalKriging`, `costs` is not one positive number for each
            level, or a point has the wrong shape or an unknown level.

    Example:
        >>> import torch, vigf_torch as vt
        >>> X = torch.linspace(0, 1, 7, dtype=torch.float64).unsqueeze(-1)
        >>> cheap = vt.Kriging(X, torch.sin(6 * X), kernel="matern52").fit()
        >>> x = X[::2]
        >>> model = vt.HierarchicalKriging(x, torch.sin(6 * x) + x, lower=cheap, kernel="matern52").fit()
        >>> criterion = vt.VIGF_HK(model, costs=[1, 10])
        >>> vt.propose(criterion, model.bounds, seed=0).shape  # The input, then the level.
        torch.Size([1, 2])
    """


def with_level(X: Tensor, level: float) -> Tensor:
    return torch.cat([X, torch.full_like(X[..., :1], level)], dim=-1)


def level_column(X: Tensor, count: int) -> Tensor:
    levels = X[..., -1].detach().round()
    if not (known := (levels >= 0) & (levels < count)).all():
        raise InputError(f"The last column is the level, from 0 to {count - 1}, got {levels[~known][0]:g}.")
    return levels
