"""What a criterion needs to know of a model, and how it reads one of our own."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from vigf_torch.models.data import distances
from vigf_torch.models.predictor import Predictor, Projection

# Maps `… x d` points in the user's units to those in which distances are taken.
Scaling = Callable[[Tensor], Tensor]


class Belief(NamedTuple):
    """The posterior at `b x q` points. An ensemble puts its members in an axis before b."""

    mean: Tensor
    variance: Tensor
    to_pending: Tensor | None  # b x q x p correlations
    among: Tensor | None  # b x q x q correlations, if q > 1


class View(Protocol):
    """A model and the pending runs. Outputs and beliefs are divided by exp(`log_scale`)."""

    X: Tensor
    outputs: Tensor
    log_scale: Tensor
    log_inputs: tuple[int, ...]

    def believe(self, X: Tensor) -> Belief: ...

    def nearest_output(self, X: Tensor) -> Tensor:
        """y*, for each of `b x q` points."""


class KrigingView:
    """Reads one of our own models directly, at a tenth of the cost of its `posterior`."""

    def __init__(
        self, predictor: Predictor, scaling: Scaling | None, pending: Tensor | None, weight: float = 1.0
    ) -> None:
        self.predictor, runs = predictor, predictor.runs
        self.X, self.outputs, self.log_scale = runs.distinct, runs.outputs, (abs(weight) * runs.scale).log()
        self.log_inputs = predictor.cube.log_inputs
        self._scaled = scaling or predictor.cube.to_unit
        self._points = self._scaled(self.X)
        self._pending = None if pending is None else predictor.project(pending)
        self._occupied = self._points if pending is None else torch.cat([self._points, self._scaled(pending)])

    def believe(self, X: Tensor) -> Belief:
        at = self.predictor.project(X)
        to_pending = None if self._pending is None else self._correlation(at, self._pending)
        among = self._correlation(at, at) if X.shape[-2] > 1 else None
        return Belief(at.mean, self._resolved(X, at.variance), to_pending, among)

    def nearest_output(self, X: Tensor) -> Tensor:
        return self.outputs[nearest(self._scaled(X.detach()), self._points)]

    def _correlation(self, a: Projection, b: Projection) -> Tensor:
        first, second = (at.variance.maximum(self.predictor.floor).rsqrt() for at in (a, b))
        return self.predictor.covariance(a, b) * first.unsqueeze(-1) * second.unsqueeze(-2)

    def _resolved(self, X: Tensor, variance: Tensor) -> Tensor:
        """Near its floor s² is rounding noise. There it gives way to the distance from the other runs."""
        floor = self.predictor.floor
        above = variance > floor
        if above.all():
            return variance
        unit = self._scaled(X)
        gap = unit - self._occupied[nearest(unit, self._occupied)]
        spread = (gap * gap).mean(dim=-1)
        if X.shape[-2] > 1:
            apart = (unit.unsqueeze(-2) - unit.unsqueeze(-3)).square().mean(dim=-1)
            spread = spread.minimum(apart.diagonal_scatter(spread, dim1=-2, dim2=-1).amin(dim=-1))
        return torch.where(above, variance, floor * (spread + 1e-20))


def nearest(unit: Tensor, points: Tensor) -> Tensor:
    """For each of `… x d` points, the row of `points` that is closest."""
    return distances(unit.detach().flatten(end_dim=-2), points).argmin(dim=-1).view(unit.shape[:-1])
