"""Reads BoTorch's models and plain GPyTorch ones, on the scale on which their posterior is Gaussian."""

from copy import deepcopy
from functools import partial

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gp_regression_fidelity import SingleTaskMultiFidelityGP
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
from botorch.models.utils import gpt_posterior_settings
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from botorch.utils.transforms import is_ensemble
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import IndexKernel, MultitaskKernel
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.models import ApproximateGP, ExactGP
from linear_operator import to_linear_operator
from torch import Tensor

from vigf_torch.acquisition.views import Belief, Covariances, Scaling, SingleView
from vigf_torch.errors import InputError
from vigf_torch.models.kriging import Kriging
from vigf_torch.models.tensors import append, check_device, span, standardisation
from vigf_torch.space import Cube

# BoTorch's floor on the noise of standardised outputs.
LEAST_NOISE = 1e-6
POINTS_AT_ONCE = 512
SEVERAL_TASKS = "its runs belong to several tasks. For levels, use HierarchicalKriging"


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
        transform = _botorch_transform(model, "input_transform")
        if (
            bounds is None
            and isinstance(transform, Normalize)
            and transform.bounds.shape[-1] == self.X.shape[-1]
        ):
            bounds = _first(transform.bounds)
        return Cube(span(self.X) if bounds is None else bounds.to(self.X))

    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        X = X.to(self._dtype)
        is_botorch = isinstance(self._model, Model)
        posterior = self._model.posterior(X) if is_botorch else _plain_posterior(self._model, X)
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


def output_count(model: Model) -> int:
    """A plain GPyTorch model has one, or `check_supported` refuses it."""
    return model.num_outputs if isinstance(model, Model) else 1


def check_supported(model: Model) -> None:
    if not isinstance(model, Model):
        _check_plain(model)
        return
    for part in members(model):
        if not (isinstance(part, ExactGP) and isinstance(part, Model)) or part.train_inputs is None:
            raise _unsupported(
                part, "it is not an exact BoTorch GP, so the nearest run cannot be read from it"
            )
        check_device("model", part.train_targets)
        if isinstance(part, MultiTaskGPyTorchModel):
            raise _unsupported(part, SEVERAL_TASKS)
        if isinstance(part, SingleTaskMultiFidelityGP):
            raise _unsupported(
                part,
                "its fidelity column would be taken for an ordinary input. Fit a Kriging to the cheapest "
                "level and a HierarchicalKriging to each level above it, and give the top one to VIGF_HK",
            )
        if part.batch_shape and not is_ensemble(part):
            raise _unsupported(part, f"it is a batch of {tuple(part.batch_shape)} separate models")


def _check_plain(model: ExactGP) -> None:
    """For a GPyTorch model that is not one of BoTorch's."""
    if isinstance(model, ApproximateGP):
        raise _unsupported(model, "it is an approximate GP, so the nearest run cannot be read from it")
    if not isinstance(model, ExactGP):
        raise _unsupported(model, "it is not a single ExactGP, so the nearest run cannot be read from it")
    if model.train_inputs is None or model.train_targets is None or not model.train_targets.numel():
        raise _unsupported(model, "it has no training data. Give it the runs with set_train_data")
    check_device("model", model.train_targets)
    task_modules = (IndexKernel, MultitaskKernel, MultitaskGaussianLikelihood)
    if any(isinstance(module, task_modules) for module in model.modules()):
        raise _unsupported(model, SEVERAL_TASKS)
    if len(model.train_inputs) > 1:
        raise _unsupported(model, "it takes several tensors of inputs. Join them as the columns of one")
    X, y = model.train_inputs[0], model.train_targets
    if not X.is_floating_point():
        raise _unsupported(model, f"its inputs are {X.dtype}. Give them as float32 or float64")
    if X.ndim > 2:
        raise _unsupported(model, f"it is a batch of {tuple(X.shape[:-2])} separate models")
    if y.shape != X.shape[:1]:
        raise _unsupported(
            model,
            f"its targets have shape {tuple(y.shape)}, as for a batch of models or for several tasks. "
            f"Give it one target for each run, in shape ({len(X)},)",
        )


def _plain_posterior(model: ExactGP, X: Tensor) -> GPyTorchPosterior:
    """The posterior at `… x q x d` points, without the noise, of a plain model in evaluation mode.

    The model gets them as the rows of a matrix, because a user's `forward` need not allow for batches.
    """
    q, d = X.shape[-2:]
    means, covariances = [], []
    for batches in X.reshape(-1, q, d).split(max(POINTS_AT_ONCE // q, 1)):
        with gpt_posterior_settings():
            joint = model(batches.flatten(end_dim=1))
        if joint.batch_shape:
            raise _unsupported(model, f"it is a batch of {tuple(joint.batch_shape)} separate models")
        blocks = joint.covariance_matrix.reshape(len(batches), q, len(batches), q)
        means.append(joint.mean)
        covariances.append(blocks.diagonal(dim1=0, dim2=2).movedim(-1, 0))
    mean = torch.cat(means).reshape(X.shape[:-1])
    covariance = torch.cat(covariances).reshape(*X.shape[:-1], q)
    # A bare tensor would be factorised at once, which fails where two points coincide.
    return GPyTorchPosterior(MultivariateNormal(mean, to_linear_operator(covariance)))


def _botorch_transform(model: Model, name: str) -> torch.nn.Module | None:
    """A plain model's attribute of that name is for its `forward` to apply, and is no concern of ours."""
    return getattr(model, name, None) if isinstance(model, Model) else None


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
    if output_count(model) == 1:
        Y = Y.unsqueeze(-1)
    elif isinstance(model, BatchedMultiOutputGPyTorchModel):
        Y = Y.mT
    if Y.shape[-2:] != (X.shape[-2], output_count(model)):
        raise _unsupported(model, "its outputs are not a row for each run")
    X = _first(X)
    chain = _botorch_transform(model, "outcome_transform")
    for step in reversed(list(chain.values()) if isinstance(chain, ChainedOutcomeTransform) else [chain]):
        if step is None or not step._is_linear:
            break
        Y, _ = step.untransform(Y, X=X)
    return X.detach(), _first(Y).detach()


def _raw_inputs(model: Model) -> Tensor:
    """With the input transforms undone. The model's own copy goes stale on conditioning and on `.to`."""
    X = model.train_inputs[0]
    is_transformed = isinstance(model, Model) and model._has_transformed_inputs
    for step in reversed(_input_steps(model) if is_transformed else []):
        if isinstance(step, ReversibleInputTransform) and step.transform_on_train:
            X = step.untransform(X)
        elif step.transform_on_train and not isinstance(step, Round):
            # Nothing else is left to go by. If runs were added, the count of the outputs shows it.
            return model._original_train_inputs.to(X)
    return X


def _input_steps(model: Model) -> list[InputTransform]:
    chain = _botorch_transform(model, "input_transform")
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
