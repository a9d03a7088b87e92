"""The n(n − 1)/2 pairs of a design: half the work of a full matrix, laid out for fast arithmetic."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

# Maps weights W to the gradient of Σ W ∘ values with respect to the kernel's parameters.
Pullback = Callable[[Tensor], Tensor]

# Numbers in a block of pairs. On a CPU its temporaries then stay in cache; a GPU wants few, large calls.
CPU_BLOCK, DEVICE_BLOCK = 2**16, 2**24
# Up to this many numbers, a gradient reuses the temporaries of the value. Beyond, it computes them again.
KEPT = 2**21


class Pairs:
    """All pairs of the rows of `points` (`n x d`)."""

    def __init__(self, points: Tensor) -> None:
        self.points = points
        self.n, self.dim = points.shape
        self._rows, self._columns = torch.tril_indices(self.n, self.n, -1, device=points.device)
        self._places = self._rows * self.n + self._columns
        self._size = max(1, (CPU_BLOCK if points.device.type == "cpu" else DEVICE_BLOCK) // self.dim)

    @cached_property
    def gaps(self) -> list[Tensor]:
        """|x − x′|, in blocks of shape `d x pairs`."""
        blocks = zip(self._rows.split(self._size), self._columns.split(self._size), strict=True)
        return [(self.points[i] - self.points[j]).abs_().T.contiguous() for i, j in blocks]

    def matrix(self, of_gaps: Callable[[Tensor], tuple[Tensor, Pullback]]) -> tuple[Tensor, Pullback]:
        """The lower triangle of a correlation matrix, and its pullback for symmetric weights."""
        keep = len(self._places) * self.dim <= KEPT
        values, pullbacks = [], []
        for gaps in self.gaps:
            value, pullback = of_gaps(gaps)
            values.append(value)
            pullbacks.append(pullback if keep else None)

        def pull(weights: Tensor) -> Tensor:
            blocks = zip(self.gaps, pullbacks, weights.take(self._places).split(self._size), strict=True)
            return 2 * torch.stack([(kept or of_gaps(gaps)[1])(w) for gaps, kept, w in blocks]).sum(0)

        lower = torch.eye(self.n, dtype=self.points.dtype, device=self.points.device)
        lower.view(-1).index_copy_(0, self._places, torch.cat(values))
        return lower, pull
