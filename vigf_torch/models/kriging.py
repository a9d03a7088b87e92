"""Ordinary kriging as a GPyTorch and BoTorch model."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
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
from gpytorch.means import Mean
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from vigf_torch import legacy
from vigf_torch.bounds import UNBOUNDED, Bounds
from vigf_torch.errors import InputError, warn
from vigf_torch.models import selection, tensors, trends
from vigf_torch.models.batching import complete
from vigf_torch.models.buffers import MemberModule, ProfileModule
from vigf_torch.models.contradiction import contradicted
from vigf_torch.models.fit import MAX_NUGGET
from vigf_torch.models.kernels import NativeKernel
from vigf_torch.models.kernels.foreign import write_theta
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.noise import warn_of_conflicts
from vigf_torch.models.posterior import KrigingNormal, KrigingPosterior
from vigf_torch.models.profile import noise_of, with_learnt_profile
from vigf_torch.models.solver import MIN_NUGGET, LeaveOneOut
from vigf_torch.models.spec import Member, Template, spec_of
from vigf_torch.models.training import TrainingSet
from vigf_torch.options import check_kernel, no_derivatives
from vigf_torch.space import Cube

# The attributes that a pickle holds as they are.
KEPT = ("has_bounds", "run_ids", "_held_variance", "train_Yvar", "train_gradients", "output_bounds")
PICKLE_VERSION = 2


class _Cache(NamedTuple):
    """A mixture, and the parameters and the modules that it was made from."""

    mixture: Mixture
    parameters: Tensor
    modules: list[torch.nn.Module]


class Kriging(ExactGP, GPyTorchModel, FantasizeMixin):
    """A Gaussian process with a constant trend, for emulating a simulator.

    The trend β and the variance σ² have closed forms, so they always follow the runs. `fit` finds the
    kernel's parameters. Everything is computed in float64, on the device of the tensors.

    As in GPyTorch, you may assign `covar_module`, `mean_module`, `likelihood.noise`, `train_Yvar` and
    `train_gradients`, and freeze a kernel's parameters.

    Args:
        train_X: `n x d` inputs, in their own units.
        train_Y: `n x 1` outputs, in their own units.
        train_Yvar: `n x 1` variances of their noise, if those are known.
        bounds: `2 x d`, the box that is mapped to the unit cube. By default, the range of `train_X`.
        kernel: `"auto"` for a blend of kernels, `"paper"`, the products `"matern32"`, `"matern52"` and
            `"rbf"`, or a GPyTorch kernel on the unit cube, which is copied. As in the paper, `"paper"` does
            not test for noise, and with it `transform="auto"` does not try the logarithm.
        lengthscale: One value or d, in unit-cube units, to hold fixed.
        nugget: A fraction of σ², to hold fixed. By default it is 1e-13, or else is fitted.
        log_inputs: The columns of `train_X` that are spaced by their logarithm.
        cat_dims: The columns that are categories. Each whole number in their bounds is one value.
        noisy: Whether the outputs are random. `fit` then learns how their noise varies over the box, and the
            criteria allow for it.
        train_gradients: `n x d` derivatives of the outputs, in their own units, with NaN for any that is
            lacking. `fit` finds their noise, and leaves out an input's or a run's if they contradict the
            outputs.

    Example:
        >>> import torch, vigf_torch as vt
        >>> X = torch.linspace(0, 3, 10, dtype=torch.float64)[:, None]
        >>> model = vt.Kriging(X, X.sin(), kernel="matern52").fit()
        >>> model.posterior(torch.tensor([[1.5]])).mean.round(decimals=2)
        tensor([[1.]])
    """

    _num_outputs = 1
    train_inputs: tuple[Tensor]
    train_targets: Tensor
    trusted: Tensor | None
    wrong_gradients: Tensor | None

    @tensors.outside_inference()
    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        bounds: Tensor | None = None,
        kernel: str | Kernel = "auto",
        lengthscale: float | Sequence[float] | Tensor | None = None,
        nugget: float | None = None,
        log_inputs: Sequence[int] = (),
        cat_dims: Sequence[int] = (),
        noisy: bool = False,
        train_gradients: Tensor | None = None,
    ) -> None:
        X, y = tensors.checked_runs(train_X, train_Y)
        if X.ndim != 2 or y.ndim != 1:
            raise InputError(
                f"Expected n x d and n x 1 runs, got {tuple(X.shape)} and {tuple(train_Y.shape)}."
            )
        with tensors.HOST:
            likelihood = GaussianLikelihood(noise_constraint=GreaterThan(0.0, transform=None))
        super().__init__(X.detach(), y.detach(), likelihood.requires_grad_(False).to(X))
        self.dim = X.shape[-1]
        self.has_bounds = bounds is not None
        bounds = (
            tensors.span(X.detach()) if bounds is None else tensors.checked_bounds(bounds, self.dim, X.device)
        )
        self.log_inputs = tensors.checked_log_inputs(log_inputs, torch.cat([X, bounds]))
        self._arguments = deepcopy({"kernel": kernel, "nugget": nugget})
        check_kernel(kernel, self.dim)
        categories = tensors.checked_categories(cat_dims, X, bounds)
        has_derivatives = train_gradients is not None
        if has_derivatives and isinstance(kernel, Kernel):
            raise no_derivatives("train_gradients")
        spec = spec_of(self._arguments["kernel"], lengthscale, nugget, self.dim)
        self.spec = replace(spec, categories=categories, has_derivatives=has_derivatives)
        self.train_gradients = (
            tensors.checked_gradients("train_gradients", train_gradients, X) if has_derivatives else None
        )
        if train_Yvar is not None and nugget is not None:
            raise InputError("nugget: the noise is known from train_Yvar. Pass only one of the two.")
        self.train_Yvar = (
            None if train_Yvar is None else tensors.checked_variances("train_Yvar", train_Yvar, y)
        )
        self.noisy = bool(noisy)
        self.profile = ProfileModule(X) if noisy else None
        self.mean_module: Mean = trends.ConstantTrend()
        self.covar_module = self.spec.new(0, self.dim, X.device)
        self.others = torch.nn.ModuleList()
        unfitted = self.spec.unfitted(self.dim, tensors.HOST, is_noisy=noisy or train_Yvar is not None)
        self.register_buffer("bounds", bounds)
        self.register_buffer("kernel_choice", torch.zeros((), dtype=torch.long, device=X.device))
        self.register_buffer("nugget", X.new_full((), unfitted.nugget))
        self.register_buffer("inflation", X.new_ones(()))
        # The likelihood shows the fitted noise. If it holds anything else, the user has stated that.
        self.register_buffer("_shown_noise", self.likelihood.noise.clone(), persistent=False)
        self.register_buffer("stated_noise", None)
        # For each input, 1 if its derivatives are in use, and 0 if they contradict the outputs.
        self.register_buffer("trusted", X.new_ones(self.dim) if has_derivatives else None)
        # The rows of the runs whose gradients contradict the rest, if there are any.
        self.register_buffer("wrong_gradients", None)
        # What `posterior` keeps to. The runs and the kernels may go on beyond them.
        self.output_bounds = (-math.inf, math.inf)
        self.run_ids: Sequence[int] | None = None  # What warnings call the runs, if not by their rows.
        self._held_variance: Tensor | None = None
        self._cache: _Cache | None = None
        self._own = {*vars(self), "_own"}
        self.eval()

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.train_inputs[0].shape[:-2], self.train_targets.shape[:-1])

    @property
    def members(self) -> list[Member]:
        """The fitted kernels, heaviest first. Only `kernel="auto"` has more than one."""
        weights = [float(other.get_buffer("weight")) for other in self.others]
        members = []
        for holder, weight in zip([self, *self.others], [1 - sum(weights), *weights], strict=True):
            template = Template.of(holder.covar_module)
            numbers = {"nugget": float(holder.nugget), "inflation": float(holder.inflation), "weight": weight}
            members.append(Member(int(holder.kernel_choice), template, template.theta, **numbers))
        return members

    @members.setter
    def members(self, members: Sequence[Member]) -> None:
        self._hold_kernels([member.choice for member in members])
        for holder, member in zip([self, *self.others], members, strict=True):
            write_theta(holder.covar_module, torch.from_numpy(member.theta).to(self.bounds.device))
            holder.nugget.fill_(member.nugget)
            holder.inflation.fill_(member.inflation)
            if holder is not self:
                holder.weight.fill_(member.weight)

    def fit(self) -> Self:
        """Fit the kernel's parameters and the nugget. With `kernel="auto"`, fit several and weigh them.

        Returns:
            The model itself, in evaluation mode.

        Example:
            >>> import torch, vigf_torch as vt
            >>> X = torch.linspace(0, 3, 10, dtype=torch.float64)[:, None]
            >>> model = vt.Kriging(X, X.sin(), kernel="matern52").fit()
            >>> model.covar_module.lengthscale.shape
            torch.Size([1, 1])
        """
        complete(self._fit())
        return self._solved()

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """What `fit_gpytorch_mll` calls. Its options are for another optimiser, and are ignored."""
        self.fit()
        return mll.eval()

    def refine(self) -> Self:
        """A quick `fit` after a few new runs: it keeps the kernels, and starts from their parameters.

        Returns:
            The model itself, in evaluation mode.

        Example:
            >>> import torch, vigf_torch as vt
            >>> X = torch.linspace(0, 3, 10, dtype=torch.float64)[:, None]
            >>> model = vt.Kriging(X, X.sin(), kernel="matern52").fit()
            >>> more = model.condition_on_observations(X[:1] + 0.1, (X[:1] + 0.1).sin())
            >>> more.refine() is more
            True
        """
        self.members = complete(selection.refine(self._training_to_fit(), self.spec, self.members)).members
        return self._solved()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The Gaussian posterior at `… x q x d` points, in the units of `train_Y` and the dtype of `X`.

        Args:
            X: The points, in the units of `train_X`.
            output_indices: None or `[0]`, since there is one output.
            observation_noise: True adds the fitted noise, and a `… x q x 1` tensor adds those variances.
            posterior_transform: Applied to the posterior, as in BoTorch.

        Returns:
            A posterior whose `mean` and `variance` have shape `… x q x 1`.

        Example:
            >>> import torch, vigf_torch as vt
            >>> X = torch.linspace(0, 3, 10, dtype=torch.float64)[:, None]
            >>> model = vt.Kriging(X, X.sin(), kernel="matern52").fit()
            >>> model.posterior(X[:4]).variance.shape
            torch.Size([4, 1])
        """
        if output_indices is not None and list(output_indices) != [0]:
            raise InputError(f"output_indices: the model has the one output 0, got {output_indices}.")
        posterior = self._posterior(X, observation_noise, Bounds(*self.output_bounds))
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def _posterior(self, X: Tensor, observation_noise: bool | Tensor, bounds: Bounds) -> KrigingPosterior:
        tensors.check_points(X, self.dim)
        mixture = self.mixture()
        if self.has_bounds and mixture.cube.outside(X.detach()).any():
            warn(f"Some points lie outside the model's bounds {self.bounds.tolist()}, so it extrapolates.")
        noise: Tensor | float = 0.0
        if isinstance(observation_noise, Tensor):
            noise = observation_noise.squeeze(-1)
        elif observation_noise:
            noise = self._noise_at(torch.atleast_2d(X).double())
        return KrigingPosterior(mixture, torch.atleast_2d(X), noise, bounds)

    def loo(self) -> LeaveOneOut:
        """Each run's leave-one-out `error` (output less prediction) and its `variance`, with no refit.

        Example:
            >>> import torch, vigf_torch as vt
            >>> X = torch.linspace(0, 3, 10, dtype=torch.float64)[:, None]
            >>> model = vt.Kriging(X, X.sin(), kernel="matern52").fit()
            >>> error, variance = model.loo()
            >>> bool(error.abs().max() < 0.1)
            True
        """
        return self.mixture().loo()

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, gradients: Tensor | None = None
    ) -> Self:
        """A new model with `… x q x d` more runs and the same kernel, in O(n² q).

        Args:
            X: The inputs of the new runs.
            Y: Their `… x q x 1` outputs.
            noise: Their `… x q x 1` variances, if the model has `train_Yvar`.
            gradients: Their `q x d` derivatives, if the model has `train_gradients`. Such a model is solved
                anew.

        Example:
            >>> import torch, vigf_torch as vt
            >>> X = torch.linspace(0, 3, 10, dtype=torch.float64)[:, None]
            >>> model = vt.Kriging(X, X.sin(), kernel="matern52").fit()
            >>> len(model.condition_on_observations(X[:1] + 0.1, (X[:1] + 0.1).sin()).train_targets)
            11
        """
        X, y = tensors.checked_runs(X, Y, names=("X", "Y"))
        if gradients is not None and (self.train_gradients is None or X.ndim > 2):
            raise InputError("gradients: they need a model that has train_gradients, and an X with no batch.")
        model = self._extended(X, y, self._variances("noise", noise, X, y), gradients=gradients)
        is_exact = self.spec.noise is None and any(member.nugget <= MIN_NUGGET for member in self.members)
        shows_noise = len(model.mixture().training.conflicts) > len(self.mixture().training.conflicts)
        return model.fit() if is_exact and shows_noise else model

    def get_fantasy_model(self, inputs: Tensor | list[Tensor], targets: Tensor, **options: Any) -> Self:
        """GPyTorch's name for `condition_on_observations`, which `ModelListGP` calls."""
        X = inputs if isinstance(inputs, Tensor) else inputs[0]
        return self.condition_on_observations(X, targets.unsqueeze(-1), **options)

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **_: Any
    ) -> Self:
        """A batch of models, each with sampled outputs at `X`. Imagined outputs say nothing of σ².

        Args:
            X: `… x q x d` points.
            sampler: Draws the outputs. Its sample shape leads the new model's batch shape.
            observation_noise: Their `… x q x 1` variances, if the model has `train_Yvar`.

        Example:
            >>> import torch, vigf_torch as vt
            >>> X = torch.linspace(0, 3, 10, dtype=torch.float64)[:, None]
            >>> model = vt.Kriging(X, X.sin(), kernel="matern52").fit()
            >>> from botorch.sampling import SobolQMCNormalSampler
            >>> model.fantasize(X[:2] + 0.1, SobolQMCNormalSampler(torch.Size([4]))).batch_shape
            torch.Size([4])
        """
        variances = self._variances("observation_noise", observation_noise, X.double(), X[..., 0].double())
        Y = sampler(self._posterior(X, True if variances is None else variances.unsqueeze(-1), UNBOUNDED))
        held = torch.stack([gp.process_variance for gp in self.mixture().gps])
        return self._extended(X.double(), Y.double().squeeze(-1), variances, held)

    def mixture(self) -> Mixture:
        """The solved model. It is computed again, or extended, when the runs or parameters have changed."""
        cache = self._cache
        if (
            cache is None
            or cache.modules != self._parts()
            or not torch.equal(cache.parameters, self._values())
        ):
            self._take_any_stated_noise()
            mixture = self._solve(None)
        elif cache.mixture.lower is self._lower_mixture() and cache.mixture.training.holds(*self._runs()):
            return cache.mixture
        else:
            mixture = self._solve(cache.mixture)
        self._cache = _Cache(mixture, self._values(), self._parts())
        return mixture

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior, with the estimated trend and variance."""
        mixture = self.mixture()
        correlation = self.covar_module(mixture.cube.to_unit(x.double()))
        variance = mixture.gps[0].process_variance.squeeze(-1)
        return KrigingNormal(self.mean_module(x.double()), correlation * variance)

    def __call__(self, x: Tensor) -> MultivariateNormal:
        """As in GPyTorch: the prior in training mode, else the posterior."""
        return self.forward(x) if self.training else self.posterior(x).distribution

    # Fitting and solving.

    async def _fit(self) -> None:
        trends.check_mean(self.mean_module, self.dim)
        if self._has_the_users_kernel():
            self._take_kernel(self.covar_module)
        if self.trusted is not None:
            self._leave_out_wrong_derivatives(self.trusted)
        training = self._training_to_fit()
        if self.profile:
            training = await with_learnt_profile(training, self.spec)
            profile = training.stochastic and training.stochastic.profile
            self.profile = ProfileModule(self.bounds, profile.record if profile else None)
        fitted = await selection.select(training, self.spec)
        if fitted.fits:
            self.members = fitted.members

    @tensors.outside_inference()
    def _leave_out_wrong_derivatives(self, trusted: Tensor) -> None:
        trusted.fill_(1.0)
        self.wrong_gradients = None
        wrong = contradicted(self._training_to_fit(), self.spec.categories)
        if wrong.inputs:
            trusted[wrong.inputs] = 0.0
            warn(
                f"The columns {wrong.inputs} of train_gradients contradict train_Y, and are not used. Check "
                "their sign, their units, and that they come in the order of the inputs."
            )
        if wrong.runs:
            self.wrong_gradients = trusted.new_tensor(wrong.runs, dtype=torch.long)
            warn(f"The rows {wrong.runs} of train_gradients contradict the other runs, and are not used.")

    def _solved(self) -> Self:
        self.mixture()
        return self.eval()

    @tensors.outside_inference()
    def _solve(self, earlier: Mixture | None) -> Mixture:
        """Solve, reusing what still holds of an `earlier` solution with the same parameters."""
        training = self._training(*self._runs(), earlier=earlier.training if earlier else None)
        if earlier:
            mixture = earlier.on(training, self._lower_mixture(), self._held_variance)
        else:
            mixture = Mixture(
                training,
                self.members,
                is_cautious=self.spec.is_blend,
                lower=self._lower_mixture(),
                process_variances=self._held_variance,
            )
        heaviest = mixture.gps[0]
        if training.y.ndim == 1:
            trends.write_estimate(
                self.mean_module, trends.Estimate(training.X, heaviest.coefficients.detach())
            )
            fitted_noise = (mixture.noise_variance * training.scale**2).detach()
            self._shown_noise = fitted_noise if self.stated_noise is None else self.stated_noise
            self.likelihood.raw_noise.data = self._shown_noise.clone()
        return mixture

    @tensors.outside_inference()
    def _extended(
        self,
        X: Tensor,
        y: Tensor,
        variances: Tensor | None,
        held: Tensor | None = None,
        gradients: Tensor | None = None,
    ) -> Self:
        tensors.check_points(X, self.dim)
        old_X, old_y = self.train_inputs[0], self.train_targets
        self.mixture()
        shared = [old_X, old_y, self._held_variance, *self.mean_module.children()]
        model = deepcopy(self, memo={id(part): part for part in shared})
        model.train_inputs = (tensors.append(old_X, X, dim=-2),)
        model.train_targets = tensors.append(old_y, y, dim=-1)
        if variances is not None and self.train_Yvar is not None:
            model.__dict__["train_Yvar"] = tensors.append(self.train_Yvar, variances, dim=-1)
        if self.train_gradients is not None:
            new = X.new_full(X.shape[-2:], torch.nan) if gradients is None else gradients
            new = tensors.checked_gradients("gradients", new, X)
            model.__dict__["train_gradients"] = torch.cat([self.train_gradients, new])
        model.run_ids = None
        model._held_variance = self._held_variance if held is None else held  # noqa: SLF001 (its own copy)
        model._cache = self._cache and self._cache._replace(modules=model._parts())  # noqa: SLF001
        model.mixture()
        return model.eval()

    def _runs(self) -> tuple[Tensor, Tensor]:
        return self.train_inputs[0].double(), self.train_targets.double()

    def _training(self, X: Tensor, y: Tensor, earlier: TrainingSet | None = None) -> TrainingSet:
        if not self._has_a_variance_for_each_run():
            raise InputError("train_Yvar: the runs have changed, so set it to a variance for each of them.")
        variances = self.train_Yvar if self.stated_noise is None else self.stated_noise.expand(y.shape[-1])
        if earlier:
            cube = earlier.cube
        else:
            cube = Cube(self.bounds.clone(), self.log_inputs, categories=list(self.spec.categories))
        profile = self.profile.record() if self.profile else None
        stochastic = noise_of(variances, self.noisy, profile, cube, self.spec)
        basis = trends.basis_of(self.mean_module, X)
        gradients = self._gradients_in_use()
        return TrainingSet(
            X, y, cube, basis=basis, stochastic=stochastic, given_gradients=gradients, earlier=earlier
        )

    def _gradients_in_use(self) -> np.ndarray | None:
        if self.train_gradients is None or self.trusted is None:
            return None
        if len(self.train_gradients) != self.train_targets.shape[-1]:
            raise InputError("train_gradients: the runs have changed, so set it to a row for each of them.")
        gradients = self.train_gradients.where(self.trusted > 0, torch.nan).cpu().numpy()
        if self.wrong_gradients is not None:
            gradients[np.isin(range(len(gradients)), self.wrong_gradients.tolist())] = np.nan
        return gradients

    @tensors.outside_inference()
    def _training_to_fit(self) -> TrainingSet:
        X, y = self._runs()
        if y.ndim != 1:
            raise InputError(f"A batch of models cannot be fitted, and this one has {tuple(y.shape[:-1])}.")
        self._take_any_stated_noise()
        training = self._training(X.detach(), y.detach())
        warn_of_conflicts(training.conflicts, self.run_ids or range(len(y)))
        return training

    def _has_a_variance_for_each_run(self) -> bool:
        return self.train_Yvar is None or self.train_Yvar.shape[-1] == self.train_targets.shape[-1]

    def _variances(self, name: str, noise: Tensor | None, X: Tensor, y: Tensor) -> Tensor | None:
        """Those of new runs, for a model that knows its own. By default they are what it expects there."""
        if self.train_Yvar is None and noise is not None:
            raise InputError(f"{name}: the model has one nugget for all runs. Give it train_Yvar or nugget=.")
        if self.train_Yvar is None:
            return None
        return self._noise_at(X).detach() if noise is None else tensors.checked_variances(name, noise, y)

    def _noise_at(self, X: Tensor) -> Tensor:
        mixture = self.mixture()
        if self.stated_noise is not None:
            return self.stated_noise.expand(X.shape[:-1])
        return mixture.noise_variance_at(X) * mixture.training.scale**2

    def _lower_mixture(self) -> Mixture | None:
        return None

    def _parts(self) -> list[torch.nn.Module]:
        """The modules that a solution depends on."""
        return [self.mean_module, self.covar_module, *self._other_kernels()]

    def _other_kernels(self) -> list[torch.nn.Module]:
        return [other.get_submodule("covar_module") for other in self.others]

    def _values(self) -> Tensor:
        """And the numbers, but for the runs."""
        values = [self.nugget, self.inflation, self.bounds, self.likelihood.raw_noise]
        values += [*self.covar_module.parameters(), *self.others.parameters(), *self.others.buffers()]
        values += self.profile.buffers() if self.profile else []
        values += [marks for marks in (self.trusted, self.wrong_gradients) if marks is not None]
        return torch.cat([value.detach().flatten().double() for value in values])

    def _hold_kernels(self, choices: Sequence[int]) -> None:
        """Have a module for each of these. Those that the model has already are kept."""
        present = {int(holder.kernel_choice): holder.covar_module for holder in (self, *self.others)}
        kernels = [
            present[choice] if choice in present else self.spec.new(choice, self.dim, self.bounds.device)
            for choice in choices
        ]
        self.add_module("covar_module", kernels[0])
        self.kernel_choice.fill_(choices[0])
        others = [
            MemberModule(*pair, like=self.bounds) for pair in zip(choices[1:], kernels[1:], strict=True)
        ]
        self.others = torch.nn.ModuleList(others).eval()

    # What users assign.

    def __setattr__(self, name: str, value: Any) -> None:
        is_made = "_own" in vars(self)
        if is_made and name == "covar_module":
            self._take_kernel(value)
        elif is_made and name == "mean_module":
            self._take_mean(value)
        elif is_made and name == "train_Yvar":
            self._take_variances(value)
        elif is_made and name == "train_gradients":
            self._take_gradients(value)
        elif is_made and name == "likelihood" and value is not self.likelihood:
            raise InputError(
                "likelihood: the noise is a part of the model's own equations, so this cannot be replaced. "
                "Assign likelihood.noise or train_Yvar, or pass noisy=True."
            )
        else:
            super().__setattr__(name, value)

    def _has_the_users_kernel(self) -> bool:
        """Whether it was given as an object, or has had parameters frozen since it was made."""
        if isinstance(self._arguments["kernel"], Kernel):
            return True
        now = Template.of(self.covar_module)
        made = self.spec.template(int(self.kernel_choice), self.dim, tensors.HOST)
        frozen = ~now.movable
        return bool((now.movable != made.movable).any() or (now.theta != made.theta)[frozen].any())

    @tensors.outside_inference()
    def _take_kernel(self, kernel: Any) -> None:
        """It becomes the only one, as if it had been passed as `kernel`."""
        if not isinstance(kernel, Kernel):
            raise InputError(f"covar_module: expected a GPyTorch kernel, got {type(kernel).__name__}.")
        if self.spec.has_derivatives:
            raise no_derivatives("covar_module")
        check_kernel(kernel, self.dim)
        recipes = spec_of(as_given := deepcopy(kernel)).recipes
        if isinstance(kernel, NativeKernel) and not kernel.likeness:
            kernel.with_categories(self.spec.categories)
        self._arguments["kernel"] = as_given
        self.spec = replace(self.spec, recipes=recipes, lengthscale=None)
        self.add_module("covar_module", kernel.to(self.bounds))
        self.others = torch.nn.ModuleList()
        self.kernel_choice.fill_(0)
        self.inflation.fill_(1.0)
        self._held_variance = self._cache = None

    def _take_mean(self, mean: Any) -> None:
        trends.check_mean(mean, self.dim)
        trends.basis_of(mean, self.train_inputs[0])
        self.add_module("mean_module", mean.to(self.bounds))

    def _take_variances(self, variances: Any) -> None:
        if isinstance(variances, Tensor) and variances.ndim == 1:  # As the attribute has them.
            variances = variances.unsqueeze(-1)
        if variances is not None:
            variances = tensors.checked_variances("train_Yvar", variances, self.train_targets)
        if variances is not None or self.train_Yvar is not None:
            self._change_noise(train_Yvar=variances, stated_noise=None)

    def _take_gradients(self, gradients: Any) -> None:
        if not self.spec.has_derivatives:
            raise InputError("train_gradients: this model was made without any. Pass them to a new one.")
        X = self.train_inputs[0]
        self.__dict__["train_gradients"] = tensors.checked_gradients("train_gradients", gradients, X)
        self._cache = self.wrong_gradients = None

    def _take_any_stated_noise(self) -> None:
        noise = self.likelihood.noise.detach().clone()
        if torch.equal(noise, self._shown_noise):
            return
        if noise.shape != (1,) or not (noise.isfinite() & (noise >= 0)):
            raise InputError(f"likelihood.noise: expected one variance of 0 or more, got {noise.tolist()}.")
        self._change_noise(train_Yvar=None, stated_noise=noise)

    @tensors.outside_inference()
    def _change_noise(self, train_Yvar: Tensor | None, stated_noise: Tensor | None) -> None:
        """Each kernel keeps its σ², so its nugget follows the noise."""
        before = (
            self._solve(None) if self._has_a_variance_for_each_run() else self._cache and self._cache.mixture
        )
        variances = stated_noise if train_Yvar is None else train_Yvar
        noise = 0.0 if variances is None else float(variances.mean())
        for holder, gp in zip([self, *self.others], before.gps if before else (), strict=False):
            nugget = noise * gp.inflation / gp.process_variance.detach().mean()
            holder.nugget.copy_(nugget.clamp(MIN_NUGGET, MAX_NUGGET))
        self.__dict__["train_Yvar"] = train_Yvar
        self.stated_noise = stated_noise
        self.profile = self.profile and ProfileModule(self.bounds)
        self._arguments["nugget"] = None
        self.spec = replace(self.spec, noise=None)
        self._cache = None

    # Moving, copying and storing.

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`.to()` moves the model between devices, but it stays in float64.

        No `state_dict` holds the runs, so they keep their values even in `to_empty`.
        """

        def convert(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            return converted if converted.dtype == tensor.dtype else tensor.to(converted.device)

        def move(tensor: Tensor) -> Tensor:
            return convert(tensor) if tensor.is_meta else tensor.to(fn(tensor).device)

        self._cache = None
        self.train_inputs = (move(self.train_inputs[0]),)
        self.train_targets = move(self.train_targets)
        for name in ("train_Yvar", "train_gradients", "_held_variance"):
            if vars(self)[name] is not None:
                self.__dict__[name] = move(vars(self)[name])
        if isinstance(self.mean_module, trends.Trend) and (fitted := self.mean_module.fitted):
            self.mean_module.fitted = trends.Estimate(move(fitted.train_X), move(fitted.coefficients))
        torch.nn.Module._apply(self, convert, recurse)  # noqa: SLF001 (ExactGP's own takes no `recurse`.)
        return self

    def _save_to_state_dict(self, *args: Any) -> None:
        self._take_any_stated_noise()
        super()._save_to_state_dict(*args)

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *args: Any) -> None:
        """Make ready for the kernels and the noise that are stored."""
        holders = [prefix, *(f"{prefix}others.{place}." for place in range(len(self.spec.recipes)))]
        choices = [int(state_dict[key]) for name in holders if (key := f"{name}kernel_choice") in state_dict]
        if choices and max(choices) < len(self.spec.recipes):
            self._hold_kernels(choices)
        if (noise := state_dict.get(f"{prefix}likelihood.noise_covar.raw_noise")) is not None:
            self._shown_noise = noise.detach().to(self.bounds, copy=True)
            self.stated_noise = self._shown_noise.clone() if f"{prefix}stated_noise" in state_dict else None
        wrong = state_dict.get(f"{prefix}wrong_gradients")
        self.wrong_gradients = None if wrong is None else wrong.to(self.bounds.device, copy=True)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        memo[id(self)] = twin = object.__new__(type(self))
        twin.__dict__.update(deepcopy({**vars(self), "_cache": None}, memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """Tensors and plain values, so that a pickle names no class of ours but the model's own."""
        self._take_any_stated_noise()
        heaviest, *others = (member.record() for member in self.members)
        is_custom = isinstance(self._arguments["kernel"], Kernel)
        return {
            "version": PICKLE_VERSION,
            "profile": self.profile and self.profile.record(),
            "runs": (self.train_inputs[0], self.train_targets),
            "arguments": {
                **self._arguments,
                "lengthscale": self.spec.lengthscale,
                "log_inputs": self.log_inputs,
                "cat_dims": list(self.spec.categories),
                "noisy": self.noisy,
            },
            "bounds": self.bounds,
            "trend": [],
            "mean": None if isinstance(self.mean_module, trends.ConstantTrend) else self.mean_module,
            "stated_noise": self.stated_noise,
            "trusted": self.trusted,
            "wrong_gradients": self.wrong_gradients,
            "member": heaviest,
            "others": others,
            "kernel": self.covar_module if is_custom else None,
            "frozen": [name for name, part in self.named_parameters() if not part.requires_grad],
            "attached": {key: part for key, part in self.named_children() if key not in legacy.KRIGING_PARTS},
            "attributes": {
                key: value for key, value in vars(self).items() if key in KEPT or key not in self._own
            },
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = legacy.kriging_state(state)
        legacy.check_version(state, PICKLE_VERSION)
        (X, y), bounds = state["runs"], state["bounds"]
        stand_in = None if state.get("trusted") is None else bounds
        Kriging.__init__(self, bounds, bounds[:, :1], train_gradients=stand_in, **state["arguments"])
        self.trusted = state.get("trusted")
        self.wrong_gradients = state.get("wrong_gradients")
        self.train_inputs, self.train_targets, self.bounds = (X,), y, bounds
        self.__dict__.update(state["attributes"])
        self.stated_noise = state.get("stated_noise")
        self.profile = self.profile and ProfileModule(bounds, state["profile"])

        heaviest = state["member"]
        if (kernel := state["kernel"]) is None:
            records = [heaviest, *state["others"]]
            self.members = [self.spec.member(record, self.dim, bounds.device) for record in records]
        else:
            if not isinstance(
                kernel, NativeKernel
            ):  # Earlier versions kept no note of one that was assigned.
                self._take_kernel(kernel)
            self.add_module("covar_module", kernel)
            self.kernel_choice.fill_(heaviest["kernel"] if self.spec.is_blend else 0)
            self.nugget.fill_(heaviest["nugget"])
            self.inflation.fill_(heaviest["inflation"])

        if state.get("mean") is not None:
            self.add_module("mean_module", state["mean"])
        for name, module in state["attached"].items():
            self.add_module(name, module)
        for name, parameter in self.named_parameters():
            if name in state["frozen"]:
                parameter.requires_grad_(False)
