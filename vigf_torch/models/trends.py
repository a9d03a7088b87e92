"""Trends: GPyTorch means whose coefficients are estimated by generalised least squares."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from gpytorch.means import Mean
from torch import Tensor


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

    def source(self) -> Any:
        """An object that is replaced whenever the columns change."""
        return None

    def forward(self, x: Tensor) -> Tensor:
        if self.fitted is None:
            raise RuntimeError("The trend has no coefficients yet. Call the model's fit() first.")
        columns = self.basis(self.fitted.train_X).columns(x)
        return (columns @ self.fitted.coefficients).squeeze(-1)


class ConstantTrend(Trend):
    """h = 1, as in ordinary kriging. Unlike GPyTorch's `ConstantMean`, its uncertainty is kept."""

    def basis(self, train_X: Tensor) -> Basis:
        return CONSTANT


def _ones(x: Tensor) -> Tensor:
    return torch.ones_like(x[..., :1])


CONSTANT = Basis(_ones, has_constant=True)
