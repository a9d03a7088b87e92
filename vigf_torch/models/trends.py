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


class Trend(Mean):
    """h(x)ᵀβ. The model sets `coefficients`, in the units of its outputs, whenever it solves."""

    def __init__(self) -> None:
        super().__init__()
        self.fitted: tuple[Basis, Tensor] | None = None

    @abstractmethod
    def basis(self, train_X: Tensor) -> Basis:
        """The columns, which must be independent at the runs."""

    def source(self) -> Any:
        """An object that is replaced whenever the columns change."""
        return None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "fitted": None}

    def forward(self, x: Tensor) -> Tensor:
        if self.fitted is None:
            raise RuntimeError("The trend has no coefficients yet. Call the model's fit() first.")
        basis, coefficients = self.fitted
        return (basis.columns(x) @ coefficients).squeeze(-1)


class ConstantTrend(Trend):
    """h = 1, as in ordinary kriging. Unlike GPyTorch's `ConstantMean`, its uncertainty is kept."""

    def basis(self, train_X: Tensor) -> Basis:
        return CONSTANT


def _ones(x: Tensor) -> Tensor:
    return torch.ones_like(x[..., :1])


CONSTANT = Basis(_ones, has_constant=True)
