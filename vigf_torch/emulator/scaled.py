"""The Kriging of an output on one scale, answering in NumPy and in the user's units."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from vigf_torch.arrays import root_mean_square
from vigf_torch.emulator.transforms import LINEAR, LOG, Transform
from vigf_torch.models import geometry
from vigf_torch.models.hierarchical import inherited_variance, levels_of
from vigf_torch.models.kernels import FrontKernel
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
        return self._replace(std=np.hypot(factor * self.std, self.noise), noise=0.0)

    def quantile(self, z: np.ndarray | float) -> np.ndarray:
        """The output at `z` standard deviations from the centre."""
        return self.transform.undo(self.centre, self.limit, z * self.std)

    def reach(self, z: np.ndarray | float) -> np.ndarray:
        """How far that is from the output at the centre. On the plain scale, an offset costs no digit."""
        return abs(z * self.std if self.transform is LINEAR else self.quantile(z) - self.median)

    def spread(self) -> np.ndarray:
        """Half the width of the output's 95% interval, over 1.96."""
        return (self.reach(Z_95) + self.reach(-Z_95)) / (2 * Z_95)


@dataclass(frozen=True)
class Scaled:
    """A `Kriging` of the transformed output at one level, and the same of the level below."""

    model: Kriging
    transform: Transform = LINEAR
    lower: "Scaled | None" = None

    def mean(self, points: np.ndarray) -> np.ndarray:
        blend = self.model.predictor()
        return self._gaussian(self._in_blocks(lambda X: blend.runs.restore(blend.mean(X)), points), 0).median

    def at(self, points: np.ndarray, noise: bool = False) -> Gaussian:
        """With `noise`, it is for a new run.

        Unless repeats disagree, a blend's nugget may be fine detail of an exact simulator, and not noise. So
        it counts as doubt, and fades out only where the runs pin the trend down far more closely.
        """
        blend = self.model.predictor()
        inherited = inherited_variance([level.predictor() for level in levels_of(self.model)])
        unproven = blend.noise * (not blend.runs.scatter)

        def moments(X: Tensor) -> Tensor:
            variance = (at := blend.project(X)).variance.maximum(blend.floor) + inherited(X, at)
            detail = unproven * (variance / (CLOSELY**2 * blend.noise + 1e-300)).clamp_max(1).square()
            variance += unproven if noise else detail * self.model.spec.searches
            if noise and blend.runs.stochastic:  # It was learnt, and so is scaled like the doubt.
                variance += blend.noise_at(X)
            return torch.stack([blend.runs.restore(at.mean), blend.runs.scale * variance.sqrt()], dim=-1)

        shown = self._noise() if noise and blend.runs.conflicts else 0.0
        return self._gaussian(*self._in_blocks(moments, points).T)._replace(noise=shown)

    def loo_error(self) -> float:
        """A quick estimate of the error over the box. It flatters: the parameters have seen every run."""
        blend = self.model.predictor()
        groups, z = geometry.twins(blend.runs.unit, blend.cube), blend.runs.restore(blend.runs.outputs)
        left_out = z - blend.runs.scale * blend.held_out(groups).error
        truth, predicted = (self._gaussian(each.cpu().numpy(), 0).median for each in (z, left_out))
        return root_mean_square(
            truth - predicted, geometry.shares(blend.runs.unit, groups, blend.cube).cpu().numpy()
        )

    def doubt(self) -> float:
        """The typical standard deviation between the runs."""
        blend = self.model.predictor()
        probes = blend.cube.from_unit(geometry.probes(blend.runs.unit, blend.cube)).cpu().numpy()
        return root_mean_square(self.at(probes).spread())

    def risk(self) -> float:
        """The error to expect at a new point: as for a kernel, but in the user's units."""
        return float(np.hypot(self.loo_error(), self.doubt()))

    def noise(self) -> float:
        """The typical standard deviation that is put down to the nugget: next to 0 if it interpolates."""
        return root_mean_square(
            self._gaussian(self.model.train_targets.cpu().numpy(), self._noise()).spread()
        )

    def has_a_jump(self) -> bool:
        """Whether it has a front with no run on it. Neither folds nor s² show the doubt about its place."""
        kernel = self.model.covar_module
        own = isinstance(kernel, FrontKernel) and kernel.is_a_jump(self.model.predictor().runs.unit)
        return own or bool(self.lower and self.lower.has_a_jump())

    def record(self) -> dict[str, Any]:
        """What was fitted at this level, in plain numbers."""
        lead, *others = (each.record() for each in self.model.members)
        record = {**lead, "others": others, "logged": self.transform is LOG, "transform": self.transform.name}
        return record | ({"profile": self.model.profile.record()} if self.model.profile else {})

    def without(self, points: np.ndarray) -> "Scaled":
        """With the same parameters, but without the twins of these points among its runs, at any level."""
        (X,), y = self.model.train_inputs, self.model.train_targets
        lower = self.lower and self.lower.without(points)
        kept = geometry.apart_from(X, torch.tensor(points).to(X), self.model.predictor().cube)
        if (kept.all() and lower is self.lower) or not kept.any():
            return self
        (model := deepcopy(self.model)).set_train_data(X[kept], y[kept], strict=False)
        model.train_Yvar = None if model.train_Yvar is None else model.train_Yvar[kept]
        if lower:
            model.mean_module.lower = lower.model
        return Scaled(model, self.transform, lower)

    def _noise(self) -> float:
        blend = self.model.predictor()
        return float(blend.noise.sqrt() * blend.runs.scale)

    def _gaussian(self, centre: np.ndarray, std: np.ndarray | float) -> Gaussian:
        if self.transform is LINEAR:  # It needs no limit, and so no leave-one-out errors.
            return Gaussian(centre, std + 0 * centre, LINEAR, np.inf)
        error = root_mean_square(self.model.loo().error.cpu().numpy())
        return Gaussian(
            centre,
            std + 0 * centre,
            self.transform,
            self.transform.limit(self.model.train_targets.cpu().numpy(), error),
        )

    def _in_blocks(self, function: Callable[[Tensor], Tensor], points: np.ndarray) -> np.ndarray:
        return (
            self.model.predictor()
            .in_blocks(function, torch.from_numpy(np.require(points, requirements=["C", "W"])))
            .numpy()
        )
