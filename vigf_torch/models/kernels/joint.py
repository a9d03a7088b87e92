"""The correlations of the runs' values and their derivatives together. The values come first."""

import torch
from torch import Tensor

from vigf_torch.models.kernels.base import NativeKernel
from vigf_torch.models.kernels.foreign import Form
from vigf_torch.models.kernels.pairs import Pairs, Pullback
from vigf_torch.models.kernels.slopes import Rows


class Joint:
    """Of a kernel at one θ, or at a batch of them, for runs at the `points`."""

    def __init__(self, kernel: Form, theta: Tensor, points: Tensor, rows: Rows) -> None:
        assert isinstance(kernel, NativeKernel)  # Any other is refused where it is given.
        self._kernel, self._theta, self._points = kernel, theta, points
        self._slopes = kernel.slopes(theta, points, rows)

    def across(self, features: Tensor, correlations: Tensor) -> Tensor:
        """The `… x q x n` correlations of some points with the runs, and then those with the derivatives."""
        return torch.cat([correlations, self._slopes.across(features, correlations)], dim=-1)

    def noise(self, shape: Tensor) -> Tensor:
        """That of derivatives of this `shape`, as a fraction of σ²."""
        return self._kernel.derivative_noise(self._theta) * shape

    def matrix(self, correlations: Tensor, shape: Tensor) -> Tensor:
        """From the runs' own correlations. It has the derivatives' `noise`, but no nugget."""
        features = self._kernel.at(self._theta)[0](self._points)
        across = self._slopes.across(features, correlations)
        among = self._slopes.among(correlations)
        among.diagonal(dim1=-2, dim2=-1).add_(self.noise(shape))
        of_values = torch.cat([correlations, across], dim=-1)
        return torch.cat([of_values, torch.cat([across.mT, among], dim=-1)], dim=-2)


def linearise_jointly(
    kernel: Form, theta: Tensor, pairs: Pairs, rows: Rows, shape: Tensor
) -> tuple[Tensor, Pullback]:
    """As `linearise`, which gives the correlations' part of the gradient. Autograd gives the rest."""
    lower, pullback = kernel.linearise(theta, pairs)
    correlations = (lower.tril() + lower.tril(-1).mT).requires_grad_()
    leaf = theta.detach().requires_grad_()
    with torch.enable_grad():
        matrix = Joint(kernel, leaf, pairs.points, rows).matrix(correlations, shape)

    def pull(weights: Tensor) -> Tensor:
        direct, by_correlations = torch.autograd.grad(matrix, (leaf, correlations), weights)
        return direct + pullback((by_correlations + by_correlations.mT) / 2)

    return matrix.detach(), pull
