"""Any GPyTorch kernel as a function of a flat vector θ, which is how fitting and prediction see it."""

from collections.abc import Iterator
from copy import deepcopy

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from vigf_torch.models.kernels.base import Correlate, Features, NativeKernel
from vigf_torch.models.kernels.pairs import Pairs, Pullback
from vigf_torch.models.tensors import HOST


def read_theta(kernel: Kernel) -> Tensor:
    parts = [parameter.detach().flatten() for parameter in kernel.parameters()]
    return torch.cat(parts) if parts else torch.empty(0, dtype=torch.float64, device=HOST)


def write_theta(kernel: Kernel, theta: Tensor) -> None:
    parameters = list(kernel.parameters())
    with torch.no_grad():
        for parameter, part in zip(parameters, theta.split([p.numel() for p in parameters]), strict=True):
            parameter.copy_(part.view_as(parameter))


class ForeignKernel:
    """Gives a user's kernel the methods of a `NativeKernel`, by autograd on a copy, row by row."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.formula = deepcopy(kernel).requires_grad_(True), id(self)
        self._start = read_theta(kernel).cpu().numpy()

    def at(self, theta: Tensor) -> tuple[Features, Correlate]:
        if theta.ndim > 1:
            rows = [self.at(each)[1] for each in theta]
            return lambda x: x, lambda a, b: torch.stack(
                [f(*own) for f, *own in zip(rows, a, b, strict=True)]
            )
        kernel = deepcopy(self.kernel).requires_grad_(False)
        write_theta(kernel, theta)
        return lambda x: x, lambda a, b: kernel(a, b).to_dense()

    def linearise(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        def matrices() -> Iterator[Tensor]:
            for own, points in zip(theta, pairs.points, strict=True):
                write_theta(self.kernel, own)
                yield self.kernel(points).to_dense()

        @torch.enable_grad()
        def pullback(weights: Tensor) -> Tensor:
            return torch.stack([self._gradient(*each) for each in zip(matrices(), weights, strict=True)])

        return torch.stack(list(matrices())), pullback

    @torch.enable_grad()
    def prior(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """For each row, minus the log density of the kernel's priors, and its gradient."""
        totals, gradients = [], []
        for own in theta:
            write_theta(self.kernel, own)
            total = theta.new_zeros((), requires_grad=True)
            for _, module, prior, value_of, _ in self.kernel.named_priors():
                total = total - prior.log_prob(value_of(module)).sum()
            totals.append(total.detach())
            gradients.append(self._gradient(total, torch.ones_like(total)))
        return torch.stack(totals), torch.stack(gradients)

    def limits(self) -> np.ndarray:
        """Wide limits on raw parameters, except where a constraint leaves it to the optimiser."""
        rows: list[tuple[float, float]] = []
        for _, parameter, constraint in self.kernel.named_parameters_and_constraints():
            low, high = parameter.new_full((), -20.0), parameter.new_full((), 200.0)
            if constraint is not None and not constraint.enforced:
                low, high = constraint.lower_bound, constraint.upper_bound
            rows += zip(*(side.expand_as(parameter).flatten().tolist() for side in (low, high)), strict=True)
        return np.reshape(rows, (-1, 2))

    def starts(self) -> list[np.ndarray]:
        return [self._start]

    def _gradient(self, value: Tensor, weights: Tensor) -> Tensor:
        parameters = list(self.kernel.parameters())
        parts = torch.autograd.grad(value, parameters, weights, materialize_grads=True) if parameters else ()
        return torch.cat([value.new_empty(0), *(part.flatten() for part in parts)])


Form = NativeKernel | ForeignKernel


def form_of(kernel: Kernel) -> Form:
    return kernel if isinstance(kernel, NativeKernel) else ForeignKernel(kernel)
