"""Ordinary kriging as a GPyTorch and BoTorch model."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from typing import Any, NamedTuple, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.posteriors import Posterior
from botorch.sampling import MCSampler
from gpytorch.constraints import GreaterThan
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from vigf_torch.cube import Cube
from vigf_torch.errors import InputError, warn
from vigf_torch.models import data, fitting
from vigf_torch.models.posterior import KrigingNormal, KrigingPosterior
from vigf_torch.models.predictor import Predictor, Prior, Runs
from vigf_torch.models.recipe import Recipe
from vigf_torch.models.solver import MIN_NUGGET, LeaveOneOut
from vigf_torch.models.trends import ConstantTrend, Trend


class _Cache(NamedTuple):
    """A predictor, and what it was computed from."""

    predictor: Predictor
    parameters: Tensor
    kernel: Kernel
    trend_source: Any


class Kriging(ExactGP, GPyTorchModel, FantasizeMixin):
    """A Gaussian process with a constant trend, for emulating a simulator.

    The trend β and the variance σ² have closed forms, so they always follow the runs. `fit` finds the
    kernel's parameters. Everything is computed in float64, on the device of the data.

    Args:
        train_X: `n x d` inputs, in their own units.
        train_Y: `n x 1` outputs, in their own units.
        bounds: `2 x d`, the box that is mapped to the unit cube. By default, the range of `train_X`.
        kernel: `"auto"`, `"paper"`, the products `"matern32"`, `"matern52"` and `"rbf"`, or a GPyTorch
            kernel on the unit cube, which is copied.
        lengthscale: One value or d, in unit-cube units, to hold fixed.
        nugget: A fraction of σ², to hold fixed. By default it is 1e-13, or fitted if the outputs are noisy.
        log_inputs: The columns of `train_X` that are spaced by their logarithm.
    """

    _num_outputs = 1

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        *,
        bounds: Tensor | None = None,
        kernel: str | Kernel = "auto",
        lengthscale: float | Sequence[float] | Tensor | None = None,
        nugget: float | None = None,
        log_inputs: Sequence[int] = (),
    ) -> None:
        X, y = data.checked_runs(train_X, train_Y)
        if X.ndim != 2 or y.ndim != 1:
            raise InputError(
                f"Expected n x d and n x 1 runs, got {tuple(X.shape)} and {tuple(train_Y.shape)}."
            )
        likelihood = GaussianLikelihood(noise_constraint=GreaterThan(0.0, transform=None))
        super().__init__(X.detach(), y.detach(), likelihood.requires_grad_(False).to(X))
        self.dim = X.shape[-1]
        self._has_bounds = bounds is not None
        bounds = data.span(X.detach()) if bounds is None else data.checked_bounds(bounds, self.dim, X.device)
        self.log_inputs = data.checked_log_inputs(log_inputs, torch.cat([X, bounds]))
        self._recipe = Recipe(kernel, lengthscale, nugget, self.dim)
        self.mean_module: Trend = ConstantTrend()
        self.covar_module = self._recipe.kernel(0, X.device)
        self.register_buffer("bounds", bounds)
        self.register_buffer("kernel_choice", torch.zeros((), dtype=torch.long, device=X.device))
        held = self._recipe.nugget
        self.register_buffer("nugget", X.new_full((), MIN_NUGGET if held is None else held))
        self.register_buffer("inflation", X.new_ones(()))
        self.run_ids: Sequence[int] | None = None  # What warnings call the runs, if not by their rows.
        self._held_variance: Tensor | None = None
        self._cache: _Cache | None = None
        self.eval()

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.train_inputs[0].shape[:-2], self.train_targets.shape[:-1])

    def fit(self) -> Self:
        """Choose the kernel, its parameters and the nugget by profile maximum likelihood."""
        runs, conflicting = self._runs_to_fit()
        if fitting.can_fit(runs):
            choice, fitted = fitting.fit_afresh(runs, self._recipe, conflicting)
            self.kernel_choice.fill_(choice)
            self._adopt(fitted)
        return self._solved()

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """What `fit_gpytorch_mll` calls. Its options are for another optimiser, and are ignored."""
        self.fit()
        return mll.eval()

    def refine(self) -> Self:
        """A quick `fit` after a few new runs: it keeps the kernel, and starts from its parameters."""
        runs, conflicting = self._runs_to_fit()
        if fitting.can_fit(runs):
            self._adopt(
                fitting.fit_warm(runs, self._recipe, self.covar_module, float(self.nugget), conflicting)
            )
        return self._solved()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The Gaussian posterior at `… x q x d` points, in the units of `train_Y` and the dtype of `X`."""
        data.check_points(X, self.dim)
        if output_indices is not None and list(output_indices) != [0]:
            raise InputError(f"output_indices: the model has the one output 0, got {output_indices}.")
        predictor = self.predictor()
        if self._has_bounds and predictor.cube.outside(X.detach()).any():
            warn(f"Some points lie outside the model's bounds {self.bounds.tolist()}, so it extrapolates.")
        if isinstance(observation_noise, Tensor):
            noise: Tensor | float = observation_noise.squeeze(-1)
        else:
            noise = predictor.noise_variance if observation_noise else 0.0
        posterior = KrigingPosterior(predictor, torch.atleast_2d(X), noise)
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def loo(self) -> LeaveOneOut:
        """Each run's leave-one-out `error` (output less prediction) and its `variance`, with no refit."""
        return self.predictor().loo()

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Self:
        """A new model with `… x q x d` more runs and the same kernel, in O(n² q)."""
        _refuse_noise("noise", noise)
        model = self._extended(*data.checked_runs(X, Y, names=("X", "Y")))
        exact = self._recipe.nugget is None and self.nugget <= MIN_NUGGET
        if model.train_targets.ndim == 1 and exact and model._conflicts(start=len(self.train_targets)):
            return model.fit()
        return model._solved()

    def get_fantasy_model(self, inputs: Tensor | list[Tensor], targets: Tensor, **options: Any) -> Self:
        """GPyTorch's name for `condition_on_observations`, which `ModelListGP` calls."""
        X = inputs if isinstance(inputs, Tensor) else inputs[0]
        return self.condition_on_observations(X, targets.unsqueeze(-1), **options)

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **_: Any
    ) -> Self:
        """A batch of models, each with sampled outputs at `X`. Imagined outputs say nothing of σ²."""
        _refuse_noise("observation_noise", observation_noise)
        Y = sampler(self.posterior(X, observation_noise=True))
        model = self._extended(X.double(), Y.double().squeeze(-1))
        model._held_variance = self.predictor().process_variance
        return model._solved()

    def predictor(self) -> Predictor:
        """The solved model. It is computed again, or extended, when the runs or parameters have changed."""
        X, y, cache = self.train_inputs[0], self.train_targets, self._cache
        tensors = [self.nugget, self.inflation, self.bounds, *self.covar_module.parameters()]
        parameters = torch.cat([tensor.detach().flatten() for tensor in tensors])
        source = self.mean_module.source()
        if (
            cache is None
            or cache.kernel is not self.covar_module
            or not torch.equal(cache.parameters, parameters)
        ):
            predictor = self._solve(None)
        elif cache.trend_source is source and cache.predictor.runs.are(X, y):
            return cache.predictor
        else:
            predictor = self._solve(cache.predictor)
        self._cache = _Cache(predictor, parameters, self.covar_module, source)
        return predictor

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior, with the estimated trend and variance."""
        predictor = self.predictor()
        correlation = self.covar_module(predictor.cube.to_unit(x.double()))
        return KrigingNormal(
            self.mean_module(x.double()), correlation * predictor.process_variance.squeeze(-1)
        )

    def __call__(self, x: Tensor) -> MultivariateNormal:
        """As in GPyTorch: the prior in training mode, else the posterior."""
        return self.forward(x) if self.training else self.posterior(x).distribution

    def _solve(self, earlier: Predictor | None) -> Predictor:
        """Solve, reusing what still holds of an `earlier` solution with the same parameters."""
        X, y = self.train_inputs[0].double(), self.train_targets.double()
        basis = self.mean_module.basis(X)
        if earlier is None:
            cube = Cube(self.bounds.clone(), self.log_inputs)
            runs, prior = Runs(X, y, cube, basis), Prior(self.covar_module)
            predictor = Predictor(
                runs, cube, prior, basis, float(self.nugget), None, self._held_variance, float(self.inflation)
            )
        else:
            predictor = earlier.with_runs(X, y, basis, self._held_variance)
        if y.ndim == 1:
            self.mean_module.fitted = (basis, predictor.coefficients.detach())
            self.likelihood.raw_noise.data = predictor.noise_variance.detach()
        return predictor

    def _solved(self) -> Self:
        self.predictor()
        return self.eval()

    def _extended(self, X: Tensor, y: Tensor) -> Self:
        data.check_points(X, self.dim)
        old_X, old_y = self.train_inputs[0], self.train_targets
        self.predictor()
        model = deepcopy(self, memo={id(shared): shared for shared in self._shared()})
        model.train_inputs = (data.append(old_X, X, dim=-2),)
        model.train_targets = data.append(old_y, y, dim=-1)
        model._cache = self._cache and self._cache._replace(kernel=model.covar_module)
        model.run_ids = None
        return model

    def _adopt(self, fitted: fitting.Fitted) -> None:
        self.covar_module = fitted.kernel
        self.nugget.fill_(fitted.nugget)
        self.inflation.fill_(fitted.inflation)

    def _choose(self, choice: int) -> None:
        """Make ready for the stored parameters of one of the recipe's kernels."""
        if choice != self.kernel_choice and choice < self._recipe.size:
            self.covar_module = self._recipe.kernel(choice, self.bounds.device)
            self.kernel_choice.fill_(choice)

    def _shared(self) -> list[Any]:
        """What a model with more runs need not copy."""
        return [self.train_inputs[0], self.train_targets, self._held_variance]

    def _runs_to_fit(self) -> tuple[Runs, bool]:
        X, y = self.train_inputs[0].double(), self.train_targets.double()
        if y.ndim != 1:
            raise InputError(f"A batch of models cannot be fitted, and this one has {tuple(y.shape[:-1])}.")
        conflicts = self._conflicts()
        data.warn_of_conflicts(
            [[self.run_ids[row] for row in pair] for pair in conflicts] if self.run_ids else conflicts
        )
        return Runs(X, y, Cube(self.bounds, self.log_inputs), self.mean_module.basis(X)), bool(conflicts)

    def _conflicts(self, start: int = 0) -> list[list[int]]:
        unit = Cube(self.bounds, self.log_inputs).to_unit(self.train_inputs[0].detach())
        return data.find_repeats(unit, self.train_targets, start).conflicts(start)

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:
        """`.to()` moves the model between devices, but it stays in float64."""

        def move(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        self._cache = None
        return super()._apply(move)

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *args: Any) -> None:
        self._choose(int(state_dict.get(f"{prefix}kernel_choice", self.kernel_choice)))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": None}


def _refuse_noise(name: str, noise: Tensor | None) -> None:
    if noise is not None:
        raise InputError(f"{name}: Kriging has one nugget for all runs. Pass nugget= to the model instead.")
