"""A campaign's runs as rows and columns."""

import math
from collections.abc import Sequence
from typing import Any

from vigf_torch.campaign.runs import Run
from vigf_torch.campaign.settings import Settings


class Columns:
    """A table's columns. Inputs keep their names. Any other whose name is taken gains an underscore."""

    def __init__(self, settings: Settings, outputs: Sequence[str]) -> None:
        self.space, self.levels, self.outputs = settings.space, settings.levels, outputs
        self.units, self.optional = settings.units, settings.outputs.optional
        self._taken = list(self.space.names)
        results = [self._free(name) for name in outputs]
        self.level = self._free("level") if self.levels > 1 else None
        self.id, self.status, self.error = map(self._free, ("id", "status", "error"))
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

    def _free(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.append(name)
        return name
