"""How an output's values are laid out: its axes, and the places that a mask leaves."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from vigf_torch.coordinates import Axes, plain_axes, shape_of
from vigf_torch.support.arrays import like
from vigf_torch.support.words import listed


@dataclass(frozen=True, eq=False)
class Layout:
    """Models know only the p places that are not masked, and number them from 0. A number has one place.

    Attributes:
        mask: In the output's shape, the places that are NaN in every run.
        has_coordinates: Whether the `axes` say more than the number of each place.
    """

    axes: Axes
    mask: np.ndarray
    has_coordinates: bool

    @classmethod
    def of(cls, result: Any, axes: Axes = ()) -> Self:
        """Of the output that has this result."""
        return cls(axes or plain_axes(np.shape(result)), np.isnan(result), bool(axes))

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.axes)

    @cached_property
    def kept(self) -> np.ndarray:
        """Where each of the p places is in the flattened output."""
        return np.flatnonzero(~self.mask)

    @cached_property
    def is_masked(self) -> bool:
        return len(self.kept) < self.mask.size

    def table(self, results: np.ndarray) -> np.ndarray:
        """`n x p`, from n results in the output's shape."""
        rows = results.reshape(len(results), self.mask.size)
        return rows[:, self.kept] if self.is_masked else rows

    def shaped(self, table: Any) -> Any:
        """The inverse, for an array or a tensor."""
        if self.is_masked:
            sources = (np.cumsum(~self.mask) - 1).clip(0)
            table = table[:, sources.tolist()] + like(np.where(self.mask.ravel(), np.nan, 0.0), table)
        return table.reshape(-1, *self.shape)

    def name_of(self, output: str, place: int, units: Mapping[str, str]) -> str:
        """The output at one of the p places."""
        index = [int(each) for each in np.unravel_index(self.kept[place], self.shape)] if self.shape else []
        if not self.has_coordinates:
            return output + "".join(f"[{each}]" for each in index)
        parts = [
            f"{axis.name} {axis.shown(each)} {units.get(axis.name, '')}".rstrip()
            for axis, each in zip(self.axes, index, strict=True)
        ]
        return f"{output} at {listed(parts)}"


def mask_of(arrays: Iterable[np.ndarray], witnesses: int) -> np.ndarray | None:
    """The NaNs of the array that has fewest, if it has some, and so many of the arrays have just those.

    One array cannot tell a mask from a run that broke off.
    """
    gaps = [np.isnan(array) for array in arrays]
    fewest = min(gaps, key=np.count_nonzero, default=None)
    if fewest is None or fewest.all() or not fewest.any():
        return None
    return fewest if sum(np.array_equal(each, fewest) for each in gaps) >= witnesses else None
