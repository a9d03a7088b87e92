"""A campaign's runs as rows and columns."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from vigf_torch.campaign.runs import Run
from vigf_torch.campaign.settings import Settings
from vigf_torch.coordinates import suffixes_of
from vigf_torch.outcomes import Expected
from vigf_torch.support.numbering import column_names, table_columns

Shape = tuple[int, ...]


class Columns:
    """A table's columns. Inputs keep their names. Any other whose name is taken gains an underscore."""

    def __init__(self, settings: Settings, expected: Expected) -> None:
        outputs, self.expected = expected.names, expected
        self.space, self.levels, self.outputs = settings.space, settings.levels, outputs
        self.units, self.optional = settings.units, settings.outputs.optional
        self._suffixes = suffixes_of(settings.coordinates)
        self._taken = list(self.space.names)
        self._results = {name: self._free(name) for name in outputs}
        self.level = self._free("level") if self.levels > 1 else None
        self.id, self.status, self.error = map(self._free, ("id", "status", "error"))
        self.seed = (
            self._free("seed") if settings.modelling.noisy and "seed" not in self.space.names else None
        )
        self.header = [
            self.id,
            self.status,
            *filter(None, [self.level]),
            *self.space.names,
            *self._results.values(),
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

    def flat(self, runs: Sequence[Run]) -> tuple[list[str], Iterator[list[Any]]]:
        """A header and its rows, with a column for each value of an array.

        An excluded run may have an output in another shape than the runs in use. Those values get columns
        of their own, so that the table can still be told back.
        """
        headings: dict[tuple[str, Shape], list[str]] = {}
        for name, column in self._results.items():
            shapes = dict.fromkeys(np.shape(run.outputs[name]) for run in runs if name in run.outputs)
            usual = self.expected.shapes.get(name, next(iter(shapes), ()))
            headings[name, usual] = table_columns(
                {column: usual}, self._taken, {column: self._suffixes.get(name, ())}
            )[column]
            for shape in shapes:
                if shape != usual:
                    headings[name, shape] = column_names(self._free(f"excluded_{column}"), shape)
        leading = len(self.header) - len(self.outputs) - 1

        def flat_row(run: Run) -> list[Any]:
            cells = self.row(run)[:leading]
            for (name, shape), columns in headings.items():
                has_it = name in run.outputs and np.shape(run.outputs[name]) == shape
                cells += np.ravel(run.outputs[name]).tolist() if has_it else [None] * len(columns)
            return [*cells, run.error]

        header = [*self.header[:leading], *chain.from_iterable(headings.values()), self.error]
        return header, map(flat_row, runs)

    def _free(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.append(name)
        return name
