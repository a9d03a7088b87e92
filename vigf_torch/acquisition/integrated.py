"""The integrated criterion: how much a run would lower the variance, summed over the whole box."""

from collections.abc import Sequence
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor
from torch.quasirandom import SobolEngine

from vigf_torch.acquisition.criteria import Criterion
from vigf_torch.acquisition.levels import LevelCriterion, LevelsView, level_column
from vigf_torch.acquisition.views import SingleView, View
from vigf_torch.errors import InputError
from vigf_torch.models.nearness import by_nearness
from vigf_torch.models.solver import factorise, whiten
from vigf_torch.models.tensors import check_points, outside_inference

REFERENCE_POINTS = 512
# The weights' floor, as a share of their mean: no place is taken to be known for sure.
LEAST_WEIGHT = 0.3
TINY = 1e-300


class Integral:
    """Σᵣ wᵣ c(x, r)² / (s²(x) + τ) for one level, with c conditioned on the pending runs.

    The weights are the runs' squared standardised LOO errors, spread by inverse distance. They send runs to
    where the emulator is worse than it believes. Where the points' `importance` is given, that is used.
    """

    def __init__(self, view: SingleView, reference: Tensor, importance: Tensor | None) -> None:
        self._view, pending = view, view.pending
        self._count = 0 if pending is None else len(pending)
        self._covariance = view.covariance_with(
            reference if pending is None else torch.cat([pending, reference])
        )
        self._weights = _weights(view, reference) if importance is None else importance.to(reference)
        if pending is not None:
            among, across = self._covariance(pending[None])
            self._lower = _cholesky(among, view.noise_at(pending))
            self._known = whiten(self._lower, across[..., self._count :].mT)

    def __call__(self, X: Tensor, included: Tensor | None = None) -> Tensor:
        """The fall in variance from `b x q` runs together, or from those of them that are `included`."""
        _, among, across = self.conditioned(X)
        if included is not None:
            among = among * (included.unsqueeze(-1) & included.unsqueeze(-2))
            across = across * included.unsqueeze(-1)
        variance, noise = among.diagonal(dim1=-2, dim2=-1), self._view.noise_at(X)
        if X.shape[-2] == 1:
            falls = self.fall(variance, across, noise)
        else:
            falls = self._summed(whiten(_cholesky(among, noise), across.mT).mT)
        return (falls * self._view.novelty(X, variance)).sum(dim=-1)

    def conditioned(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For `b x q` points: their whitened covariances with the pending runs, and what those leave of
        their covariances with each other and with the reference."""
        among, across = self._covariance(X)
        with_pending, across = across[..., : self._count], across[..., self._count :]
        if not self._count:
            return with_pending, among, across
        known = whiten(self._lower, with_pending)
        return known, among - known @ known.mT, across - known @ self._known.mT

    def fall(self, variance: Tensor, across: Tensor, noise: Tensor) -> Tensor:
        """That from each run alone, given its covariances with the reference."""
        return self._summed(across) / (variance.clamp_min(0) + noise)

    def _summed(self, covariances: Tensor) -> Tensor:
        return covariances.square() @ self._weights + TINY


def _cholesky(covariance: Tensor, noise: Tensor) -> Tensor:
    """Of the covariance of runs that each have their `noise`."""
    root = noise.sqrt().unsqueeze(-1)
    return factorise(covariance / root / root.mT, 1.0).lower * root


def _weights(view: SingleView, reference: Tensor) -> Tensor:
    if (surprises := view.surprises()) is None:
        return torch.full_like(reference[:, 0], 1 / len(reference))
    weights = by_nearness(view.scaled(reference), view.scaled(view.X), surprises) + TINY
    weights = weights + LEAST_WEIGHT * weights.mean()
    return weights / weights.sum()


def _checked_weights(weights: Any, reference: Tensor | None) -> Tensor:
    if reference is None or not isinstance(weights, Tensor) or weights.shape != reference.shape[:1]:
        raise InputError("weights: expected a tensor with one number for each point of reference.")
    if not (weights.isfinite() & (weights >= 0)).all():
        raise InputError("weights: expected finite numbers of 0 or more.")
    return weights.detach().double()


class Integrated(Criterion):
    """Scores runs by how much they would lower the posterior variance, on average over the box.

    The average gives more weight to places where the leave-one-out errors are larger than the emulator
    expects. Unlike `VIGF`, it does not favour the faces of the box, where a run teaches least. It allows for
    pending runs exactly, and it scores batches: it maps `b x q x d` points to `b` values, which are
    logarithms by default.

    Args:
        model: A fitted `Kriging`, or an exact GP of BoTorch or GPyTorch.
        reference: The `r x d` points over which to average. By default, 512 points fill `bounds`.
        weights: How much the variance counts at each of those, in place of the leave-one-out errors' say.
        **options: `X_pending`, `posterior_transform`, `bounds` and `log`, as for `VIGF`.

    Raises:
        InputError: If `reference` is empty or has the wrong shape, and in the same cases as `VIGF`.

    Example:
        >>> import torch, vigf_torch as vt
        >>> X = torch.linspace(0, 1, 6, dtype=torch.float64).unsqueeze(-1)
        >>> model = vt.Kriging(X, torch.sin(6 * X), kernel="matern52").fit()
        >>> batches = torch.tensor([[[0.1], [0.9]], [[0.3], [0.5]], [[0.5], [0.7]]])
        >>> vt.Integrated(model)(batches).shape
        torch.Size([3])
    """

    joint, power = True, 2
    reference: Tensor | None = None
    weights: Tensor | None = None

    def __init__(
        self, model: Model, *, reference: Tensor | None = None, weights: Tensor | None = None, **options: Any
    ) -> None:
        super().__init__(model, **options)
        self._integrals: tuple[View, list[Integral]] | None = None
        if reference is not None:
            check_points(reference, self._singles(self.view())[-1].X.shape[-1])
            if not reference.numel():
                raise InputError("reference: expected at least one point.")
            self.reference = reference.detach().reshape(-1, reference.shape[-1]).double()
        if weights is not None:
            self.weights = _checked_weights(weights, self.reference)

    def log_value(self, X: Tensor, relative: bool = False) -> Tensor:
        value = self._fall(self.integrals(), X)
        value = (value.mean(dim=0) if value.ndim > X.ndim - 2 else value).clamp_min(TINY).log()
        return value if relative else value + self.power * self.view().log_scale

    @outside_inference()
    def integrals(self) -> list[Integral]:
        """That of each fidelity level."""
        view = self.view()
        if self._integrals is None or self._integrals[0] is not view:
            singles = self._singles(view)
            reference = self._reference(singles[-1])
            self._integrals = (view, [Integral(single, reference, self.weights) for single in singles])
        return self._integrals[1]

    def _singles(self, view: Any) -> Sequence[SingleView]:
        return [view]

    def _fall(self, integrals: list[Integral], X: Tensor) -> Tensor:
        return integrals[0](X)

    def _reference(self, view: SingleView) -> Tensor:
        if self.reference is not None:
            return self.reference.to(view.X)
        unit = SobolEngine(view.X.shape[-1], scramble=True, seed=len(view.X)).draw(
            REFERENCE_POINTS, dtype=torch.float64
        )
        box = view.box(self.bounds)
        return box.from_unit(box.snap(unit.to(view.X)))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_integrals": None}


class Integrated_HK(Integrated, LevelCriterion):
    """The form of `Integrated` that chooses a fidelity level as well as a point.

    The last column of a point is its level, counted from 0, the cheapest. It maps `b x q x (d + 1)` points to
    `b` values, which are logarithms by default.

    Args:
        model: A fitted `HierarchicalKriging`.
        reference: The `r x d` points over which to average, with no column for the level. By default, 512
            points fill `bounds`.
        weights: As for `Integrated`.
        **options: `costs`, `X_pending`, `posterior_transform`, `bounds` and `log`, as for `VIGF_HK`.

    Raises:
        InputError: If `reference` is empty or has the wrong shape, and in the same cases as `VIGF_HK`.

    Example:
        >>> import torch, vigf_torch as vt
        >>> X = torch.linspace(0, 1, 7, dtype=torch.float64).unsqueeze(-1)
        >>> cheap = vt.Kriging(X, torch.sin(6 * X), kernel="matern52").fit()
        >>> x = X[::2]
        >>> model = vt.HierarchicalKriging(x, torch.sin(6 * x) + x, lower=cheap, kernel="matern52").fit()
        >>> criterion = vt.Integrated_HK(model, costs=[1, 10])
        >>> vt.propose(criterion, model.bounds, seed=0).shape  # The input, then the level.
        torch.Size([1, 2])
    """

    def _singles(self, view: LevelsView) -> Sequence[SingleView]:
        return view.views

    def _fall(self, integrals: list[Integral], X: Tensor) -> Tensor:
        view, levels = self.view(), level_column(X, self.levels)
        assert isinstance(view, LevelsView)
        falls = [
            factor * integral(X[..., :-1], here)
            for level, (factor, integral) in enumerate(zip(view.factors, integrals, strict=True))
            if (here := levels == level).any()
        ]
        return torch.stack(falls).sum(dim=0)
