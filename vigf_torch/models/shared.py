"""One blend of kernels for all coordinates of an array, at the cost of a single output."""

from collections.abc import Sequence

import torch
from torch import Tensor

from vigf_torch.models import geometry
from vigf_torch.models.blend import Blend, beyond_reach, doubt_beyond, reach_of
from vigf_torch.models.runs import Runs
from vigf_torch.models.spec import Member
from vigf_torch.models.tracing import is_tracing
from vigf_torch.models.trends import CONSTANT


class Shared:
    """It answers in the outputs' units, with a column for each of two or more coordinates.

    The kernels give the variance of their length, which they divide as they do their LOO errors.

    Attributes:
        errors: The LOO errors at the distinct runs.
        weights: The share of the box that each of those stands for.
    """

    def __init__(self, runs: Runs, members: Sequence[Member], wary: bool) -> None:
        self.runs, self.members, self._wary = runs, members, wary
        self.blend = blend = Blend.of(runs, runs.cube, CONSTANT, members, False, None)
        twins = geometry.twins(runs.unit, runs.cube)
        errors = blend.average([part.solution.left_out_columns(twins).error for part in blend.parts])
        self.errors, self.weights = runs.scale * errors, geometry.shares(runs.unit, twins, runs.cube)
        self._parts, self._sizes = (
            (own := self.weights @ each.square() + 1e-300) / own.sum()
            for each in (errors, runs.outputs.T - runs.outputs.mean(dim=-1))
        )

    def mean(self, X: Tensor) -> Tensor:
        return self.runs.restore(self.blend.mean(X, steady=True))

    def variance(self, X: Tensor, noise: bool) -> Tensor:
        """The nugget counts as doubt, unless it is known to be noise and `noise` is not asked for."""
        blend, points = self.blend, self.blend.points(X)
        parts = [part.project(points) for part in blend.parts]
        mean = blend.average([at.mean for at in parts])
        length = blend.average([at.variance for at in parts]).maximum(blend.floor)
        length = length + blend.noise * (noise or not self.runs.scatter)
        variance = length[:, None] * self._parts + blend.average([(at.mean - mean).square() for at in parts])
        edge, distance = beyond_reach(self.runs, points.unit, reach_of(self.runs))
        if self._wary and (is_tracing() or distance.any()):
            change = (mean - blend.mean(self.runs.cube.from_unit(edge))).norm(dim=-1)
            variance = variance + doubt_beyond(distance, change).square()[:, None] * self._sizes
        return variance * self.runs.scale**2

    def risks(self) -> Tensor:
        """For each coordinate, its typical LOO error or its typical doubt, whichever is larger."""
        probes = self.runs.cube.from_unit(geometry.probes(self.runs.unit, self.runs.cube))
        return torch.maximum(
            self.weights @ self.errors.square(), self.variance(probes, False).mean(dim=0)
        ).sqrt()
