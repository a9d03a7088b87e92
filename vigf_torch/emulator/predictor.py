"""Predictions of a Kriging on one scale. It takes and gives arrays or, for a graph, tensors."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from vigf_torch.arrays import hypot, root_mean_square
from vigf_torch.emulator.transforms import LINEAR, Transform
from vigf_torch.models import geometry
from vigf_torch.models.blend import Mixture
from vigf_torch.models.hierarchical import inherited_variance, levels_of
from vigf_torch.models.kriging import Kriging
from vigf_torch.models.selection import Z_95

# A nugget is taken for noise where s is below this share of it.
CLOSELY = 0.5


class Gaussian(NamedTuple):
    """What is believed at some points, on the model's scale. `noise` is what repeats have shown."""

    centre: np.ndarray
    std: np.ndarray
    transform: Transform
    limit: float
    noise: float = 0.0

    @property
    def median(self) -> np.ndarray:
        return self.transform.undo(self.centre, self.limit)

    def widened(self, factor: np.ndarray | float) -> "Gaussian":
        """With the doubt scaled, and the noise added as it is."""
        return self._replace(std=hypot(factor * self.std, *[self.noise] * bool(self.noise)), noise=0.0)

    def quantile(self, z: np.ndarray | float) -> np.ndarray:
        """The output at `z` standard deviations from the centre."""
        return self.transform.undo(self.centre, self.limit, z * self.std)

    def reach(self, z: np.ndarray | float) -> np.ndarray:
        """How far that is from the output at the centre. On the plain scale, an offset costs no digit."""
        return abs(z * self.std if self.transform is LINEAR else self.quantile(z) - self.median)

    def spread(self) -> np.ndarray:
        """Half the width of the output's 95% interval, over 1.96."""
        return (self.reach(Z_95) + self.reach(-Z_95)) / (2 * Z_95)


def as_detail(variance: Any, nugget: Any) -> Any:
    """What a nugget adds to the doubt, unless repeats have shown it to be noise.

    It may be fine detail of an exact simulator. So it fades only where the runs pin the trend down far more.
    """
    share = (variance / (CLOSELY**2 * nugget + 1e-300)).clip(max=1.0)
    return nugget * share * share


class Predictor:
    """It keeps all that does not depend on the points, and so does not follow later changes to the model."""

    def __init__(self, model: Kriging, transform: Transform) -> None:
        self._levels = [level.predictor() for level in levels_of(model)]
        self.blend, self.transform, self._searches = self._levels[-1], transform, model.spec.searches
        # A prediction passes through every level, so the one with the most runs sets the size of a block.
        self._in_blocks = min(self._levels, key=lambda level: level.block).in_blocks

    def mean(self, points: Any) -> Any:
        blend = self.blend
        return self.transform.undo(
            self._in_blocks(lambda X: blend.runs.restore(blend.mean(X, steady=True)), points), self._limit
        )

    def at(self, points: Any, noise: bool = False) -> Gaussian:
        """With `noise`, it is for a new run."""
        blend, inherited, shown = (
            self.blend,
            self._inherited,
            self.noise if noise and self.blend.runs.conflicts else 0.0,
        )

        def moments(X: Tensor) -> Tensor:
            variance = (at := blend.project(X, steady=True)).variance.maximum(blend.floor)
            if len(self._levels) > 1:
                variance = variance + inherited(X, at)
            if not blend.runs.scatter and (noise or self._searches):
                variance = variance + (blend.noise if noise else as_detail(variance, blend.noise))
            if noise and blend.runs.stochastic:  # It was learnt, and so is scaled like the doubt.
                variance += blend.noise_at(X)
            return torch.stack([blend.runs.restore(at.mean), blend.runs.scale * variance.sqrt()], dim=-1)

        found = self._in_blocks(moments, points)
        return Gaussian(found[:, 0], found[:, 1], self.transform, self._limit, shown)

    def left_out(self) -> Gaussian:
        """For each run, when it and its twins are left out, and the parameters stay as they are."""
        blend, runs = self.blend, self.blend.runs
        error, variance = blend.loo(geometry.twins(runs.unit, runs.cube))
        return Gaussian(
            (runs.y - error).cpu().numpy(), variance.sqrt().cpu().numpy(), self.transform, self._limit
        )

    def gaussian(self, centre: np.ndarray, std: float) -> Gaussian:
        return Gaussian(centre, np.full_like(centre, std), self.transform, self._limit)

    @cached_property
    def noise(self) -> float:
        """A typical run's, as a standard deviation on the model's scale."""
        return float(self.blend.noise.sqrt() * self.blend.runs.scale)

    @cached_property
    def _inherited(self) -> Callable[[Tensor, Mixture], Tensor]:
        return inherited_variance(self._levels)

    @cached_property
    def _limit(self) -> float:
        if self.transform is LINEAR:  # It needs no limit, and so no leave-one-out errors.
            return np.inf
        error = root_mean_square(self.blend.loo().error.cpu().numpy())
        return self.transform.limit(self.blend.runs.y.cpu().numpy(), error)
