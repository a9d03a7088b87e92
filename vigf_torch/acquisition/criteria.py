"""VIGF and its relatives, as BoTorch acquisition functions."""

import operator
from collections.abc import Callable
from typing import Any, Self

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from vigf_torch.acquisition import formulas
from vigf_torch.acquisition.subject import Subject
from vigf_torch.acquisition.views import View
from vigf_torch.errors import InputError
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.tensors import HOST, check_points, checked_bounds, outside_inference


def _arguments_from_ax(
    model: Model,
    X_pending: Tensor | None = None,
    posterior_transform: PosteriorTransform | None = None,
    bounds: list[tuple[float, float]] | None = None,
    log: bool = True,
    constraints: Any = None,
    objective: Any = None,
) -> dict[str, Any]:
    if constraints or objective is not None:
        raise InputError(
            "The criteria emulate one output over the whole box, so they take no constraints on outcomes, "
            "and no objective of several. Remove them. Constraints on parameters are honoured."
        )
    box = None if bounds is None else torch.tensor(bounds, dtype=torch.float64, device=HOST).T
    return {
        "model": model,
        "X_pending": X_pending,
        "posterior_transform": posterior_transform,
        "bounds": box,
        "log": log,
    }


class Criterion(AcquisitionFunction):
    """A formula of the bias and variance at a point, times its repulsion from the pending points.

    Args:
        model: A fitted `Kriging`, or an exact GP of BoTorch or GPyTorch.
        X_pending: `p x d` runs that are chosen but not finished.
        posterior_transform: Picks or combines outputs, for a model that has several.
        bounds: `2 x d`, the box by which distances are scaled. By default, the model's.
        log: Return the logarithm. The value itself scales with a power of y, which stalls optimisers.
    """

    formula: Callable[[Tensor, Tensor], Tensor]
    power: int  # The criterion is in units of y to this power.
    joint = False
    _frozen = False
    X_pending: Tensor | None
    bounds: Tensor | None

    @outside_inference()
    def __init__(
        self,
        model: Model,
        *,
        X_pending: Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
        bounds: Tensor | None = None,
        log: bool = True,
    ) -> None:
        super().__init__(model)
        self._subject, self._log = Subject(model, posterior_transform), log
        self._cache: tuple[list[Any], View] | None = None
        self.X_pending = self.bounds = None
        self.dim = self.view().X.shape[-1]
        self._set_bounds(bounds, self.dim)
        self.set_X_pending(X_pending)

    def __init_subclass__(cls) -> None:
        """Ax looks up a criterion's arguments by its exact class."""
        acqf_input_constructor(cls)(_arguments_from_ax)

    @property
    def candidates(self) -> Tensor | None:
        """The points to choose among, if the criterion is not for the whole box."""
        return None

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        if X_pending is not None:
            check_points(X_pending, self.dim)
        super().set_X_pending(X_pending)

    def forward(self, X: Tensor) -> Tensor:
        """The criterion of `b x q x d` points, as `b` values."""
        check_points(X, self.dim)
        if X.ndim > 2 and X.shape[-2] > 1 and not self.joint:
            raise InputError(
                f"{type(self).__name__} scores one point at a time, got q = {X.shape[-2]}. "
                "Pass sequential=True to optimize_acqf, or use PVIGF."
            )
        if X.ndim > 2:
            value = self.log_value(X.double())
        else:  # `optimize_acqf_mixed` reports this of the batch that it has built, one point at a time.
            value = self.log_value(X.double().unsqueeze(0 if self.joint else 1)).sum(dim=0, keepdim=True)
        return (value if self._log else value.exp()).to(X.dtype)

    def log_value(self, X: Tensor, relative: bool = False) -> Tensor:
        """The logarithm, in float64. If `relative`, for outputs scaled to [−1, 1]."""
        view = self.view()
        belief = view.believe(X)
        bias = belief.mean - view.nearest_output(X)
        value = self.formula(bias, belief.variance)
        value = (value if relative else value + self.power * view.log_scale).sum(dim=-1)
        if belief.to_pending is not None:
            value = value + formulas.log_repulsion(belief.to_pending).sum(dim=(-2, -1))
        if belief.among is not None:
            value = value + formulas.log_repulsion(belief.among).tril(-1).sum(dim=(-2, -1))
        return formulas.log_mean(value) if value.ndim > X.ndim - 2 else value

    def freeze(self) -> Self:
        """Stop looking for changes to the model and the pending points, which costs a tenth of a value."""
        self.view()
        self._frozen = True
        return self

    def view(self) -> View:
        if self._frozen and self._cache is not None:
            return self._cache[1]
        state = [*self._subject.state(), self._given_pending(), self.bounds]
        if self._cache is None or any(map(operator.is_not, state, self._cache[0])):
            with outside_inference():
                self._cache = (state, self._new_view())
        return self._cache[1]

    def pending(self) -> Tensor | None:
        X = self._given_pending()
        return (
            None if X is None else X.reshape(-1, self.dim).to(self._subject.device, torch.float64, copy=True)
        )

    def _mixture(self) -> Mixture:
        """For a criterion that reads the model's kernel."""
        if not self._subject.is_native:
            came = type(self._subject.model).__name__
            raise InputError(f"{type(self).__name__} needs a Kriging, whose kernel it reads, got a {came}.")
        return self._subject.model.mixture()

    def _given_pending(self) -> Tensor | None:
        """An empty `X_pending` is none, and so needs no new view."""
        return self.X_pending if self.X_pending is not None and self.X_pending.numel() else None

    def _new_view(self) -> View:
        return self._subject.view(self.bounds, self.pending())

    def _set_bounds(self, bounds: Tensor | None, dim: int) -> None:
        if bounds is not None:
            self.bounds = checked_bounds(bounds, dim, self._subject.device, allow_fixed=True)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": None}


