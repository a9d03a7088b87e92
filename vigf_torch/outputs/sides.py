"""What an output that jumps would be on each side, and how far its bands reach for that."""

from typing import Any, NamedTuple

from scipy import special

from vigf_torch.models.selection import Z_95
from vigf_torch.support.arrays import like

# A piece's value beyond its own runs is an extrapolation, so a band reaches this many times as far.
MARGIN = 1.1


class Sides(NamedTuple):
    """Each piece's `q x pieces` values, and the chances of lying in it. They are arrays or tensors."""

    values: Any
    chances: Any

    def reach(self, mean: Any, z: Any) -> tuple[Any, Any]:
        """Below and above the mean. A band holds each value that is likelier than the tail beyond `z`."""
        gaps = MARGIN * self._shares(z) * (self.values - mean)
        return _largest(-gaps), _largest(gaps)

    def std(self, mean: Any) -> Any:
        """1.96 of it reach as far as the 95% band does. Beyond that it falls as the root of the chance."""
        return MARGIN * _largest(self._shares(Z_95) ** 0.5 * abs(self.values - mean)) / Z_95

    def _shares(self, z: Any) -> Any:
        tail = special.ndtr(-z).clip(min=1e-300)
        return (self.chances / like(tail, self.chances)).clip(max=1.0)


def _largest(columns: Any) -> Any:
    """`q x 1`, and at least 0, by steps that NumPy and torch share."""
    largest = columns[:, :1].clip(min=0.0)
    for column in range(1, columns.shape[1]):
        largest = largest.clip(min=columns[:, column : column + 1])
    return largest
