"""The n(n − 1)/2 pairs of a design: half the work of a full matrix, laid out for fast arithmetic."""

from collections.abc import Callable
from functools import cache, lru_cache, reduce

import numpy as np
import torch
from torch import Tensor

from vigf_torch.models.tensors import joined, outside_inference

# Maps weights W to the gradient of Σ W ∘ values with respect to the kernel's parameters.
Pullback = Callable[[Tensor], Tensor]

# Numbers in a block of work. On a CPU its temporaries then stay in cache; a GPU wants few, large calls.
CPU_BLOCK, DEVICE_BLOCK = 2**18, 2**24
# Up to this many blocks, a gradient reuses the temporaries of the value. Beyond, it computes them again.
KEPT_BLOCKS = 8


@cache
def _keep_memory_in_hand() -> None:
    """glibc hands freed memory back to the system, and a block's temporaries would then be paged in anew at
    every step, which can treble its time. After freeing an array of this size, it keeps twice that."""
    np.empty(31 * 2**20, np.uint8)


class Pairs:
    """All pairs of the rows of each of a batch of designs, `points` (`b x n x d`).

    Run i is paired with run i + k, round a circle, for k up to n/2. So the differences are those of two
    strided views, and nothing is gathered or stored.
    """

    def __init__(self, points: Tensor) -> None:
        self.points, self.n = points, points.shape[-2]
        shifts = max(1, block_size(points.device) // points.numel())
        self._blocks = [slice(k, min(k + shifts, self.n // 2 + 1)) for k in range(1, self.n // 2 + 1, shifts)]
        self._size = shifts * self.n

    def matrix(
        self, coordinates: Tensor, of_gaps: Callable[[Tensor], tuple[Tensor, Pullback]]
    ) -> tuple[Tensor, Pullback]:
        """The lower triangles of the correlation matrices, and their pullback for symmetric weights.

        Args:
            coordinates: `b x n x c` values at the runs.
            of_gaps: Takes their signed differences over a block, `b x c x pairs`, and may overwrite them.
        """
        n, (places, counts) = self.n, _layout(self.n, coordinates.device)
        shifted = torch.cat([coordinates.mT.contiguous()] * 2, dim=-1).unfold(-1, n, 1)
        keep = len(self._blocks) <= KEPT_BLOCKS

        def evaluate(block: slice) -> tuple[Tensor, Pullback]:
            others = shifted[:, :, block]
            # Without `out`, the result would be transposed.
            return of_gaps(
                torch.sub(others, shifted[:, :, :1], out=others.new_empty(others.shape)).flatten(2)
            )

        values, pullbacks = [], []
        for block in self._blocks:
            value, pullback = evaluate(block)
            values.append(value)
            pullbacks.append(pullback if keep else None)
        places = places.expand(len(coordinates), -1)

        def pull(weights: Tensor) -> Tensor:
            weights = weights.flatten(1).gather(1, places).mul_(counts)
            blocks = zip(self._blocks, pullbacks, weights.split(self._size, dim=1), strict=True)
            return reduce(torch.add, ((kept or evaluate(block)[1])(w) for block, kept, w in blocks))

        lower = coordinates.new_zeros(len(coordinates), n * n).scatter_(1, places, joined(values, dim=1))
        lower[:, :: n + 1] = 1.0
        return lower.view(-1, n, n), pull


def block_size(device: torch.device) -> int:
    _keep_memory_in_hand()
    return CPU_BLOCK if device.type == "cpu" else DEVICE_BLOCK


@lru_cache(maxsize=8)
@outside_inference()
def _layout(n: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Each pair's place in the lower triangle, and for how many entries of the matrix it counts."""
    first, shifts = np.arange(n), np.arange(1, n // 2 + 1)
    second = (first + shifts[:, None]) % n
    places = np.maximum(first, second) * n + np.minimum(first, second)
    counts = np.where(2 * shifts == n, 1.0, 2.0).repeat(n)  # Half way round, each pair comes twice.
    return torch.from_numpy(places.ravel()).to(device), torch.from_numpy(counts).to(device)
