"""A Gaussian process with one kernel, conditioned on the runs."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from vigf_torch.models.derivatives import with_their_runs
from vigf_torch.models.kernels.fixed import FixedKernel
from vigf_torch.models.kernels.joint import Joint
from vigf_torch.models.solver import MIN_NUGGET, Factor, LeaveOneOut, Solution, extend, factorise
from vigf_torch.models.spec import Member
from vigf_torch.models.tensors import append, outside_inference
from vigf_torch.models.training import TrainingSet

# So few runs may give one value by chance, which says nothing of σ. It is then the size of that value.
FEW_RUNS = 3
# With kriging weights of this size, rounding reaches the twelfth digit of the mean.
LARGE_WEIGHTS = 1e4
RUNS_FOR_THE_SHIFT = 128


class Points(NamedTuple):
    """`… x q` points in the unit cube, and the trend's columns there."""

    unit: Tensor
    columns: Tensor


class Projection(NamedTuple):
    """The posterior at `… x q` points, for standardised outputs. Rounding may take the variance below 0."""

    features: Tensor
    mean: Tensor
    variance: Tensor
    explained: Tensor
    unexplained: Tensor


class GP:
    """The kriging equations for fixed runs and parameters.

    Args:
        factor: The Cholesky factor of the first runs, to be extended to the rest.
        process_variance: The σ² of the raw outputs, if it is not to be estimated.

    Attributes:
        floor: The variance below which s² is only rounding.
    """

    def __init__(
        self,
        training: TrainingSet,
        member: Member,
        *,
        factor: Factor | None = None,
        process_variance: Tensor | None = None,
    ) -> None:
        self.training = training
        self.nugget = member.nugget
        self.inflation = member.inflation
        theta = torch.from_numpy(member.theta).to(training.device)
        self.kernel = FixedKernel(member.form, theta)
        self._features = self.kernel.features(training.unit)
        columns, outputs = training.columns, training.outputs
        self._joint: Joint | None = None
        if derivatives := training.derivatives:
            self._joint = Joint(member.form, theta, training.unit, derivatives.rows)
            columns = append(columns, derivatives.columns, dim=-2)
            outputs = append(outputs, derivatives.values, dim=-1)

        scatter = training.scatter
        factor = self._factorise(factor)
        self.solution = Solution(
            factor,
            columns,
            outputs,
            variance=self._given_variance(process_variance),
            inflation=self.inflation,
            within=scatter and scatter.within(max(self.nugget, MIN_NUGGET)),
            is_array=training.is_array,
        )
        # A nugget that stands for noise leaves s² meaningful below it. One that only mends rounding does not.
        jitter = factor.nugget if factor.nugget > self.nugget or scatter or derivatives else MIN_NUGGET
        self.floor = self.solution.variance * jitter

    @property
    def process_variance(self) -> Tensor:
        """σ², `… x 1`, in the units of the outputs."""
        return self.solution.variance * self.training.scale**2

    @property
    def noise_variance(self) -> Tensor:
        """A typical run's, for standardised outputs. The inflation does not apply to it."""
        return self.solution.variance * (self.nugget / self.inflation)

    @property
    def coefficients(self) -> Tensor:
        """β̂, `p x 1`, in the units of the outputs. A constant column comes first."""
        beta = self.solution.beta
        return torch.cat([self.training.restore(beta[:1]), self.training.scale * beta[1:]])

    def mean(self, at: Points, precise: bool = False) -> Tensor:
        """m(x) for standardised outputs, at O(n) a point. If `precise`, it keeps more digits, at a cost."""
        less_one = precise and self._loses_digits
        across = self._across(self.kernel.features(at.unit), less_one)
        return self._mean(across, at.columns, less_one)

    def project(self, at: Points, precise: bool = False) -> Projection:
        less_one = precise and self._loses_digits
        features = self.kernel.features(at.unit)
        across = self._across(features, less_one)
        mean = self._mean(across, at.columns, less_one)
        explained, unexplained = self.solution.features(across + 1.0 if less_one else across, at.columns)
        variance = self.solution.posterior_variance(self.kernel.diagonal(features), explained, unexplained)
        return Projection(features, mean, variance, explained, unexplained)

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        """c(x, x′), `… x a x b`."""
        prior = self.kernel.between(a.features, b.features)
        posterior = prior - a.explained @ b.explained.mT + a.unexplained @ b.unexplained.mT
        return self.solution.variance.unsqueeze(-1) * posterior

    def held_out(self, groups: Tensor | None) -> LeaveOneOut:
        """`left_out`, with one error for each run. That of an array is its length."""
        if not self._joint:
            return self.solution.left_out_together(groups)
        errors, variance = self.left_out(groups)
        return LeaveOneOut(errors.squeeze(-1), variance)

    def derivative_errors(self) -> Tensor:
        """The part of each derivative that is put down to noise."""
        derivatives = self.training.derivatives
        assert self._joint
        assert derivatives
        noise = self._joint.noise(derivatives.shape)
        return noise * self.solution.weights[-len(noise) :, 0]

    def left_out(self, groups: Tensor | None) -> LeaveOneOut:
        """As `Solution.left_out_columns`, for the values. A run leaves with its derivatives."""
        if not self._joint:
            return self.solution.left_out_columns(groups)
        return self._left_out_alone if groups is None else self._left_out_with_derivatives(groups)

    @cached_property
    @outside_inference()
    def _left_out_alone(self) -> LeaveOneOut:
        runs = torch.arange(self.training.unit.shape[-2], device=self.training.device)
        return self._left_out_with_derivatives(runs)

    def _left_out_with_derivatives(self, groups: Tensor) -> LeaveOneOut:
        errors, variance = self.solution.left_out_columns(with_their_runs(groups, self.training.derivatives))
        return LeaveOneOut(errors[..., : len(groups), :], variance[..., : len(groups)])

    def _across(self, features: Tensor, less_one: bool) -> Tensor:
        """The correlations of some points with each row of the equations."""
        correlations = self.kernel.between(features, self._features, less_one)
        return self._joint.across(features, correlations) if self._joint else correlations

    def _factorise(self, factor: Factor | None) -> Factor:
        features, scatter = self._features, self.training.scatter
        if self._joint and (derivatives := self.training.derivatives):
            matrix = self._joint.matrix(self.kernel.between(features, features), derivatives.shape)
            of_values = scatter.shape if scatter else matrix.new_ones(features.shape[-2])
            return factorise(matrix, self.nugget, append(of_values, torch.zeros_like(derivatives.shape), -1))
        if factor and (known := factor.lower.shape[-1]) < features.shape[-2]:
            old, new = features[..., :known, :], features[..., known:, :]
            factor = extend(factor, self.kernel.between(new, old), self.kernel.between(new, new))
        return factor or factorise(
            self.kernel.between(features, features), self.nugget, scatter and scatter.shape
        )

    def _given_variance(self, process_variance: Tensor | None) -> Tensor | None:
        """σ² for standardised outputs, or None if it is to be estimated."""
        training = self.training
        if process_variance is not None:
            return process_variance / training.scale**2
        if (
            training.is_array
            or (training.derivatives and training.derivatives.values.any())
            or training.y.shape[-1] > FEW_RUNS
            or training.outputs.min() != training.outputs.max()
        ):
            return None
        has_noise = training.scatter and training.scatter.level
        return None if has_noise else torch.ones_like(training.outputs[..., :1])

    @property
    def _loses_digits(self) -> bool:
        """Whether the mean needs k − 1 in place of k. That is small where the weights on it are large."""
        return self.kernel.has_less_one and not self._joint and self.solution.size > LARGE_WEIGHTS

    def _mean(self, across: Tensor, columns: Tensor, less_one: bool) -> Tensor:
        mean = self.solution.mean(across, columns)
        return mean + self._sum_of_weights if less_one else mean

    @cached_property
    @outside_inference()
    def _sum_of_weights(self) -> Tensor:
        """Σa, which a mean from k − 1 lacks.

        Rounding in huge weights shifts the whole mean, by more than leave-one-out errors show. So that shift
        is measured at some of the runs, and taken back.
        """
        training, solution = self.training, self.solution
        total = solution.weights.sum(dim=-2, keepdim=True)
        some = slice(None, None, 1 + training.unit.shape[-2] // RUNS_FOR_THE_SHIFT)
        noise: Tensor | float = solution.factor.nugget
        if training.scatter:
            noise = noise + self.nugget * training.scatter.shape[..., None]
        outputs = training.outputs.mT if training.is_array else training.outputs[..., None]
        with torch.no_grad():
            across = self.kernel.between(self._features[..., some, :], self._features, less_one=True)
            computed = training.columns[..., some, :] @ solution.beta + across @ solution.weights + total
            exact = outputs - noise * solution.weights
        shift = (exact[..., some, :] - computed).mean(dim=-2).detach()
        return total.squeeze(-2) + shift
