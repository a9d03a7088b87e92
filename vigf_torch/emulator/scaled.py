"""The Kriging of an output on one scale, and how good it is in the user's units."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np
import torch

from vigf_torch.arrays import root_mean_square
from vigf_torch.emulator.predictor import Gaussian, Predictor, as_detail
from vigf_torch.emulator.transforms import LINEAR, LOG, Transform
from vigf_torch.models import geometry
from vigf_torch.models.batching import together
from vigf_torch.models.kernels import FrontKernel
from vigf_torch.models.kriging import Kriging
from vigf_torch.models.selection import Chosen
from vigf_torch.models.tensors import on_host, outside_inference


class Scaled:
    """A `Kriging` of the transformed output at one level, and the same of the level below.

    Args:
        model: It, or what makes it when it is first needed. Many fits are only compared, and dropped.
        chosen: The fits that gave its members, if it has just been fitted.
    """

    def __init__(
        self,
        model: Kriging | Callable[[], Kriging],
        transform: Transform = LINEAR,
        lower: "Scaled | None" = None,
        chosen: Sequence[Chosen] = (),
    ) -> None:
        self._model, self.transform, self.lower, self._chosen = model, transform, lower, chosen

    @cached_property
    def model(self) -> Kriging:
        with outside_inference():
            return self._model if isinstance(self._model, Kriging) else self._model()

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

    async def risk(self) -> float:
        """The error to expect at a new point: as for a kernel, but for the blend and in the user's units."""
        if not (chosen := self._chosen):
            return 0.0
        fits = await together(each.fit.judged() for each in chosen)
        data, weights = fits[0].data, np.array([each.weight for each in chosen])
        variances, errors, _, means, doubts = map(np.array, zip(*(fit.belief for fit in fits), strict=True))
        z, errors = data.centre + data.scale * data.outputs[0], data.scale * weights @ errors
        limit = self.transform.limit(z, root_mean_square(errors))
        truth, predicted = self.transform.undo(np.array([z, z - errors]), limit)
        mean, inflations = weights @ means, np.array([[each.inflation] for each in chosen])
        variance = weights @ (inflations * doubts + (means - mean) ** 2)
        if not data.scatter:
            variance += as_detail(variance, weights @ (variances * [fit.noise.nugget for fit in fits]))
        doubt = Gaussian(
            data.centre + data.scale * mean, data.scale * np.sqrt(variance), self.transform, limit
        )
        return math.hypot(
            root_mean_square(truth - predicted, data.design.shares), root_mean_square(doubt.spread())
        )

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
        kept = geometry.apart_from(X, on_host(points).to(X), self.model.predictor().cube)
        if (kept.all() and lower is self.lower) or not kept.any():
            return self
        (model := deepcopy(self.model)).set_train_data(X[kept], y[kept], strict=False)
        model.train_Yvar = None if model.train_Yvar is None else model.train_Yvar[kept]
        if lower:
            model.mean_module.lower = lower.model
        return Scaled(model, self.transform, lower)