class MSE(Criterion):
    """The mean squared error criterion, which is the posterior variance s².

    It sends runs to where the emulator is least certain, so it tends to fill the space. It maps `b x 1 x d`
    points to `b` values, which are logarithms by default.

    It takes the same arguments as `VIGF`, and raises the same errors.

    Example:
        >>> import torch, vigf_torch as vt
        >>> X = torch.linspace(0, 1, 6, dtype=torch.float64).unsqueeze(-1)
        >>> model = vt.Kriging(X, torch.sin(6 * X), kernel="matern52").fit()
        >>> vt.MSE(model)(torch.tensor([[[0.1]], [[0.5]], [[0.7]]])).shape
        torch.Size([3])
    """

    formula, power = staticmethod(formulas.log_variance), 2


class EIGF(Criterion):
    """The expected improvement for global fit, b² + s².

    Here s² is the posterior variance, and b is the posterior mean minus the output of the nearest run. The
    criterion favours places where the output changes quickly. It maps `b x 1 x d` points to `b` values, which
    are logarithms by default.

    It takes the same arguments as `VIGF`, and raises the same errors.

    Example:
        >>> import torch, vigf_torch as vt
        >>> X = torch.linspace(0, 1, 6, dtype=torch.float64).unsqueeze(-1)
        >>> model = vt.Kriging(X, torch.sin(6 * X), kernel="matern52").fit()
        >>> vt.EIGF(model)(torch.tensor([[[0.1]], [[0.5]], [[0.7]]])).shape
        torch.Size([3])
    """

    formula, power = staticmethod(formulas.log_improvement_mean), 2


class VIGF(Criterion):
    """The variance of improvement for global fit, which scores how much a run would teach the emulator.

    The score is 4 s² b² + 2 s⁴. Here s² is the posterior variance, and b is the posterior mean minus the
    output of the nearest run. So it is high where the emulator is uncertain and the output changes quickly.
    For each pending run, the score is multiplied by a repulsion: one minus its correlation with the point.

    This is a BoTorch acquisition function. It maps `b x 1 x d` points to `b` values, which are logarithms by
    default. To choose several runs, use `propose` or `PVIGF`.

    Args:
        model: A fitted `Kriging`, or an exact GP of BoTorch or GPyTorch.
        X_pending: The `p x d` runs that have been chosen but have not finished.
        posterior_transform: Picks or combines the outputs of a model that has several.
        bounds: The `2 x d` box by which distances are scaled. By default it is the model's.
        log: Whether to return the logarithm. The score itself scales with a power of the output, which stalls
            optimisers.

    Raises:
        InputError: If the model is not supported, or has several outputs and no `posterior_transform`, or if
            points or bounds have the wrong shape.

    Example:
        >>> import torch, vigf_torch as vt
        >>> X = torch.linspace(0, 1, 6, dtype=torch.float64).unsqueeze(-1)
        >>> model = vt.Kriging(X, torch.sin(6 * X), kernel="matern52").fit()
        >>> vt.VIGF(model)(torch.tensor([[[0.1]], [[0.5]], [[0.7]]])).shape
        torch.Size([3])
    """

    formula, power = staticmethod(formulas.log_improvement_variance), 4


class PVIGF(VIGF):
    """The form of `VIGF` that scores a batch of runs together.

    The score is the product of each point's VIGF and of a repulsion for each pair of points, which is one
    minus their correlation. It maps `b x q x d` points to `b` values, which are logarithms by default.

    It takes the same arguments as `VIGF`, and raises the same errors.

    Example:
        >>> import torch, vigf_torch as vt
        >>> X = torch.linspace(0, 1, 6, dtype=torch.float64).unsqueeze(-1)
        >>> model = vt.Kriging(X, torch.sin(6 * X), kernel="matern52").fit()
        >>> batches = torch.tensor([[[0.1], [0.9]], [[0.1], [0.101]]])
        >>> apart, together = vt.PVIGF(model)(batches)
        >>> bool(apart > together)
        True
    """

    joint = True
