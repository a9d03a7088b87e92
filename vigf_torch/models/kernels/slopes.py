"""A kernel's covariances with derivatives at the runs. Each is the runs' own correlation, times a ratio."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor


class Rows(NamedTuple):
    """For each of `… x M` derivatives, the number of its run and of its input."""

    runs: Tensor
    inputs: Tensor

    def entries(self, table: Tensor) -> Tensor:
        """`… x 1 x M`, from a `… x n x d` table."""
        return _columns(table.flatten(-2).unsqueeze(-2), self.runs * table.shape[-1] + self.inputs)

    def of_runs(self, matrix: Tensor) -> Tensor:
        """`… x q x M`, from a column for each run."""
        return _columns(matrix, self.runs)

    def of_inputs(self, matrix: Tensor) -> Tensor:
        """`… x q x M`, from a column for each input."""
        return _columns(matrix, self.inputs)

    def of_pairs(self, matrix: Tensor) -> Tensor:
        """`… x M x M`, from a symmetric matrix over the runs."""
        return self.of_runs(self.of_runs(matrix).mT)


class Slopes(ABC):
    """For one θ and one set of `Rows`. Derivatives are taken in the unit cube."""

    @abstractmethod
    def across(self, features: Tensor, correlations: Tensor) -> Tensor:
        """`… x q x M`, ∂k(x, x′)/∂x′, from the features of q points and their correlations with the runs."""

    @abstractmethod
    def among(self, correlations: Tensor) -> Tensor:
        """`… x M x M`, ∂²k(x, x′)/∂x∂x′, from the runs' correlations with each other."""


def _columns(matrix: Tensor, numbers: Tensor) -> Tensor:
    if (
        matrix.requires_grad and matrix.device.type != "cpu"
    ):  # There the gradient of `gather` would not repeat.
        places = torch.arange(matrix.shape[-1], device=matrix.device)
        return matrix @ (places.unsqueeze(-1) == numbers.unsqueeze(-2)).to(matrix)
    return matrix.gather(-1, numbers.unsqueeze(-2).expand(*matrix.shape[:-1], -1))
