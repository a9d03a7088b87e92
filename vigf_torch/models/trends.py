"""Trends: GPyTorch means whose coefficients are estimated by generalised least squares."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from gpytorch.means import ConstantMean, LinearMean, Mean, ZeroMean
from torch import Tensor

from vigf_torch.errors import InputError


class Basis(NamedTuple):
    """A trend's columns h, as a function from `… x d` points in the user's units to `… x p`."""

    columns: Callable[[Tensor], Tensor]
    has_constant: bool


class Estimate(NamedTuple):
    """β̂ in the units of the outputs, and the runs from which it was estimated."""

    train_X: Tensor
    coefficients: Tensor


class Trend(Mean):
    """h(x)ᵀβ. The model sets `fitted` whenever it solves."""

    def __init__(self) -> None:
        super().__init__()
        self.fitted: Estimate | None = None

    @abstractmethod
    def basis(self, train_X: Tensor) -> Basis:
        """The columns, which must be independent at the runs."""

    def forward(self, x: Tensor) -> Tensor:
        if self.fitted is None:
            raise RuntimeError("The trend has no coefficients yet. Call the model's fit() first.")
        columns = self.basis(self.fitted.train_X).columns(x)
        return (columns @ self.fitted.coefficients).squeeze(-1)


class ConstantTrend(Trend):
    """h = 1, as in ordinary kriging."""

    def basis(self, train_X: Tensor) -> Basis:
        return CONSTANT


CONSTANT = Basis(lambda x: torch.ones_like(x[..., :1]), has_constant=True)
ZERO = Basis(lambda x: x[..., :0], has_constant=False)
PROPORTIONAL = Basis(lambda x: x, has_constant=False)
LINEAR = Basis(lambda x: torch.cat([CONSTANT.columns(x), x], dim=-1), has_constant=True)


def check_mean(mean: Any, dim: int) -> None:
    """That a user's mean is a sum of known columns, whose coefficients are free to be estimated."""
    if isinstance(mean, Trend):
        return
    if type(mean) not in (ZeroMean, ConstantMean, LinearMean):
        raise InputError(
            "mean_module: the trend is estimated in closed form, so expected a ZeroMean, ConstantMean or "
            f"LinearMean, got {type(mean).__name__}. Take any other mean off train_Y, and use ZeroMean."
        )
    is_held = any(not part.requires_grad for part in mean.parameters())
    if is_held or any(mean.named_priors()) or any(mean.constraints()):
        raise InputError(
            "mean_module: its coefficients are estimated in closed form, so they cannot be frozen or have a "
            "prior or a constraint. Take a known mean off train_Y, and use ZeroMean."
        )
    shapes = [tuple(part.shape) for part in mean.parameters()]
    if not set(shapes) <= ({(dim, 1), (1,)} if isinstance(mean, LinearMean) else {()}):
        raise InputError(
            f"mean_module: expected one for {dim} inputs with no batch shape, got parameters {shapes}."
        )


def basis_of(mean: Mean, train_X: Tensor) -> Basis:
    """Of a `Trend`, or of one of GPyTorch's means that `check_mean` allows."""
    if isinstance(mean, Trend):
        return mean.basis(train_X)
    if not isinstance(mean, LinearMean):
        return ZERO if isinstance(mean, ZeroMean) else CONSTANT
    basis = PROPORTIONAL if mean.bias is None else LINEAR
    columns = basis.columns(train_X.detach())
    columns = columns / columns.norm(dim=-2, keepdim=True).clamp_min(1e-300)
    runs, coefficients = columns.shape[-2:]
    if runs <= coefficients or (torch.linalg.matrix_rank(columns) < coefficients).any():
        raise InputError(
            f"mean_module: this LinearMean needs more than {coefficients} runs, in which the inputs vary "
            "apart from each other."
        )
    return basis


def write_estimate(mean: Mean, estimate: Estimate) -> None:
    """So that the module gives the trend."""
    beta = estimate.coefficients
    if isinstance(mean, Trend):
        mean.fitted = estimate
    elif isinstance(mean, ConstantMean):
        mean.raw_constant.data = beta[0, 0]
    elif isinstance(mean, LinearMean):
        mean.weights.data = beta[-len(mean.weights) :]
        if mean.bias is not None:
            mean.bias.data = beta[0]
