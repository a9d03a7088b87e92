"""A model's runs and fitted kernels, solved: everything that predictions and criteria read."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from vigf_torch.models.conditioned import Conditioned, Points, Prior, Projection
from vigf_torch.models.kernels.pairs import block_size
from vigf_torch.models.noise import Stochastic
from vigf_torch.models.runs import Runs
from vigf_torch.models.solver import LeaveOneOut
from vigf_torch.models.spec import Member
from vigf_torch.models.tensors import joined, outside_inference, span
from vigf_torch.models.tracing import is_tracing
from vigf_torch.models.trends import Basis
from vigf_torch.space import Cube

# n random runs leave more than this many n-ths of their span at one end about once in a hundred times.
MARGIN = 5
# The doubt beyond the runs' reach sets in over this distance.
ONSET = 0.1
# With fewer points at a time, a large factor would be read from memory for too little work.
LEAST_BLOCK = 128


class Mixture(NamedTuple):
    """A blend's posterior at `… x q` points, for standardised outputs.

    Attributes:
        variance: As computed, so rounding may have taken it below the floor.
        deviations: `… x q x k`. Their products are what the members' disagreement adds to the covariance.
    """

    mean: Tensor
    variance: Tensor
    parts: list[Projection]
    deviations: Tensor | None


class Blend:
    """The Gaussian with the mean and covariance of a mixture of kernels. Points are in the user's units.

    Args:
        parts: The kernels, conditioned on the same runs, and heaviest first.
        wary: Whether to doubt all of them beyond the reach of the runs.
    """

    def __init__(self, parts: Sequence[Conditioned], weights: Sequence[float], wary: bool) -> None:
        self.parts, self.weights, self._wary, self.lead = parts, weights, wary, parts[0]
        self.runs, self.cube, self.basis = self.lead.runs, self.lead.cube, self.lead.basis
        self.floor = self.average([part.floor for part in parts])

    @classmethod
    def of(
        cls, runs: Runs, cube: Cube, basis: Basis, members: Sequence[Member], wary: bool, held: Tensor | None
    ) -> Self:
        """`held` has each member's σ², if that is not to be estimated."""
        parts = [
            Conditioned(
                runs, cube, Prior(each.kernel), basis, each.nugget, None, _own(held, place), each.inflation
            )
            for place, each in enumerate(members)
        ]
        return cls(parts, [each.weight for each in members], wary)

    def with_runs(
        self, X: Tensor, y: Tensor, basis: Basis, held: Tensor | None, stochastic: Stochastic | None
    ) -> Self:
        """The same kernels on other runs. If they begin with the present ones, that takes O(n²) a run."""
        runs = Runs(X, y, self.cube, basis, self.runs if _begins(X, self.runs.X) else None, stochastic)
        extends, parts = _begins(runs.unit, self.runs.unit) and not self.runs.scatter, []
        for place, old in enumerate(self.parts):
            factor = old.solution.factor if extends else None
            parts.append(
                Conditioned(
                    runs, self.cube, old.prior, basis, old.nugget, factor, _own(held, place), old.inflation
                )
            )
        return type(self)(parts, self.weights, self._wary)

    def average(self, values: Sequence[Tensor]) -> Tensor:
        """Of a value for each member."""
        total = values[0] * self.weights[0] if len(values) > 1 else values[0]
        for value, weight in zip(values[1:], self.weights[1:], strict=True):
            total = total.add(value, alpha=weight)
        return total

    @cached_property
    @outside_inference()
    def noise(self) -> Tensor:
        """A typical run's noise variance, for standardised outputs. It is without the inflation."""
        return self.average([part.solution.variance * (part.nugget / part.inflation) for part in self.parts])

    def noise_at(self, X: Tensor) -> Tensor:
        """The same for a new run at each point."""
        return self.noise * self.runs.shape_at(X)

    def points(self, X: Tensor) -> Points:
        """As the members take them."""
        return Points(self.cube.to_unit(X), self.basis.columns(X))

    def mean(self, X: Tensor, steady: bool = False) -> Tensor:
        """m(x) for standardised outputs, at O(n) a point. If `steady`, it has less jitter, and costs more."""
        at = self.points(X)
        return self.average([part.mean(at, steady) for part in self.parts])

    def project(self, X: Tensor, steady: bool = False) -> Mixture:
        at = self.points(X)
        parts = [part.project(at, steady) for part in self.parts]
        mean, variance = (
            self.average([each.mean for each in parts]),
            self.average([each.variance for each in parts]),
        )
        deviations = self._beyond_reach(at.unit, mean)
        if len(parts) > 1:
            means = torch.stack([each.mean for each in parts], dim=-1)
            deviations.insert(0, (means - mean.unsqueeze(-1)) * self._roots)
        if not deviations:
            return Mixture(mean, variance, parts, None)
        apart = joined(deviations, dim=-1)
        return Mixture(mean, variance + (apart * apart).sum(dim=-1), parts, apart)

    def covariance(self, a: Mixture, b: Mixture) -> Tensor:
        """c(x, x′), `… x a x b`."""
        total = self.average(
            [part.covariance(*at) for part, *at in zip(self.parts, a.parts, b.parts, strict=True)]
        )
        if a.deviations is None or b.deviations is None:
            return total
        shared = min(a.deviations.shape[-1], b.deviations.shape[-1])
        return total + a.deviations[..., :shared] @ b.deviations[..., :shared].mT

    def held_out(self, groups: Tensor | None = None) -> LeaveOneOut:
        """For the distinct runs' standardised outputs. Those with one number in `groups` go together."""
        found = [part.solution.left_out_together(groups) for part in self.parts]
        error = self.average([each.error for each in found])
        return LeaveOneOut(error, self.average([each.variance + (each.error - error) ** 2 for each in found]))

    def loo(self, groups: Tensor | None = None) -> LeaveOneOut:
        """The same in the outputs' units, for every run. One that was given twice is left out whole."""
        error, variance = self.held_out(groups)
        if self.runs.rows is not None:
            error, variance = error[self.runs.rows], variance[self.runs.rows]
            if (runs := self.runs).scatter:
                error = error + (runs.y - runs.restore(runs.outputs[runs.rows])) / runs.scale
                variance = variance + self.noise * (runs.shapes - runs.scatter.shape[runs.rows])
        return LeaveOneOut(error * self.runs.scale, variance * self.runs.scale**2)

    @property
    def block(self) -> int:
        """How many points to take at a time."""
        return max(LEAST_BLOCK, block_size(self.runs.unit.device) // self.runs.unit.shape[-2])

    def in_blocks(self, function: Callable[[Tensor], Tensor], X: Any) -> Any:
        """`function` of the rows of an array or a tensor, on the model's device.

        Memory stays flat, unless a graph is being recorded.
        """
        if isinstance(X, np.ndarray):
            return self.in_blocks(function, torch.from_numpy(np.require(X, requirements=["C", "W"]))).numpy()
        if is_tracing() or X.requires_grad:
            return function(X.to(self.runs.unit.device)).to(X.device)
        with torch.no_grad():
            if len(X) <= (rows := self.block):
                return function(X.to(self.runs.unit)).to(X)
            # Small results kept between large temporaries would fragment the heap.
            results = X.new_empty(len(X), *function(self.runs.distinct[:1]).shape[1:])
            for block, result in zip(X.split(rows), results.split(rows), strict=True):
                result.copy_(function(block.to(self.runs.unit)))
        return results

    def _beyond_reach(self, unit: Tensor, mean: Tensor) -> list[Tensor]:
        """A deviation for points where no run can check a kernel's sure guess, if there are any."""
        if not self._wary:
            return []
        if not (is_tracing() or self.cube.categories) and torch.equal(unit, unit.clamp(*self._reach)):
            return []
        edge, distance = beyond_reach(self.runs, unit, self._reach)
        if not (is_tracing() or (distance > 1e-9).any()):
            return []
        return [doubt_beyond(distance, (mean - self.mean(self.cube.from_unit(edge))).abs()).unsqueeze(-1)]

    @cached_property
    @outside_inference()
    def _roots(self) -> Tensor:
        return self.floor.new_tensor(self.weights).sqrt()

    @cached_property
    def _reach(self) -> tuple[Tensor, Tensor]:
        return reach_of(self.runs)


def reach_of(runs: Runs) -> tuple[Tensor, Tensor]:
    """The runs' own box, with a margin as far as that is inside the bounds."""
    low, high = span(runs.unit.detach())
    margin = (high - low) * MARGIN / runs.unit.shape[-2]
    return low.minimum((low - margin).clamp_min(0)), high.maximum((high + margin).clamp_max(1))


def beyond_reach(runs: Runs, unit: Tensor, reach: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """The nearest points within reach, and their distance. A value of a category that has no run adds 1."""
    cube, edge = runs.cube, unit.clamp(*reach)
    edge = torch.where(cube.is_category, unit, edge) if cube.categories else edge
    distance = (unit - edge).abs().sum(dim=-1)
    for column in cube.categories:
        seen = cube.choice(runs.unit, column).flatten()
        distance = distance + (cube.choice(unit, column)[..., None] != seen).all(dim=-1)
    return edge, distance


def doubt_beyond(distance: Tensor, change: Tensor) -> Tensor:
    """It grows to half of the `change` that a model foresees out there, and half of the outputs' range."""
    return (distance / ONSET).tanh() * (change / 2 + distance.clamp_max(1))


def _own(held: Tensor | None, place: int) -> Tensor | None:
    return None if held is None else held[place]


def _begins(rows: Tensor, first: Tensor) -> bool:
    head = rows[..., : first.shape[-2], :]
    return head.shape[-first.ndim :] == first.shape and bool((head == first).all())
