"""The Kriging of an output on one scale, and how good it is in the user's units."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from vigf_torch.arrays import root_mean_square
from vigf_torch.emulator.predictor import Predictor
from vigf_torch.emulator.transforms import LINEAR, LOG, Transform
from vigf_torch.models import geometry
from vigf_torch.models.kernels import FrontKernel
from vigf_torch.models.kriging import Kriging


@dataclass(frozen=True)
class Scaled:
    """A `Kriging` of the transformed output at one level, and the same of the level below."""

    model: Kriging
    transform: Transform = LINEAR
    lower: "Scaled | None" = None

    def predictor(self) -> Predictor:
        """As the model is now."""
        return Predictor(self.model, self.transform)

    def loo_error(self) -> float:
        """A quick estimate of the error over the box. It flatters: the parameters have seen every run."""
        blend = self.model.predictor()
        groups, z = geometry.twins(blend.runs.unit, blend.cube), blend.runs.restore(blend.runs.outputs)
        left_out = z - blend.runs.scale * blend.held_out(groups).error
        truth, predicted = self.predictor().gaussian(torch.stack([z, left_out]).cpu().numpy(), 0).median
        return root_mean_square(
            truth - predicted, geometry.shares(blend.runs.unit, groups, blend.cube).cpu().numpy()
        )

    def doubt(self) -> float:
        """The typical standard deviation between the runs."""
        blend = self.model.predictor()
        probes = blend.cube.from_unit(geometry.probes(blend.runs.unit, blend.cube)).cpu().numpy()
        return root_mean_square(self.predictor().at(probes).spread())

    def risk(self) -> float:
        """The error to expect at a new point: as for a kernel, but in the user's units."""
        return float(np.hypot(self.loo_error(), self.doubt()))

    def noise(self) -> float:
        """The typical standard deviation that is put down to the nugget: next to 0 if it interpolates."""
        predictor, z = self.predictor(), self.model.train_targets.cpu().numpy()
        return root_mean_square(predictor.gaussian(z, predictor.noise).spread())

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
