"""The n(n − 1)/2 pairs of a design: half the work of a full matrix, laid out for fast arithmetic."""

from collections.abc import Callable
from copy import copy
from typing import Self

import torch
from torch import Tensor

# Maps weights W to the gradient of Σ W ∘ values with respect to the kernel's parameters.
Pullback = Callable[[Tensor], Tensor]

# Numbers in a block of pairs. On a CPU its temporaries then stay in cache; a GPU wants few, large calls.
CPU_BLOCK, DEVICE_BLOCK = 2**16, 2**24
# Up to this many numbers, a gradient reuses the temporaries of the value. Beyond, it computes them again.
KEPT = 2**21


class Pairs:
    """All pairs of the rows of `points` (`n x d`).

    Run i is paired with run i + k, round a circle, for k up to n/2. So the differences are those of two
    strided views, and nothing is gathered or stored.
    """

    def __init__(self, points: Tensor) -> None:
        self.points = points
        self.n, self.dim = points.shape
        shifts = max(1, (CPU_BLOCK if points.device.type == "cpu" else DEVICE_BLOCK) // points.numel())
        self._blocks = [slice(k, min(k + shifts, self.n // 2 + 1)) for k in range(1, self.n // 2 + 1, shifts)]
        self._size = shifts * self.n
        first = torch.arange(self.n, device=points.device)
        second = (first + first[1 : self.n // 2 + 1, None]) % self.n
        self._places = (first.maximum(second) * self.n + first.minimum(second)).flatten()

    def moved(self, points: Tensor) -> Self:
        """The same pairs, of as many other points."""
        (pairs := copy(self)).points = points
        return pairs

    def matrix(
        self, coordinates: Tensor, of_gaps: Callable[[Tensor], tuple[Tensor, Pullback]]
    ) -> tuple[Tensor, Pullback]:
        """The lower triangle of a correlation matrix, and its pullback for symmetric weights.

        Args:
            coordinates: `c x n` values at the runs.
            of_gaps: Takes their signed differences over a block, `c x pairs`, and may overwrite them.
        """
        shifted = coordinates.contiguous().repeat(1, 2).unfold(1, self.n, 1)
        keep = len(self._places) * self.dim <= KEPT

        def evaluate(block: slice) -> tuple[Tensor, Pullback]:
            others = shifted[:, block]
            gaps = torch.sub(
                others, shifted[:, :1], out=others.new_empty(others.shape)
            )  # Else it is transposed.
            return of_gaps(gaps.flatten(start_dim=1))

        values, pullbacks = [], []
        for block in self._blocks:
            value, pullback = evaluate(block)
            values.append(value)
            pullbacks.append(pullback if keep else None)

        def pull(weights: Tensor) -> Tensor:
            weights = weights.take(self._places)
            if self.n % 2 == 0:  # Half way round the circle, each pair comes twice.
                weights[-self.n :] /= 2
            blocks = zip(self._blocks, pullbacks, weights.split(self._size), strict=True)
            return 2 * torch.stack([(kept or evaluate(block)[1])(w) for block, kept, w in blocks]).sum(0)

        lower = torch.eye(self.n, dtype=self.points.dtype, device=self.points.device)
        lower.view(-1).index_copy_(0, self._places, torch.cat(values))
        return lower, pull
