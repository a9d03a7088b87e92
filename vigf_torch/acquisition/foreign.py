"""Reads BoTorch's own models, on the scale on which their posterior is Gaussian."""

from copy import deepcopy
from functools import partial

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel, MultiTaskGPyTorchModel
from botorch.models.model import Model, ModelList
from botorch.models.transforms.input import (
    ChainedInputTransform,
    InputTransform,
    Normalize,
    ReversibleInputTransform,
    Round,
)
from botorch.models.transforms.outcome import ChainedOutcomeTransform
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from botorch.utils.transforms import is_ensemble
from gpytorch.models import ExactGP
from torch import Tensor

from vigf_torch.acquisition.views import Belief, Covariances, Scaling, SingleView
from vigf_torch.errors import InputError
from vigf_torch.models.kriging import Kriging
from vigf_torch.models.tensors import append, check_device, span, standardisation
from vigf_torch.space import Cube

# BoTorch's floor on the noise of standardised outputs.
LEAST_NOISE = 1e-6
POINTS_AT_ONCE = 512


class ForeignView(SingleView):
    """A `View` through a model's `posterior`, which `transform` reduces to one output."""

    def __init__(
        self,
        model: Model,
        transform: PosteriorTransform | None,
        scaling: Scaling | None,
        pending: Tensor | None,
    ) -> None:
        # A posterior would switch the user's model to evaluation mode, and train() would not undo that.
        self._model = deepcopy(model).eval() if any(part.training for part in members(model)) else model
        self._transform = transform
        X, Y = _shared_runs(self._model)
        y = (Y[:, 0] if transform is None else transform.evaluate(Y=Y, X=X)).double()
        self._dtype, X = X.dtype, X.double()
        self._centre, self._scale = standardisation(y, centred=True)
        scaling = scaling or _own_scaling(members(self._model)[0], X)
        super().__init__(X, (y - self._centre) / self._scale, scaling, pending)
        self.log_scale, self.noise = self._scale.log(), X.new_full((), LEAST_NOISE)
        self._moments(X[None, :1])  # Refuse now what would fail inside an optimiser.

    def believe(self, X: Tensor) -> Belief:
        q = X.shape[-2]
        mean, covariance = self._moments(X if self.pending is None else append(X, self.pending, dim=-2))
        # The diagonal, because GPyTorch raises `variance` to 1e-10 whatever the outputs' units.
        variance = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(torch.finfo(self._dtype).eps / 100)
        correlation = covariance[..., :q, :] * (variance[..., :q, None] * variance.unsqueeze(-2)).rsqrt()
        to_pending = None if self.pending is None else correlation[..., q:]
        return Belief(mean[..., :q], variance[..., :q], to_pending, correlation[..., :q] if q > 1 else None)

    def covariance_with(self, fixed: Tensor) -> Covariances:
        def covariances(X: Tensor) -> tuple[Tensor, Tensor]:
            # One posterior for many batches: one for each would repeat the work on the fixed points.
            blocks = [
                self._moments(torch.cat([fixed, rows])[None])[1][..., 0, len(fixed) :, : len(fixed)]
                for rows in X.flatten(end_dim=-2).split(POINTS_AT_ONCE)
            ]
            return self._moments(X)[1], torch.cat(blocks, dim=-2).unflatten(-2, X.shape[:-1])

        return covariances

    def box(self, bounds: Tensor | None) -> Cube:
        model = members(self._model)[0]
        if isinstance(model, Kriging):
            return Cube(model.bounds if bounds is None else bounds, model.log_inputs)
        transform = getattr(model, "input_transform", None)
        if (
            bounds is None
            and isinstance(transform, Normalize)
            and transform.bounds.shape[-1] == self.X.shape[-1]
        ):
            bounds = _first(transform.bounds)
        return Cube(span(self.X) if bounds is None else bounds.to(self.X))

    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        X = X.to(self._dtype)
        posterior = self._model.posterior(X)
        while isinstance(posterior, TransformedPosterior):
            posterior = posterior._posterior
        if not isinstance(posterior, GPyTorchPosterior):
            raise _unsupported(self._model, f"its posterior is a {type(posterior).__name__}, not a Gaussian")
        if self._transform is not None:
            posterior = self._transform(posterior=posterior, X=X)
        mean, covariance = posterior.distribution.mean, posterior.distribution.covariance_matrix
        if is_ensemble(self._model):
            mean, covariance = mean.movedim(-2, 0), covariance.movedim(-3, 0)
        if mean.shape[int(is_ensemble(self._model)) :] != X.shape[:-1]:
            raise _unsupported(self._model, "with its transforms, it does not give one value for each point")
        return (mean.double() - self._centre) / self._scale, covariance.double() / self._scale**2


