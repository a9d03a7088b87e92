"""The model of an array at one level: its principal components, each of which is emulated."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from vigf_torch.models import geometry
from vigf_torch.models.blending import average, mixed_moments
from vigf_torch.models.gp import FEW_RUNS
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.tensors import ALL, in_blocks, jacobian, on_host, outside_inference
from vigf_torch.outputs.pca import PCA
from vigf_torch.support.arrays import hypot, root_mean_square

RUNS_FOR_THE_NOISE = 50


class Own(NamedTuple):
    """A component's own model, and its weight beside the shared one."""

    component: int
    model: Mixture
    weight: float


@dataclass(frozen=True, eq=False)
class Components:
    """It answers as a `Mixture` does, with a column for each of the array's p places.

    Attributes:
        values: `n x p`, those of the runs, less `gain` times the mean of the `lower` level.
        pca: The components of those values that are emulated.
        shared: One mixture of kernels for the scores of all components.
    """

    values: np.ndarray
    pca: PCA
    shared: Mixture
    own: Sequence[Own] = ()
    lower: "Components | None" = None
    gain: float = 0.0

    measured_noise = 0.0

    @property
    def device(self) -> torch.device:
        return self.shared.device

    @property
    def block(self) -> int:
        return min(self.shared.block, self.lower.block) if self.lower else self.shared.block

    def scores(self, X: Tensor) -> Tensor:
        """`q x k`, the mean of each component."""
        scores = self.shared.mean(X, self._kept)
        for own, weights in zip(self.own, self._weights, strict=True):
            scores = average([1 - weights, weights], [scores, own.model.mean(X)])
        return scores

    def mean(self, X: Tensor, places: Any = ALL) -> Tensor:
        mean = self._assembled(self.scores(X), places)
        return mean + self.gain * self.lower.mean(X, places) if self.lower else mean

    def moments(self, X: Tensor, noise: bool = False, places: Any = ALL) -> Tensor:
        scores, variances = self._moments_of_scores(X, noise)
        variance = variances @ self._shapes[:, places].square()
        variance = variance + self._share_of_truncation(noise) * self._truncation[places]
        mean = self._assembled(scores, places)
        std = self.pca.scale * variance.sqrt() + self._std_of_a_constant
        if self.lower:
            mean_below, std_below = self.lower.moments(X, False, places).unbind(dim=1)
            mean = mean + self.gain * mean_below
            std = hypot(std, self.gain * std_below)
        return torch.stack([mean, std], dim=1)

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """`q x d x p`, the gradient of the mean. It takes a pass for each component, and not each place."""
        of_scores = jacobian(
            lambda X: in_blocks(self.scores, X, self.block, self.device), points, len(self.values)
        )
        slopes = self.pca.scale * of_scores.swapaxes(1, 2) @ self.pca.shapes
        return slopes + self.gain * self.lower.slopes(points) if self.lower else slopes

    @cached_property
    def noise_std(self) -> np.ndarray:
        """At each place, what a typical new run adds to the standard deviation of the mean."""
        sizes = abs(self.values).max(axis=1)
        rows = geometry.stratified(sizes, min(len(sizes), RUNS_FOR_THE_NOISE))
        X = self.shared.training.X[rows.tolist()]
        with torch.no_grad():
            of_a_run, of_the_mean = (self.moments(X, noise)[:, 1] / self.pca.scale for noise in (True, False))
        added = (of_a_run.square() - of_the_mean.square()).mean(dim=0).clamp_min(0)
        return self.pca.scale * added.sqrt().cpu().numpy()

    def run_errors(self) -> np.ndarray:
        """`n x p`, LOO errors of the shared kernels. They flatter, since the components saw every run."""
        centre, scale, scores, shapes = self.pca
        predicted = scores - self.shared.run_errors()[:, self._kept]
        return self.values - centre - scale * predicted @ shapes

    def record(self) -> dict[str, Any]:
        """What was fitted at this level, in plain numbers."""
        return {
            "components": len(self.pca.shapes),
            "shared": [member.record() for member in self.shared.members],
            "own": [
                {**own.model.record(), "component": own.component, "share": own.weight} for own in self.own
            ],
        }

    def _moments_of_scores(self, X: Tensor, noise: bool) -> tuple[Tensor, Tensor]:
        """The mean and the variance of each component."""
        scores, std = self.shared.moments(X, noise, self._kept).unbind(dim=1)
        variances = std.square()
        for own, weights in zip(self.own, self._weights, strict=True):
            own_scores, own_std = own.model.moments(X, noise).unbind(dim=1)
            own_variance = own_std.square() + (own.model.measured_noise**2 if noise else 0.0)
            scores, variances = mixed_moments(
                [1 - weights, weights], [scores, own_scores], [variances, own_variance]
            )
        return scores, variances

    def _assembled(self, scores: Tensor, places: Any) -> Tensor:
        return self._centre[places] + (self.pca.scale * scores) @ self._shapes[:, places]

    def _share_of_truncation(self, noise: bool) -> float:
        """What is truncated of a random simulator is mostly noise, of which only a part reaches its mean."""
        runs, components = self.pca.scores.shape
        return (components + 1) / runs if self.shared.training.stochastic and not noise else 1.0

    @property
    def _kept(self) -> slice:
        return slice(len(self.pca.shapes))

    @cached_property
    def _std_of_a_constant(self) -> float:
        """A few runs may agree by chance. As for a number, the standard deviation is then their size."""
        training = self.shared.training
        if self.pca.shapes.size or len(training.unit) > FEW_RUNS:
            return 0.0
        with torch.no_grad():
            return root_mean_square(self.mean(training.X[:1]).cpu().numpy()) or 1.0

    @cached_property
    def _weights(self) -> list[Tensor]:
        """For each own model, a row that has its weight at its component, and 0 at the others."""
        marks = np.eye(len(self.pca.shapes))
        return [self._on_device(own.weight * marks[own.component]) for own in self.own]

    @cached_property
    def _centre(self) -> Tensor:
        return self._on_device(self.pca.centre)

    @cached_property
    def _shapes(self) -> Tensor:
        return self._on_device(self.pca.shapes)

    @cached_property
    def _truncation(self) -> Tensor:
        return self._on_device(self.pca.truncation(self.values))

    @outside_inference()
    def _on_device(self, values: np.ndarray) -> Tensor:
        return on_host(values).to(self.device)
