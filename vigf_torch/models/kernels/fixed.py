"""A kernel at fixed parameters, as predictions use it."""

import torch
from torch import Tensor

from vigf_torch.models.kernels.base import NativeKernel
from vigf_torch.models.kernels.foreign import Form
from vigf_torch.models.kernels.pairs import block_size
from vigf_torch.models.tracing import is_tracing
from vigf_torch.support.waiting import in_steps


class FixedKernel:
    """It maps points of the unit cube to `features`, and pairs of those to correlations."""

    def __init__(self, form: Form, theta: Tensor) -> None:
        self.features, self._correlate = form.at(theta)
        self._is_native = isinstance(form, NativeKernel)
        self._less_one = form.less_one(theta) if isinstance(form, NativeKernel) else None
        self.has_less_one = self._less_one is not None

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        return self.between(self.features(a), self.features(b))

    def between(self, a: Tensor, b: Tensor, less_one: bool = False) -> Tensor:
        """`… x a x b` correlations of features, in blocks, since each needs d times its size on the way."""
        if b.ndim == 2 and a.ndim > 2:
            return self.between(a.flatten(end_dim=-2), b, less_one).unflatten(0, a.shape[:-1])
        correlate = self._less_one if less_one and self._less_one else self._correlate
        rows = max(1, block_size(a.device) // b.numel())
        if is_tracing() or a.shape[-2] <= rows:
            return correlate(a, b)
        if a.requires_grad or b.requires_grad or a.ndim > 2 or b.ndim > 2:
            return torch.cat([correlate(block, b) for block in a.split(rows, dim=-2)], dim=-2)
        matrix = a.new_empty(len(a), len(b))  # Joining the blocks would take twice the memory.
        for start in in_steps("Comparing runs", range(0, len(a), rows)):
            matrix[start : start + rows] = correlate(a[start : start + rows], b)
        return matrix

    def diagonal(self, features: Tensor) -> Tensor | float:
        if self._is_native:
            return 1.0
        singly = features.unsqueeze(-2)
        return self._correlate(singly, singly)[..., 0, 0]