def members(model: Model) -> list[Model]:
    return list(model.models) if isinstance(model, ModelList) else [model]


def check_supported(model: Model) -> None:
    for part in members(model):
        if not (isinstance(part, ExactGP) and isinstance(part, Model)) or part.train_inputs is None:
            raise _unsupported(
                part, "it is not an exact BoTorch GP, so the nearest run cannot be read from it"
            )
        check_device("model", part.train_targets)
        if isinstance(part, MultiTaskGPyTorchModel):
            raise _unsupported(part, "its runs belong to several tasks. For levels, use HierarchicalKriging")
        if part.batch_shape and not is_ensemble(part):
            raise _unsupported(part, f"it is a batch of {tuple(part.batch_shape)} separate models")


def _unsupported(model: Model, reason: str) -> InputError:
    return InputError(f"The criteria cannot use this {type(model).__name__}: {reason}.")


def _shared_runs(model: Model) -> tuple[Tensor, Tensor]:
    inputs, outputs = zip(*map(_runs, members(model)), strict=True)
    if not all(
        X.shape == inputs[0].shape and torch.allclose(X, inputs[0], 1e-9, 1e-12 * float(X.abs().max()))
        for X in inputs
    ):
        raise _unsupported(model, "the outputs that posterior_transform combines come from different runs")
    return inputs[0], torch.cat(outputs, dim=-1)


def _runs(model: Model) -> tuple[Tensor, Tensor]:
    """Raw `n x d` inputs, and `n x m` outputs with the last linear outcome transforms undone."""
    X, Y = _raw_inputs(model), model.train_targets
    if model.num_outputs == 1:
        Y = Y.unsqueeze(-1)
    elif isinstance(model, BatchedMultiOutputGPyTorchModel):
        Y = Y.mT
    if Y.shape[-2:] != (X.shape[-2], model.num_outputs):
        raise _unsupported(model, "its outputs are not a row for each run")
    X = _first(X)
    chain = getattr(model, "outcome_transform", None)
    for step in reversed(list(chain.values()) if isinstance(chain, ChainedOutcomeTransform) else [chain]):
        if step is None or not step._is_linear:
            break
        Y, _ = step.untransform(Y, X=X)
    return X.detach(), _first(Y).detach()


def _raw_inputs(model: Model) -> Tensor:
    """With the input transforms undone. The model's own copy goes stale on conditioning and on `.to`."""
    X = model.train_inputs[0]
    for step in reversed(_input_steps(model) if model._has_transformed_inputs else []):
        if isinstance(step, ReversibleInputTransform) and step.transform_on_train:
            X = step.untransform(X)
        elif step.transform_on_train and not isinstance(step, Round):
            # Nothing else is left to go by. If runs were added, the count of the outputs shows it.
            return model._original_train_inputs.to(X)
    return X


def _input_steps(model: Model) -> list[InputTransform]:
    chain = getattr(model, "input_transform", None)
    return (
        list(chain.values()) if isinstance(chain, ChainedInputTransform) else [] if chain is None else [chain]
    )


def _own_scaling(model: Model, X: Tensor) -> Scaling:
    """The model's input transforms as far as `Normalize`, or else the range of its runs."""
    if isinstance(model, Kriging):
        return model.mixture().cube.to_unit
    for count, step in enumerate(steps := _input_steps(model), start=1):
        if isinstance(step, Normalize):
            return partial(_through, steps[:count])
    return Cube(span(X)).to_unit


def _through(steps: list[InputTransform], X: Tensor) -> Tensor:
    rows = X.flatten(end_dim=-2)
    for step in steps:
        rows = _first(step.transform(rows))
    return rows.unflatten(0, X.shape[:-1])


def _first(matrices: Tensor) -> Tensor:
    """Models repeat their runs for each output or member."""
    return matrices.reshape(-1, *matrices.shape[-2:])[0]
