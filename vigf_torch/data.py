"""The results that an emulator is fitted to."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from vigf_torch.errors import CampaignError
from vigf_torch.space import Space


@dataclass(frozen=True, eq=False)
class Dataset:
    """A table of n finished runs, in the user's units. It never changes.

    Attributes:
        X: `n x d` inputs.
        Y: `n x m` values of the `outputs`.
        level: Each run's fidelity level, from 0 to `levels` - 1.
        ids: Each run's id.
    """

    space: Space
    outputs: tuple[str, ...]
    X: np.ndarray
    Y: np.ndarray
    level: np.ndarray
    ids: np.ndarray
    levels: int = 1

    def __post_init__(self) -> None:
        for array in (self.X, self.Y, self.level, self.ids):
            array.flags.writeable = False

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Any) -> Self:
        return replace(self, X=self.X[rows], Y=self.Y[rows], level=self.level[rows], ids=self.ids[rows])

    def values(self, output: str) -> np.ndarray:
        return self.Y[:, self.outputs.index(output)]

    @cached_property
    def by_level(self) -> list[Self]:
        return [self[self.level == level] for level in range(self.levels)]

    @property
    def top(self) -> Self:
        """The runs of the simulator itself, without those of its cheaper versions."""
        return self.by_level[-1]

    def require(self, least: int) -> None:
        if len(self.top) < least:
            where = f" at level {self.levels - 1}" if self.levels > 1 else ""
            raise CampaignError(f"This needs {least} or more finished runs{where}, got {len(self.top)}.")

    @cached_property
    def revision(self) -> str:
        """A digest that changes with any run, on which to key what is computed from them."""
        return hashlib.sha256(
            b"".join(each.tobytes() for each in (self.X, self.Y, self.level, self.ids))
        ).hexdigest()
