"""How alike the values of a category are.

Each value has a place p in a plane, which is learnt, and a part that is all its own. Two different values are
correlated by exp(−(‖p − p′‖² + 1/ℓ²) / 2). With all places at 0, all values are equally alike.
"""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

# The places lie in a plane. Three values need only a line, and two need none.
RANK = 2
# The standard deviation of the places' normal prior.
SPREAD = 0.3


class Likeness:
    """Of the categories among d inputs, given the number of values in each of their columns."""

    def __init__(self, counts: Mapping[int, int]) -> None:
        self.counts, self.columns = dict(counts), list(counts)
        self.sizes = [count * min(RANK, count - 2) for count in counts.values()]
        # The column that each coordinate of the places belongs to.
        self.owners = np.repeat(self.columns, self.sizes)

    def codes(self, unit: Tensor) -> Tensor:
        """`… x c`, the number of each category's value."""
        steps = [unit[..., column].detach() * (count - 1) for column, count in self.counts.items()]
        return torch.stack(steps, dim=-1).round()

    def blanked(self, unit: Tensor) -> Tensor:
        """With all categories in the middle of the cube, so that they part no points."""
        blank = unit.clone()
        for column in self.columns:
            blank[..., column] = 0.5
        return blank

    def tables(self, log_lengths: Tensor, places: Tensor) -> list[Tensor]:
        """For each category, the correlations of its values."""
        tables = []
        for (column, count), own in zip(self.counts.items(), self._planes(places), strict=True):
            differ = 1 - torch.eye(count, dtype=own.dtype, device=own.device)
            squares = (own.unsqueeze(-2) - own.unsqueeze(-3)).square().sum(dim=-1)
            tables.append(((squares + differ * (-2 * log_lengths[..., column, None, None]).exp()) / -2).exp())
        return tables

    def between(self, tables: list[Tensor], a: Tensor, b: Tensor) -> Tensor:
        """The `… x a x b` correlations of two sets of codes. One out of range counts as the nearest."""
        total = a.new_ones(())
        for place, table in enumerate(tables):
            rows, columns = (_marks(each[..., place], table.shape[-1]) for each in (a, b))
            total = total * (rows @ table @ columns.mT)
        return total

    def gradient(self, theta: Tensor, places: Tensor, codes: Tensor, pulls: Tensor) -> tuple[Tensor, Tensor]:
        """That of a loss in a batch of θ, which begin with log ℓ, and in their places.

        Args:
            pulls: Below the diagonal, the loss's derivative in the logarithm of each correlation of the runs.
        """
        by_theta, by_places = torch.zeros_like(theta), []
        for category, (column, plane) in enumerate(zip(self.columns, self._planes(places), strict=True)):
            marks = _marks(codes[..., category], plane.shape[-2])
            by_pair = marks.mT @ pulls @ marks
            by_pair = 2 * (by_pair + by_pair.mT)
            by_pair.diagonal(dim1=-2, dim2=-1).zero_()
            by_theta[:, column] = by_pair.sum(dim=(-2, -1)) / 2 * (-2 * theta[:, column]).exp()
            by_places.append((by_pair @ plane - by_pair.sum(dim=-1, keepdim=True) * plane).flatten(1))
        return by_theta, torch.cat(by_places, dim=-1)

    def guess(self, unit: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Places to start from: by each value's effect in a linear fit. At 0 they would have no gradient."""
        codes, others = (each(torch.from_numpy(unit)).numpy() for each in (self.codes, self.blanked))
        marks = [codes[:, [place]] == np.arange(count) for place, count in enumerate(self.counts.values())]
        terms = np.column_stack([*marks, 4 * others])
        terms, y = terms - terms.mean(axis=0), (y - y.mean()) / y.std()
        effects = np.linalg.solve(terms.T @ terms + np.eye(terms.shape[1]), terms.T @ y)
        parts = np.split(effects, np.cumsum(list(self.counts.values())))
        planes = [
            np.column_stack([own, np.sin(5 * own) / 10])[:, : size // len(own)]
            for own, size in zip(parts, self.sizes, strict=False)
        ]
        return SPREAD * np.concatenate([each.ravel() for each in planes])

    def _planes(self, places: Tensor) -> list[Tensor]:
        """For each category, a row for the place of each value."""
        parts = zip(self.counts.values(), places.split(self.sizes, dim=-1), strict=True)
        return [own.reshape(*own.shape[:-1], count, own.shape[-1] // count) for count, own in parts]


def _marks(codes: Tensor, count: int) -> Tensor:
    """`… x count`, with a 1 at each code."""
    values = torch.arange(count, dtype=codes.dtype, device=codes.device)
    return (codes[..., None].clamp(0, count - 1) == values).to(codes)
