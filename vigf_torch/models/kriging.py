"""Ordinary kriging as a GPyTorch and BoTorch model."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple, Self, TypeVar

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

from vigf_torch import legacy
from vigf_torch.errors import InputError, warn
from vigf_torch.models import selection, tensors
from vigf_torch.models.batching import run
from vigf_torch.models.blend import Blend
from vigf_torch.models.kernels import NativeKernel
from vigf_torch.models.noise import EXACT, UNKNOWN, Stochastic, warn_of_conflicts
from vigf_torch.models.posterior import KrigingNormal, KrigingPosterior
from vigf_torch.models.profile import NoiseProfile
from vigf_torch.models.runs import Runs
from vigf_torch.models.solver import MIN_NUGGET, LeaveOneOut
from vigf_torch.models.spec import Member, spec_of
from vigf_torch.models.trends import ConstantTrend, Estimate, Trend
from vigf_torch.options import check_kernel
from vigf_torch.space import Cube

# The attributes that a pickle holds as they are.
KEPT = ("has_bounds", "run_ids", "_held_variance", "train_Yvar")
PICKLE_VERSION = 2

Model = TypeVar("Model", bound="Kriging")


class _Cache(NamedTuple):
    """A blend, and what it was computed from."""

    predictor: Blend
    parameters: Tensor
    kernels: list[Kernel]
    trend_source: Any


class _Other(torch.nn.Module):
    """Holds a member of the blend other than the heaviest, which the model holds itself."""

    def __init__(self, member: Member, like: Tensor) -> None:
        super().__init__()
        self.covar_module = member.kernel
        self.register_buffer("kernel_choice", like.new_full((), member.choice, dtype=torch.long))
        for name in ("nugget", "inflation", "weight"):
            self.register_buffer(name, like.new_full((), getattr(member, name)))


class Kriging(ExactGP, GPyTorchModel, FantasizeMixin):
    """A Gaussian process with a constant trend, for emulating a simulator.

    The trend β and the variance σ² have closed forms, so they always follow the runs. `fit` finds the
    kernel's parameters. Everything is computed in float64, on the device of the tensors.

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
        self.spec = replace(
            spec_of(self._arguments["kernel"], lengthscale, nugget, self.dim), categories=categories
        )
        if train_Yvar is not None and nugget is not None:
            raise InputError("nugget: the noise is known from train_Yvar. Pass only one of the two.")
        self.train_Yvar = (
            None if train_Yvar is None else tensors.checked_variances("train_Yvar", train_Yvar, y)
        )
        self.noisy = bool(noisy)
        self.profile = NoiseProfile(X) if noisy else None
        self.mean_module: Trend = ConstantTrend()
        self.covar_module = self.spec.new(0, self.dim, X.device)
        self.others = torch.nn.ModuleList()
        self.register_buffer("bounds", bounds)
        self.register_buffer("kernel_choice", torch.zeros((), dtype=torch.long, device=X.device))
        self.register_buffer(
            "nugget",
            X.new_full(
                (), (self.spec.noise or (UNKNOWN if noisy or train_Yvar is not None else EXACT)).nugget
            ),
        )
        self.register_buffer("inflation", X.new_ones(()))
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
        return [
            Member(
                int(each.kernel_choice), each.covar_module, float(each.nugget), float(each.inflation), weight
            )
            for each, weight in zip([self, *self.others], [1 - sum(weights), *weights], strict=True)
        ]

    @members.setter
    def members(self, members: Sequence[Member]) -> None:
        lead, *others = members
        self.covar_module, self.others = (
            lead.kernel,
            torch.nn.ModuleList(_Other(each, self.bounds) for each in others).eval(),
        )
        self.kernel_choice.fill_(lead.choice)
        self.nugget.fill_(lead.nugget)
        self.inflation.fill_(lead.inflation)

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
        run(self.fitting())
        return _solved(self)

    async def fitting(self, only: tuple[str, ...] = ()) -> list[selection.Chosen]:
        """`fit`, to be run together with others. It may be held to `only` some kernels of the blend."""
        spec = replace(self.spec, only=only)
        if self.noisy and not self.batch_shape:
            X, y = self.train_inputs[0].detach().double(), self.train_targets.detach().double()
            basis = self.mean_module.basis(X)
            self.profile = await NoiseProfile.learn(X, y, self.train_Yvar, self._cube(), basis, spec)
        if chosen := await selection.select(self._runs_to_fit(), spec):
            self.members = [each.member(spec) for each in chosen]
        return chosen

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
        run(self.refining())
        return _solved(self)

    async def refining(self) -> None:
        """`refine`, to be run together with others."""
        self.members = await selection.refine(self._runs_to_fit(), self.spec, self.members)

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
        tensors.check_points(X, self.dim)
        if output_indices is not None and list(output_indices) != [0]:
            raise InputError(f"output_indices: the model has the one output 0, got {output_indices}.")
        predictor = self.predictor()
        if self.has_bounds and predictor.cube.outside(X.detach()).any():
            warn(f"Some points lie outside the model's bounds {self.bounds.tolist()}, so it extrapolates.")
        if isinstance(observation_noise, Tensor):
            noise: Tensor | float = observation_noise.squeeze(-1)
        else:
            noise = (
                predictor.noise_at(torch.atleast_2d(X).double()) * predictor.runs.scale**2
                if observation_noise
                else 0.0
            )
        posterior = KrigingPosterior(predictor, torch.atleast_2d(X), noise)
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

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
        return self.predictor().loo()

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Self:
        """A new model with `… x q x d` more runs and the same kernel, in O(n² q).

        Args:
            X: The inputs of the new runs.
            Y: Their `… x q x 1` outputs.
            noise: Their `… x q x 1` variances, if the model has `train_Yvar`.

        Example:
            >>> import torch, vigf_torch as vt
            >>> X = torch.linspace(0, 3, 10, dtype=torch.float64)[:, None]
            >>> model = vt.Kriging(X, X.sin(), kernel="matern52").fit()
            >>> len(model.condition_on_observations(X[:1] + 0.1, (X[:1] + 0.1).sin()).train_targets)
            11
        """
        X, y = tensors.checked_runs(X, Y, names=("X", "Y"))
        model = self._extended(X, y, self._variances("noise", noise, X, y))
        exact = self.spec.noise is None and any(each.nugget <= MIN_NUGGET for each in self.members)
        is_news = len(model.predictor().runs.conflicts) > len(self.predictor().runs.conflicts)
        return model.fit() if exact and is_news else _solved(model)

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
        Y = sampler(
            self.posterior(X, observation_noise=True if variances is None else variances.unsqueeze(-1))
        )
        held = torch.stack([part.process_variance for part in self.predictor().parts])
        return _solved(self._extended(X.double(), Y.double().squeeze(-1), variances, held))

    def predictor(self) -> Blend:
        """The solved model. It is computed again, or extended, when the runs or parameters have changed."""
        X, y, cache, kernels = self.train_inputs[0], self.train_targets, self._cache, _kernels(self)
        parts = [self.nugget, self.inflation, self.bounds, *self.covar_module.parameters()]
        parts += [*self.others.parameters(), *self.others.buffers()]
        parts += [*(self.profile.buffers() if self.profile else ())]
        parameters = torch.cat([part.detach().flatten().double() for part in parts])
        source = self.mean_module.source()
        if cache is None or cache.kernels != kernels or not torch.equal(cache.parameters, parameters):
            predictor = self._solve(None)
        elif cache.trend_source is source and cache.predictor.runs.are(X, y):
            return cache.predictor
        else:
            predictor = self._solve(cache.predictor)
        self._cache = _Cache(predictor, parameters, kernels, source)
        return predictor

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior, with the estimated trend and variance."""
        predictor = self.predictor()
        correlation = self.covar_module(predictor.cube.to_unit(x.double()))
        return KrigingNormal(
            self.mean_module(x.double()), correlation * predictor.lead.process_variance.squeeze(-1)
        )

    def __call__(self, x: Tensor) -> MultivariateNormal:
        """As in GPyTorch: the prior in training mode, else the posterior."""
        return self.forward(x) if self.training else self.posterior(x).distribution

    @tensors.outside_inference()
    def _solve(self, earlier: Blend | None) -> Blend:
        """Solve, reusing what still holds of an `earlier` solution with the same parameters."""
        X, y = self.train_inputs[0].double(), self.train_targets.double()
        basis = self.mean_module.basis(X)
        if earlier is None:
            runs = Runs(X, y, cube := self._cube(), basis, stochastic=self._stochastic(cube))
            predictor = Blend.of(runs, cube, basis, self.members, self.spec.searches, self._held_variance)
        else:
            predictor = earlier.with_runs(X, y, basis, self._held_variance, self._stochastic(earlier.cube))
        if y.ndim == 1:
            self.mean_module.fitted = Estimate(X.detach(), predictor.lead.coefficients.detach())
            self.likelihood.raw_noise.data = (predictor.noise * predictor.runs.scale**2).detach()
        return predictor

    @tensors.outside_inference()
    def _extended(self, X: Tensor, y: Tensor, variances: Tensor | None, held: Tensor | None = None) -> Self:
        tensors.check_points(X, self.dim)
        old_X, old_y = self.train_inputs[0], self.train_targets
        self.predictor()
        shared = [old_X, old_y, self._held_variance, *self.mean_module.children()]
        model = deepcopy(self, memo={id(each): each for each in shared})
        model.train_inputs = (tensors.append(old_X, X, dim=-2),)
        model.train_targets = tensors.append(old_y, y, dim=-1)
        if variances is not None and self.train_Yvar is not None:
            model.train_Yvar = tensors.append(self.train_Yvar, variances, dim=-1)
        cache = self._cache and self._cache._replace(kernels=_kernels(model))
        model.__dict__.update(
            run_ids=None, _cache=cache, _held_variance=self._held_variance if held is None else held
        )
        return model

    @tensors.outside_inference()
    def _runs_to_fit(self) -> Runs:
        X, y = self.train_inputs[0].detach().double(), self.train_targets.detach().double()
        if y.ndim != 1:
            raise InputError(f"A batch of models cannot be fitted, and this one has {tuple(y.shape[:-1])}.")
        cube, ids = self._cube(), self.run_ids
        runs = Runs(X, y, cube, self.mean_module.basis(X), stochastic=self._stochastic(cube))
        warn_of_conflicts([[ids[row] for row in pair] for pair in runs.conflicts] if ids else runs.conflicts)
        return runs

    def _cube(self) -> Cube:
        return Cube(self.bounds.clone(), self.log_inputs, categories=list(self.spec.categories))

    def _stochastic(self, cube: Cube) -> Stochastic | None:
        if (known := self.train_Yvar) is not None and known.shape[-1] != self.train_targets.shape[-1]:
            raise InputError("train_Yvar: the runs have changed, so set it to a variance for each of them.")
        if known is not None and not known.any():  # The runs are exact.
            return None
        return (
            self.profile.stochastic(known, cube, self.spec)
            if self.profile
            else None
            if known is None
            else Stochastic(known)
        )

    def _variances(self, name: str, noise: Tensor | None, X: Tensor, y: Tensor) -> Tensor | None:
        """Those of new runs, for a model that knows its own. By default they are what it expects there."""
        if self.train_Yvar is None and noise is not None:
            raise InputError(f"{name}: the model has one nugget for all runs. Give it train_Yvar or nugget=.")
        if self.train_Yvar is None or noise is not None:
            return None if noise is None else tensors.checked_variances(name, noise, y)
        return (self.predictor().noise_at(X) * self.predictor().runs.scale ** 2).detach()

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
        if self.train_Yvar is not None:
            self.train_Yvar = move(self.train_Yvar)
        if self._held_variance is not None:
            self._held_variance = move(self._held_variance)
        if fitted := self.mean_module.fitted:
            self.mean_module.fitted = Estimate(move(fitted.train_X), move(fitted.coefficients))
        torch.nn.Module._apply(self, convert, recurse)  # noqa: SLF001 (ExactGP's own takes no `recurse`.)
        return self

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *args: Any) -> None:
        """Make ready for the kernels that are stored."""
        names = [prefix, *(f"{prefix}others.{place}." for place in range(len(self.spec.kernels)))]
        choices = [int(state_dict[key]) for name in names if (key := f"{name}kernel_choice") in state_dict]
        if (
            choices
            and choices != [each.choice for each in self.members]
            and max(choices) < len(self.spec.kernels)
        ):
            self.members = [
                Member(each, self.spec.new(each, self.dim, self.bounds.device), 0.0) for each in choices
            ]
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        memo[id(self)] = twin = object.__new__(type(self))
        twin.__dict__.update(deepcopy({**vars(self), "_cache": None}, memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """Tensors and plain values, so that a pickle names no class of ours but the model's own."""
        (member, *others), is_custom = self.members, isinstance(self._arguments["kernel"], Kernel)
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
            "trend": list(self.mean_module.children()),
            "member": member.record(),
            "others": [each.record() for each in others],
            "kernel": member.kernel if is_custom or not isinstance(member.kernel, NativeKernel) else None,
            "frozen": [name for name, each in self.named_parameters() if not each.requires_grad],
            "attached": {key: each for key, each in self.named_children() if key not in legacy.KRIGING_PARTS},
            "attributes": {
                key: value for key, value in vars(self).items() if key in KEPT or key not in self._own
            },
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        legacy.check_version(
            state := state if "version" in state else legacy.kriging_state(state), PICKLE_VERSION
        )
        (X, y), bounds, record = state["runs"], state["bounds"], state["member"]
        Kriging.__init__(self, bounds, bounds[:, :1], **state["arguments"])
        self.train_inputs, self.train_targets, self.bounds = (X,), y, bounds
        members = [self.spec.member(other, self.dim, bounds.device) for other in state["others"]]
        if state["kernel"] is None:
            self.members = [self.spec.member(record, self.dim, bounds.device), *members]
        else:
            self.members = [
                Member(record["kernel"], state["kernel"], record["nugget"], record["inflation"]),
                *members,
            ]
        self.__dict__.update(state["attributes"])
        self.profile = self.profile and NoiseProfile(bounds, state["profile"])
        self._stand_on(*state["trend"])
        for name, module in state["attached"].items():
            self.add_module(name, module)
        for name in state["frozen"]:
            self.get_parameter(name).requires_grad_(False)

    def _stand_on(self, *lower: "Kriging") -> None:
        """Take up the trend of a model that has a level below it."""


def _solved(model: Model) -> Model:
    model.predictor()
    return model.eval()


def _kernels(model: Kriging) -> list[Kernel]:
    return [each.covar_module for each in (model, *model.others)]
