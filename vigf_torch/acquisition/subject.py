"""The one output that a criterion is about: a model, and the transform that picks from its outputs."""

from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.models.model import Model, ModelList
from gpytorch.models import GP
from torch import Tensor

from vigf_torch.acquisition.foreign import ForeignView, check_supported, members, output_count
from vigf_torch.acquisition.views import KrigingView, Scaling, View
from vigf_torch.errors import InputError
from vigf_torch.models.kriging import Kriging
from vigf_torch.models.posterior import MixtureModel
from vigf_torch.space import Cube


class Subject:
    def __init__(self, model: Model | GP, transform: PosteriorTransform | None) -> None:
        if not isinstance(model, Model | GP):
            raise InputError(
                f"model: expected a BoTorch model or a GPyTorch ExactGP, got {type(model).__name__}."
            )
        self.model, self.transform = _narrowed(model, transform)
        if not isinstance(self.model, MixtureModel):
            check_supported(self.model)
        if self.transform is None and output_count(self.model) > 1:
            raise InputError(
                f"The model has {model.num_outputs} outputs, and a criterion needs one. "
                "Pick it with posterior_transform=ScalarizedPosteriorTransform(weights)."
            )
        scalarized = isinstance(self.transform, ScalarizedPosteriorTransform)
        self.is_native = isinstance(self.model, Kriging | MixtureModel) and (
            scalarized or self.transform is None
        )
        self.weight = float(self.transform.weights[0]) if scalarized and self.transform else 1.0

    @property
    def device(self) -> torch.device:
        return members(self.model)[0].train_targets.device

    def state(self) -> list[Any]:
        """Objects of which one is replaced whenever a view goes stale."""
        if self.is_native:
            return [self.model.mixture()]
        parts = members(self.model)
        # The view of a model in training mode holds a copy, which does not follow its parameters.
        return [object() if p.training else each for p in parts for each in (p.train_inputs, p.train_targets)]

    def scaling(self, bounds: Tensor | None) -> Scaling | None:
        if bounds is None:
            return None
        own = self.model.mixture().cube if isinstance(self.model, Kriging | MixtureModel) else Cube(bounds)
        bounds = torch.where(own.is_category, own.bounds, bounds) if own.categories else bounds
        return Cube(bounds.to(self.device), own.log_inputs, categories=own.categories).locate

    def view(self, bounds: Tensor | None, pending: Tensor | None) -> View:
        scaling = self.scaling(bounds)
        if self.is_native:
            return KrigingView(self.model.mixture(), scaling, pending, self.weight)
        return ForeignView(self.model, self.transform, scaling, pending)


def _narrowed(model: Model, transform: PosteriorTransform | None) -> tuple[Model, PosteriorTransform | None]:
    """Drop the members of a model list that have no weight, since they may have other runs."""
    if transform is None or not isinstance(transform, ScalarizedPosteriorTransform):
        return (members(model)[0] if len(members(model)) == 1 else model), transform
    weights = transform.weights
    count = output_count(model)
    if len(weights) != count or not weights.any():
        raise InputError(f"posterior_transform: expected {count} weights, not all 0, got {weights.tolist()}.")
    if not isinstance(model, ModelList):
        return model, transform
    owners = [part for part in model.models for _ in range(part.num_outputs)]
    used = list(dict.fromkeys(part for part, weight in zip(owners, weights.tolist(), strict=True) if weight))
    kept = ScalarizedPosteriorTransform(weights[[part in used for part in owners]], transform.offset)
    return (used[0] if len(used) == 1 else type(model)(*used)), kept
