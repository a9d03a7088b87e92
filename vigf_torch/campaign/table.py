"""A campaign's runs as rows and columns."""

import math
from typing import Any

import numpy as np

from vigf_torch.campaign.runs import Run
from vigf_torch.campaign.settings import Settings
from vigf_torch.numbering import column_names
from vigf_torch.outcomes import Expected


class Columns:
    """A table's columns. Inputs keep their names. Any other whose name is taken gains an underscore."""

    def __init__(self, settings: Settings, expected: Expected) -> None:
        outputs, self.expected = expected.names, expected
        self.space, self.levels, self.outputs = settings.space, settings.levels, outputs
        self.units, self.optional = settings.units, settings.outputs.optional
        self._taken = list(self.space.names)
        results = [self._free(name) for name in outputs]
        self.level = self._free("level") if self.levels > 1 else None
        self.id, self.status, self.error = map(self._free, ("id", "status", "error"))
        self.seed = (
            self._free("seed") if settings.modelling.noisy and "seed" not in self.space.names else None
        )
        self._shapes = {
            own: expected.shapes.get(name, ()) for own, name in zip(results, outputs, strict=True)
        }
        self.header = [
            self.id,
            self.status,
            *filter(None, [self.level]),
            *self.space.names,
            *results,
            self.error,
        ]

    def row(self, run: Run) -> list[Any]:
        outputs = [run.outputs.get(name, math.nan) for name in self.outputs]
        return [
            run.id,
            run.status,
            *[run.level] * bool(self.level),
            *run.inputs.values(),
            *outputs,
            run.error,
        ]

    def flat_header(self) -> list[str]:
        """With a column for each value of an array."""
        return [each for name in self.header for each in column_names(name, self._shapes.get(name, ()))]

    def flat_row(self, run: Run) -> list[Any]:
        """An array that is missing, or is of another shape, is empty."""
        cells: list[Any] = []
        for name, cell in zip(self.header, self.row(run), strict=True):
            shape = self._shapes.get(name, ())
            cell = cell if np.shape(cell) == shape else np.full(shape, math.nan)
            cells += np.ravel(cell).tolist() if isinstance(cell, np.ndarray) else [cell]
        return cells

    def _free(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.append(name)
        return name
