"""A criterion's values at fixed points, kept up as one after another of them becomes a pending run.

All of it stays on the device, so that a long batch never waits for the host.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from vigf_torch.acquisition import formulas
from vigf_torch.acquisition.integrated import Integral
from vigf_torch.acquisition.views import KrigingView


class Slate(Protocol):
    @property
    def values(self) -> Tensor:
        """The logarithm of the criterion at each point."""

    def take(self, place: Tensor) -> None:
        """Make a point pending. Its `place` is a tensor of one index."""


class Repelled:
    """Of a formula times its repulsions. Each point that is taken adds its own, as in PVIGF."""

    def __init__(self, view: KrigingView, X: Tensor, values: Tensor) -> None:
        at = view.mixture.project(X)
        self.values = values
        self._correlations = view.correlation(at, at)
        self._novelty = _Novelty(view, X, at.variance)

    def take(self, place: Tensor) -> None:
        (correlations,) = self._correlations[place]
        self.values = self._novelty.after(place, self.values + formulas.log_repulsion(correlations))


class Lowered:
    """Of the integrated criterion. Each point that is taken adds a column to a Cholesky factor."""

    def __init__(self, view: KrigingView, X: Tensor, values: Tensor, integral: Integral) -> None:
        at = view.mixture.project(X)
        self.values = values
        self._integral, self._noise = integral, view.noise_at(X)
        self._covariances = view.mixture.covariance(at, at)
        self._columns, variance, self._across = (part[:, 0] for part in integral.conditioned(X[:, None]))
        self._variance = variance[:, 0]
        self._novelty = _Novelty(view, X, self._variance)
        self._log_factors = values - self._log_falls()

    def take(self, place: Tensor) -> None:
        (covariances,) = self._covariances[place] - self._columns[place] @ self._columns.mT
        std = (self._variance[place].clamp_min(0) + self._noise[place]).sqrt()
        column = covariances / std

        self._columns = torch.column_stack([self._columns, column])
        self._variance = self._variance - column.square()
        self._across.addr_(column, self._across[place][0] / std, alpha=-1)
        self._log_factors = self._novelty.after(place, self._log_factors)
        self.values = self._log_factors + self._log_falls()

    def _log_falls(self) -> Tensor:
        return self._integral.fall(self._variance, self._across, self._noise).log()


class Joined:
    """Of several criteria at the same points. `join` maps their stacked values to one for each point."""

    def __init__(self, parts: Sequence[Slate], join: Callable[[list[Tensor]], Tensor]) -> None:
        self._parts, self._join = parts, join

    @property
    def values(self) -> Tensor:
        return self._join([part.values for part in self._parts])

    def take(self, place: Tensor) -> None:
        for part in self._parts:
            part.take(place)


class _Novelty:
    """Keeps up `KrigingView.novelty`, for the points whose variance is lost in rounding."""

    def __init__(self, view: KrigingView, X: Tensor, variance: Tensor) -> None:
        self._view, self._is_lost = view, variance <= view.mixture.floor
        self._places = view.scaled(X)
        singly = view.novelty(X[:, None], variance[:, None])
        self._spread = singly[:, 0] if isinstance(singly, Tensor) else None

    def after(self, place: Tensor, logarithms: Tensor) -> Tensor:
        """Logarithms that hold it as a factor, once a point is taken."""
        if (before := self._spread) is None:
            return logarithms
        from_taken = self._view.spread(self._places, self._places[place])
        self._spread = torch.where(self._is_lost, before.minimum(from_taken), before)
        return logarithms + (self._spread / before).log()
