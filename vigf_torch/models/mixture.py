"""Weighted Gaussian processes on the same runs: everything that predictions and criteria read."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from vigf_torch.models import geometry
from vigf_torch.models.blending import average, disagreements, mixed_moments
from vigf_torch.models.gp import GP, Points, Projection
from vigf_torch.models.kernels.pairs import block_size
from vigf_torch.models.reach import Reach, std_beyond
from vigf_torch.models.solver import Factor, LeaveOneOut
from vigf_torch.models.spec import Member
from vigf_torch.models.tensors import ALL, begins_with, outside_inference
from vigf_torch.models.training import TrainingSet
from vigf_torch.models.trends import CONSTANT

# With fewer points at a time, a large factor would be read from memory for too little work.
LEAST_BLOCK = 128
# A nugget is taken for noise, and not for fine detail, where s is below this share of its standard deviation.
RESOLVED_SHARE = 0.5


class MixedProjection(NamedTuple):
    """A mixture's posterior at `… x q` points, for standardised outputs.

    Attributes:
        variance: As computed, so rounding may have taken it below the floor.
        parts: That of each kernel.
        deviations: `… x q x k`. Their products are what the mixture adds to the kernels' own covariance.
    """

    mean: Tensor
    variance: Tensor
    parts: list[Projection]
    deviations: Tensor | None


class Mixture:
    """The Gaussian with the mean and the covariance of its members. It is solved when it is first used.

    Points are in the user's units. Of an array, the kernels give the variance of its length, which its
    coordinates divide as they do their LOO errors.

    Args:
        members: The fitted kernels, heaviest first.
        is_cautious: Whether to add the doubt that no kernel sees: beyond the runs, and within the nugget.
        lower: The mixture of the fidelity level below, whose mean is in the trend.
        process_variances: Each member's σ², if that is not to be estimated.
        factors: Each member's Cholesky factor of the first runs, to be extended to the rest.
    """

    def __init__(
        self,
        training: TrainingSet,
        members: Sequence[Member],
        *,
        is_cautious: bool = False,
        lower: "Mixture | None" = None,
        process_variances: Tensor | None = None,
        factors: Sequence[Factor] | None = None,
    ) -> None:
        self.training = training
        self.cube = training.cube
        self.members = members
        self.weights = [member.weight for member in members]
        self.is_cautious = is_cautious
        self.lower = lower
        self._process_variances = process_variances
        self._factors: Sequence[Factor | None] = factors or [None] * len(members)

    def on(
        self, training: TrainingSet, lower: "Mixture | None", process_variances: Tensor | None = None
    ) -> Self:
        """The same kernels on other runs. If they begin with the present ones, that takes O(n²) a run."""
        is_exact = not (training.scatter or self.training.scatter)
        has_only_values = not (training.gradients or self.training.gradients)
        may_extend = is_exact and has_only_values and begins_with(training.unit, self.training.unit)
        return type(self)(
            training,
            self.members,
            is_cautious=self.is_cautious,
            lower=lower,
            process_variances=process_variances,
            factors=[gp.solution.factor for gp in self.gps] if may_extend else None,
        )

    @cached_property
    @outside_inference()
    def gps(self) -> list[GP]:
        variances = [None] * len(self.members) if self._process_variances is None else self._process_variances
        gps = [
            GP(self.training, member, factor=factor, process_variance=variance)
            for member, factor, variance in zip(self.members, self._factors, variances, strict=True)
        ]
        self._factors = []  # They would double the memory.
        return gps

    @property
    def levels(self) -> list["Mixture"]:
        """Those below it and itself, cheapest first."""
        return [*self.lower.levels, self] if self.lower else [self]

    @property
    def device(self) -> torch.device:
        return self.training.device

    @cached_property
    def block(self) -> int:
        """How many points to take at a time. They pass through every level."""
        most_rows = max(level.training.size for level in self.levels)
        return max(LEAST_BLOCK, block_size(self.device) // most_rows)

    def record(self) -> dict[str, Any]:
        """What was fitted at this level, in plain numbers."""
        heaviest, *others = (member.record() for member in self.members)
        record = {**heaviest, "others": others}
        if self.training.stochastic and self.training.stochastic.profile:
            record["profile"] = self.training.stochastic.profile.record
        return record

    # In the units of the outputs.

    def mean(self, X: Tensor, places: Any = ALL) -> Tensor:
        """`q x m`, or at some of those m places."""
        return self._as_columns(self.training.restore(self.standardised_mean(X, precise=True)))[:, places]

    def moments(self, X: Tensor, noise: bool = False, places: Any = ALL) -> Tensor:
        """`q x 2 x m`, the mean and the standard deviation.

        With `noise` they are those of a new run, but for the `measured_noise`, which the caller adds.
        """
        at = self.project(X, precise=True)
        variance = at.variance.maximum(self._divided(self.floor))
        if self.lower:
            variance = variance + self.inherited_variance(X, at)
        variance = variance + self._nugget_variance(X, variance, noise)
        mean = self.training.restore(at.mean)
        std = self.training.scale * variance.sqrt()
        return torch.stack([self._as_columns(mean), self._as_columns(std)], dim=1)[..., places]

    @cached_property
    def noise_std(self) -> float:
        """That of a typical run."""
        return float(self.noise_variance.sqrt() * self.training.scale)

    @property
    def measured_noise(self) -> float:
        """The same if repeats have shown it, in a simulator that was not said to be random, and else 0."""
        return self.noise_std if self.training.conflicts and not self.training.is_array else 0.0

    def loo(self, groups: Tensor | None = None) -> LeaveOneOut:
        """`held_out`, for every run of a single number. One that was given twice is left out whole."""
        training = self.training
        error, variance = self.held_out(groups)
        if training.rows is not None:
            error, variance = error[training.rows], variance[training.rows]
        if training.rows is not None and training.scatter:
            site_means = training.restore(training.outputs[training.rows])
            error = error + (training.y - site_means) / training.scale
            variance = variance + self.noise_variance * (
                training.shapes - training.scatter.shape[training.rows]
            )
        return LeaveOneOut(error * training.scale, variance * training.scale**2)

    @torch.no_grad()
    def typical_inherited_std(self) -> float:
        """What the levels below add between the runs, of which a fit to this level knows nothing."""
        if not self.lower:
            return 0.0
        variance = self.inherited_variance(self._probes, self.project(self._probes))
        return float(variance.mean().sqrt() * self.training.scale)

    def run_errors(self) -> np.ndarray:
        """`n x m`, each run less its prediction when it is left out with its twins."""
        training = self.training
        errors = training.scale * self.loo_errors
        if training.rows is not None:
            from_site_means = training.y - training.restore(training.outputs[..., training.rows])
            errors = errors[training.rows] + torch.atleast_2d(from_site_means).T
        return errors.cpu().numpy()

    # For standardised outputs.

    @cached_property
    @outside_inference()
    def floor(self) -> Tensor:
        """The variance below which s² is only rounding."""
        return average(self.weights, [gp.floor for gp in self.gps])

    @cached_property
    @outside_inference()
    def noise_variance(self) -> Tensor:
        """That of a typical run."""
        return average(self.weights, [gp.noise_variance for gp in self.gps])

    def noise_variance_at(self, X: Tensor) -> Tensor:
        """That of a new run at each point."""
        return self.noise_variance * self.training.shape_at(X)

    def points(self, X: Tensor) -> Points:
        """As each of the `gps` takes them."""
        return Points(self.cube.to_unit(X), self.training.basis.columns(X))

    def standardised_mean(self, X: Tensor, precise: bool = False) -> Tensor:
        """m(x), at O(n) a point. If `precise`, it keeps more digits, at a cost."""
        points = self.points(X)
        return average(self.weights, [gp.mean(points, precise) for gp in self.gps])

    def project(self, X: Tensor, precise: bool = False) -> MixedProjection:
        points = self.points(X)
        parts = [gp.project(points, precise) for gp in self.gps]
        means = [part.mean for part in parts]
        mean = average(self.weights, means)
        variance = self._divided(average(self.weights, [part.variance for part in parts]))

        deviations = disagreements(self.weights, means, mean) if len(parts) > 1 else []
        if self.is_cautious and (beyond := self._reach.beyond(points.unit)):
            edge, distance = beyond
            deviations.append(self._std_beyond(distance, mean - self.standardised_mean(edge)))
        if not deviations:
            return MixedProjection(mean, variance, parts, None)
        stacked = torch.stack(deviations, dim=-1)
        return MixedProjection(mean, variance + (stacked * stacked).sum(dim=-1), parts, stacked)

    def covariance(self, a: MixedProjection, b: MixedProjection) -> Tensor:
        """c(x, x′) of a single number, `… x a x b`."""
        parts = zip(self.gps, a.parts, b.parts, strict=True)
        covariance = average(self.weights, [gp.covariance(at_a, at_b) for gp, at_a, at_b in parts])
        if a.deviations is None or b.deviations is None:
            return covariance
        common = min(a.deviations.shape[-1], b.deviations.shape[-1])
        return covariance + a.deviations[..., :common] @ b.deviations[..., :common].mT

    def held_out(self, groups: Tensor | None = None) -> LeaveOneOut:
        """The LOO errors at the distinct points. Those with one number in `groups` are left out together."""
        errors, variances = zip(*(gp.held_out(groups) for gp in self.gps), strict=True)
        return LeaveOneOut(*mixed_moments(self.weights, errors, variances))

    def derivative_errors(self) -> Tensor:
        """Each of the training set's `derivatives`, less that of the mean."""
        return average(self.weights, [gp.derivative_errors() for gp in self.gps])

    @torch.no_grad()
    def std_between_over_left_out(self) -> float:
        """The kernels' typical s for a new run between the runs, over that for a run that is left out."""
        probes = self.points(self._probes)
        between, left_out = [], []
        for gp in self.gps:
            between.append(gp.project(probes).variance.clamp_min(0).mean() + gp.nugget * gp.solution.variance)
            left_out.append(self.shares @ gp.left_out(self.twins).variance)
        ratio = average(self.weights, between) / average(self.weights, left_out)
        return float(ratio.nan_to_num(nan=1.0).sqrt())

    @cached_property
    def twins(self) -> Tensor | None:
        return geometry.twins(self.training.unit, self.cube)

    @cached_property
    def shares(self) -> Tensor:
        """The share of the box that each distinct point stands for."""
        return geometry.shares(self.training.unit, self.twins, self.cube)

    @cached_property
    @outside_inference()
    def loo_errors(self) -> Tensor:
        """`n x m`, at the distinct points, each of which is left out with its twins."""
        return average(self.weights, [gp.left_out(self.twins).error for gp in self.gps])

    @property
    def slope(self) -> Tensor:
        """β̂ of the level below."""
        return average(self.weights, self._slopes)

    def inherited_variance(self, X: Tensor, at: MixedProjection) -> Tensor:
        """What the doubt of the levels below adds, at some points and their projection.

        The mean is β m̃(x) + λᵀ(y − β m̃(X)). So an error e of m̃ reaches it as β (e(x) − λᵀe(X)), which is 0 at
        this level's own runs X. Derivatives would mend more of it, so the λ of the values alone is cautious.
        """
        assert self.lower
        gps, parts = self.gps, at.parts
        if self.training.derivatives:
            gps = self._of_values.gps
            parts = [gp.project(self.points(X)) for gp in gps]
        below = self.lower.project(X)
        below_at_runs, among_runs = self._lower_at_runs
        influences = [
            slope * gp.solution.influence(part.explained, part.unexplained)
            for slope, gp, part in zip(self._slopes, gps, parts, strict=True)
        ]
        influence = average(self.weights, influences)
        with_runs = self.lower.covariance(below, below_at_runs)
        mended = (influence * (2 * self.slope * with_runs - influence @ among_runs)).sum(dim=-1)
        variance = (self.slope**2 * below.variance - mended).clamp_min(0)
        if self.lower.lower:
            variance = variance + self.slope**2 * self.lower.inherited_variance(X, below)
        return variance

    @cached_property
    @outside_inference()
    def _slopes(self) -> list[Tensor]:
        if self.training.basis is CONSTANT:  # The level below was of no use.
            return [torch.zeros_like(self.training.scale)] * len(self.gps)
        return [gp.solution.beta[-1, 0] for gp in self.gps]

    @cached_property
    @outside_inference()
    def _of_values(self) -> "Mixture":
        return Mixture(self.training.with_gradients(None), self.members)

    @cached_property
    @outside_inference()
    def _lower_at_runs(self) -> tuple[MixedProjection, Tensor]:
        assert self.lower
        at_runs = self.lower.project(self.training.distinct)
        return at_runs, self.lower.covariance(at_runs, at_runs)

    def _nugget_variance(self, X: Tensor, variance: Tensor, noise: bool) -> Tensor | float:
        """What the nugget adds. Unless it is known to be noise, it may be fine detail of the function."""
        training = self.training
        if training.is_array:
            return self._divided(self.noise_variance) if noise or not training.scatter else 0.0
        if training.scatter:
            return self.noise_variance_at(X) if noise and training.stochastic else 0.0
        if noise:
            return self.noise_variance
        return as_detail(variance, self.noise_variance) if self.is_cautious else 0.0

    @cached_property
    @outside_inference()
    def _reach(self) -> Reach:
        return Reach(self.training)

    @property
    def _probes(self) -> Tensor:
        return self.cube.from_unit(geometry.probes(self.training.unit, self.cube))

    def _std_beyond(self, distance: Tensor, change: Tensor) -> Tensor:
        if not self.training.is_array:
            return std_beyond(distance, change.abs())
        return std_beyond(distance, change.norm(dim=-1))[:, None] * self._shares_of_spread.sqrt()

    def _as_columns(self, values: Tensor) -> Tensor:
        return values if self.training.is_array else values[:, None]

    def _divided(self, variance: Tensor) -> Tensor:
        """That of an array's length, among its coordinates."""
        return variance[..., None] * self._shares_of_error if self.training.is_array else variance

    @cached_property
    def _shares_of_error(self) -> Tensor:
        return self._shares_of(self.loo_errors)

    @cached_property
    def _shares_of_spread(self) -> Tensor:
        outputs = self.training.outputs
        return self._shares_of(outputs.T - outputs.mean(dim=-1))

    @outside_inference()
    def _shares_of(self, values: Tensor) -> Tensor:
        squares = self.shares @ values.square() + 1e-300
        return squares / squares.sum()


def as_detail(variance: Any, nugget: Any) -> Any:
    """What a nugget adds to the variance. It fades only where the runs pin the function down far more."""
    share = (variance / (RESOLVED_SHARE**2 * nugget + 1e-300)).clip(max=1.0)
    return nugget * share * share
