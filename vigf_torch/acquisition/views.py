"""What a criterion needs to know of a model, and how it reads one of our own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from vigf_torch.models.blending import average
from vigf_torch.models.mixture import MixedProjection, Mixture
from vigf_torch.models.tensors import distances
from vigf_torch.space import Cube

# Maps `… x d` points in the user's units to those in which distances are taken.
Scaling = Callable[[Tensor], Tensor]
# Maps `b x q x d` points to their covariances with each other, and with some fixed points.
Covariances = Callable[[Tensor], tuple[Tensor, Tensor]]


class Belief(NamedTuple):
    """The posterior at `b x q` points. An ensemble puts its members in an axis before b."""

    mean: Tensor
    variance: Tensor
    to_pending: Tensor | None  # b x q x p correlations
    among: Tensor | None  # b x q x q correlations, if q > 1


class View(Protocol):
    """A model and the pending runs. Outputs and beliefs are divided by exp(`log_scale`)."""

    X: Tensor
    log_scale: Tensor
    log_inputs: tuple[int, ...]
    categories: tuple[int, ...]
    is_noisy: bool

    def believe(self, X: Tensor) -> Belief: ...

    def nearest_output(self, X: Tensor) -> Tensor:
        """y*, for each of `b x q` points."""


class SingleView(ABC):
    """A `View` of one level."""

    log_scale: Tensor
    log_inputs: tuple[int, ...] = ()
    categories: tuple[int, ...] = ()
    is_noisy = False  # Whether the simulator is known to be random, so that a repeat may teach.
    noise: Tensor  # The variance below which a new run can resolve nothing.

    def __init__(self, X: Tensor, outputs: Tensor, scaled: Scaling, pending: Tensor | None) -> None:
        self.X, self.scaled, self.pending = X, scaled, pending
        self._outputs, self._points = outputs, scaled(X)

    @abstractmethod
    def believe(self, X: Tensor) -> Belief: ...

    @abstractmethod
    def covariance_with(self, fixed: Tensor) -> Covariances: ...

    @abstractmethod
    def box(self, bounds: Tensor | None) -> Cube:
        """The given bounds, or else the model's."""

    def nearest_output(self, X: Tensor) -> Tensor:
        return self._outputs[nearest(self.scaled(X.detach()), self._points)]

    def noise_at(self, X: Tensor) -> Tensor:
        """`noise` for a run at each point."""
        return self.noise * torch.ones_like(X[..., 0])

    def surprises(self) -> Tensor | None:
        """The runs' squared standardised LOO errors, if the model has them."""
        return None

    def novelty(self, X: Tensor, variance: Tensor) -> Tensor | float:
        """A factor for points whose variance is lost in rounding, by which the farther from the runs win."""
        return 1.0


class KrigingView(SingleView):
    """Reads one of our own models directly, at a tenth of the cost of its `posterior`."""

    def __init__(
        self, mixture: Mixture, scaling: Scaling | None, pending: Tensor | None, weight: float = 1.0
    ) -> None:
        self.mixture = mixture
        training, cube = mixture.training, mixture.cube
        self.is_noisy = bool(training.stochastic)
        self.categories, self.log_inputs = cube.categories, cube.log_inputs
        # A random output is no measure of the function beside it, and would draw runs to where it strays.
        outputs = mixture.standardised_mean(training.distinct).detach() if self.is_noisy else training.outputs
        super().__init__(training.distinct, outputs, scaling or cube.locate, pending)
        self.log_scale = (abs(weight) * training.scale).log()
        nuggets = [gp.solution.variance * gp.nugget for gp in mixture.gps]
        self.noise = average(mixture.weights, nuggets) + 9 * mixture.floor
        self._pending = None if pending is None else mixture.project(pending)
        self._occupied = self._points if pending is None else torch.cat([self._points, self.scaled(pending)])

    def believe(self, X: Tensor) -> Belief:
        at = self.mixture.project(X)
        to_pending = None if self._pending is None else self.correlation(at, self._pending)
        among = self.correlation(at, at) if X.shape[-2] > 1 else None
        variance = at.variance.maximum(self.mixture.floor) * self.novelty(X, at.variance)
        if self.is_noisy:  # Only the part of it that one more run would remove.
            variance = variance.square() / (variance + self.noise_at(X))
        return Belief(at.mean, variance, to_pending, among)

    def noise_at(self, X: Tensor) -> Tensor:
        return self.noise * self.mixture.training.shape_at(X)

    def covariance_with(self, fixed: Tensor) -> Covariances:
        anchor = self.mixture.project(fixed)

        def covariances(X: Tensor) -> tuple[Tensor, Tensor]:
            at = self.mixture.project(X)
            among = at.variance.unsqueeze(-1) if X.shape[-2] == 1 else self.mixture.covariance(at, at)
            return among, self.mixture.covariance(at, anchor)

        return covariances

    def box(self, bounds: Tensor | None) -> Cube:
        return (
            self.mixture.cube
            if bounds is None
            else Cube(bounds.to(self.X), self.log_inputs, categories=self.categories)
        )

    def surprises(self) -> Tensor | None:
        if self.is_noisy:  # They would be chance.
            return None
        error, variance = self.mixture.held_out()
        return error.square() / variance

    def novelty(self, X: Tensor, variance: Tensor) -> Tensor | float:
        above = variance > self.mixture.floor
        if above.all():
            return 1.0
        unit = self.scaled(X)
        spread = self.spread(unit, self._occupied[nearest(unit, self._occupied)])
        if X.shape[-2] > 1:
            apart = self.spread(unit.unsqueeze(-2), unit.unsqueeze(-3))
            spread = spread.minimum(apart.diagonal_scatter(spread, dim1=-2, dim2=-1).amin(dim=-1))
        return torch.where(above, 1.0, spread)

    @staticmethod
    def spread(a: Tensor, b: Tensor) -> Tensor:
        """How far apart pairs of scaled points are, for `novelty`."""
        return (a - b).square().mean(dim=-1) + 1e-20

    def correlation(self, a: MixedProjection, b: MixedProjection) -> Tensor:
        first, second = (at.variance.maximum(self.mixture.floor).rsqrt() for at in (a, b))
        return self.mixture.covariance(a, b) * first.unsqueeze(-1) * second.unsqueeze(-2)


def nearest(unit: Tensor, points: Tensor) -> Tensor:
    """For each of `… x d` points, the row of `points` that is closest."""
    return distances(unit.detach().flatten(end_dim=-2), points).argmin(dim=-1).view(unit.shape[:-1])
