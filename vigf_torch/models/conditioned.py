"""One kernel, conditioned on the runs."""

from functools import cached_property
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from vigf_torch.models.kernels import NativeKernel
from vigf_torch.models.kernels.base import Correlate
from vigf_torch.models.kernels.foreign import form_of, read_theta
from vigf_torch.models.kernels.pairs import block_size
from vigf_torch.models.runs import Runs
from vigf_torch.models.solver import MIN_NUGGET, Factor, Solution, extend, factorise
from vigf_torch.models.tensors import outside_inference
from vigf_torch.models.tracing import is_tracing
from vigf_torch.models.trends import Basis
from vigf_torch.space import Cube
from vigf_torch.waiting import in_steps

# So few runs may give one value by chance, which says nothing of σ. It is then the size of that value.
FEW_RUNS = 3
# With weights of this size, rounding reaches the twelfth digit of the mean.
LARGE_WEIGHTS = 1e4
RUNS_FOR_THE_SHIFT = 128


class Prior:
    """A kernel with its parameters as they are now, on points of the unit cube."""

    def __init__(self, kernel: Kernel) -> None:
        self.features, self._correlate = form_of(kernel).at(read_theta(kernel))
        self._unit_diagonal = isinstance(kernel, NativeKernel)
        self.less_one = kernel.less_one(read_theta(kernel)) if self._unit_diagonal else None

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        return self.between(self.features(a), self.features(b))

    def between(self, a: Tensor, b: Tensor, correlate: Correlate | None = None) -> Tensor:
        """`… x a x b` correlations of features, in blocks, since each needs d times its size on the way."""
        correlate = correlate or self._correlate
        if b.ndim == 2 and a.ndim > 2:
            return self.between(a.flatten(end_dim=-2), b, correlate).unflatten(0, a.shape[:-1])
        rows = max(1, block_size(a.device) // b.numel())
        if is_tracing() or a.shape[-2] <= rows:
            return correlate(a, b)
        if a.requires_grad or b.requires_grad or a.ndim > 2 or b.ndim > 2:
            return torch.cat([correlate(block, b) for block in a.split(rows, dim=-2)], dim=-2)
        found = a.new_empty(len(a), len(b))  # Joining the blocks would take twice the memory.
        for start in in_steps("Comparing runs", range(0, len(a), rows)):
            found[start : start + rows] = correlate(a[start : start + rows], b)
        return found

    def diagonal(self, a: Tensor) -> Tensor | float:
        return 1.0 if self._unit_diagonal else self._correlate(a.unsqueeze(-2), a.unsqueeze(-2))[..., 0, 0]


class Points(NamedTuple):
    """`… x q` points in the unit cube, and the trend's columns there."""

    unit: Tensor
    columns: Tensor


class Projection(NamedTuple):
    """The posterior at `… x q` points, for standardised outputs."""

    features: Tensor
    mean: Tensor
    variance: Tensor  # As computed, so rounding may have taken it below the floor.
    explained: Tensor
    unexplained: Tensor


class Conditioned:
    """The kriging equations for fixed runs and parameters.

    Args:
        factor: The Cholesky factor of the first runs, to be extended to the rest.
        variance: The σ² of the raw outputs, if it is not to be estimated.
        inflation: A factor on the estimate.
    """

    def __init__(
        self,
        runs: Runs,
        cube: Cube,
        prior: Prior,
        basis: Basis,
        nugget: float,
        factor: Factor | None = None,
        variance: Tensor | None = None,
        inflation: float = 1.0,
    ) -> None:
        self.inflation = inflation
        self.runs, self.cube, self.prior, self.basis, self.nugget = runs, cube, prior, basis, nugget
        self._features = prior.features(runs.unit)
        factor, scatter = None if runs.scatter else factor, runs.scatter
        known = 0 if factor is None else factor.lower.shape[-1]
        if factor is not None and known < runs.unit.shape[-2]:
            old, new = self._features[..., :known, :], self._features[..., known:, :]
            factor = extend(factor, prior.between(new, old), prior.between(new, new))
        factor = factor or factorise(
            prior.between(self._features, self._features), nugget, scatter and scatter.shape
        )
        held = None if variance is None else variance / runs.scale**2
        if (
            held is None
            and runs.y.shape[-1] <= FEW_RUNS
            and runs.outputs.min() == runs.outputs.max()
            and not (scatter and scatter.level)
        ):
            held = torch.ones_like(runs.outputs[..., :1])
        self.solution = Solution(
            factor,
            runs.columns,
            runs.outputs,
            held,
            inflation,
            scatter and scatter.within(max(nugget, MIN_NUGGET)),
            runs.pooled,
        )
        # A nugget that stands for noise leaves s² meaningful below it. One that only mends rounding does not.
        self.floor = self.solution.variance * (
            factor.nugget if factor.nugget > nugget or scatter else MIN_NUGGET
        )

    @property
    def process_variance(self) -> Tensor:
        """σ², `… x 1`, in the units of the outputs."""
        return self.solution.variance * self.runs.scale**2

    @property
    def coefficients(self) -> Tensor:
        """β̂, `p x 1`, in the units of the outputs. A constant column comes first."""
        beta = self.solution.beta
        return torch.cat([self.runs.restore(beta[:1]), self.runs.scale * beta[1:]])

    def mean(self, at: Points, steady: bool = False) -> Tensor:
        """m(x) for standardised outputs, at O(n) a point. If `steady`, it has less jitter."""
        return self._across(self.prior.features(at.unit), at.columns, steady)[0]

    def project(self, at: Points, steady: bool = False) -> Projection:
        mean, across = self._across(features := self.prior.features(at.unit), at.columns, steady)
        v, u = self.solution.features(
            across + 1.0 if steady and self._can_be_steadied else across, at.columns
        )
        return Projection(features, mean, self.solution.doubt(self.prior.diagonal(features), v, u), v, u)

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        """c(x, x′), `… x a x b`."""
        prior = self.prior.between(a.features, b.features)
        shrunk = prior - a.explained @ b.explained.mT + a.unexplained @ b.unexplained.mT
        return self.solution.variance.unsqueeze(-1) * shrunk

    @property
    def _can_be_steadied(self) -> bool:
        return bool(self.prior.less_one) and self.solution.size > LARGE_WEIGHTS

    def _across(self, features: Tensor, columns: Tensor, steady: bool) -> tuple[Tensor, Tensor]:
        """The mean, and k or, for a steady one, k − 1. That is small where the weights on it are large."""
        if not (steady and self._can_be_steadied):
            across = self.prior.between(features, self._features)
            return self.solution.mean(across, columns), across
        across = self.prior.between(features, self._features, self.prior.less_one)
        return self.solution.mean(across, columns) + self._constant, across

    @cached_property
    @outside_inference()
    def _constant(self) -> Tensor:
        """Σa, which a steady mean lacks. Rounding in huge weights shifts the whole mean, by more than
        leave-one-out errors show. So that shift is measured at some of the runs, and taken back."""
        runs, solution, total = self.runs, self.solution, self.solution.weights.sum(dim=-2, keepdim=True)
        some = slice(None, None, 1 + runs.unit.shape[-2] // RUNS_FOR_THE_SHIFT)
        noise = solution.factor.nugget + (self.nugget * runs.scatter.shape[..., None] if runs.scatter else 0)
        with torch.no_grad():
            across = self.prior.between(self._features[..., some, :], self._features, self.prior.less_one)
            found = runs.columns[..., some, :] @ solution.beta + across @ solution.weights + total
            due = (runs.outputs.mT if runs.pooled else runs.outputs[..., None]) - noise * solution.weights
        return total.squeeze(-2) + (due[..., some, :] - found).mean(dim=-2).detach()
