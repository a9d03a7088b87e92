"""What a criterion needs to know of a model."""

from typing import NamedTuple

import torch
from torch import Tensor

from vigf_torch.cube import Cube
from vigf_torch.models.data import distances
from vigf_torch.models.predictor import Predictor, Projection


class Belief(NamedTuple):
    """The posterior at `b x q` points, for outputs divided by the view's `scale`."""

    mean: Tensor
    variance: Tensor
    to_pending: Tensor | None  # b x q x p correlations
    among: Tensor | None  # b x q x q correlations, if q > 1


class KrigingView:
    """Reads one of our own models directly, at a tenth of the cost of its `posterior`."""

    def __init__(self, predictor: Predictor, cube: Cube, pending: Tensor | None) -> None:
        self.predictor, self.cube = predictor, cube
        runs = predictor.runs
        self.points = (
            runs.unit if cube is predictor.cube else cube.to_unit(predictor.cube.from_unit(runs.unit))
        )
        self.outputs, self.log_scale = runs.outputs, runs.scale.log()
        self._pending = None if pending is None else predictor.project(pending)
        self.occupied = self.points if pending is None else torch.cat([self.points, cube.to_unit(pending)])

    def believe(self, X: Tensor) -> Belief:
        at = self.predictor.project(X)
        to_pending = None if self._pending is None else self._correlation(at, self._pending)
        among = self._correlation(at, at) if X.shape[-2] > 1 else None
        return Belief(at.mean, self._resolved(X, at.variance), to_pending, among)

    def _correlation(self, a: Projection, b: Projection) -> Tensor:
        first, second = (at.variance.maximum(self.predictor.floor).rsqrt() for at in (a, b))
        return self.predictor.covariance(a, b) * first.unsqueeze(-1) * second.unsqueeze(-2)

    def _resolved(self, X: Tensor, variance: Tensor) -> Tensor:
        """Near its floor s² is rounding noise. There it gives way to the distance from the other runs."""
        floor = self.predictor.floor
        above = variance > floor
        if above.all():
            return variance
        unit = self.cube.to_unit(X)
        gap = unit - self.occupied[nearest(unit, self.occupied)]
        spread = (gap * gap).mean(dim=-1)
        if X.shape[-2] > 1:
            apart = (unit.unsqueeze(-2) - unit.unsqueeze(-3)).square().mean(dim=-1)
            spread = spread.minimum(apart.diagonal_scatter(spread, dim1=-2, dim2=-1).amin(dim=-1))
        return torch.where(above, variance, floor * (spread + 1e-20))


def nearest(unit: Tensor, points: Tensor) -> Tensor:
    """For each of `… x d` points, the row of `points` that is closest."""
    return distances(unit.detach().flatten(end_dim=-2), points).argmin(dim=-1).view(unit.shape[:-1])
