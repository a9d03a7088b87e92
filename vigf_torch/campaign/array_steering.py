"""The models that choose the next run for an output that is an array."""

from typing import Any

import numpy as np

from vigf_torch.arrays import hypot
from vigf_torch.campaign.steering import Steering, quick_error
from vigf_torch.data import Dataset
from vigf_torch.emulator.components import Components
from vigf_torch.emulator.emulator import Emulator
from vigf_torch.emulator.field import Field, Plan
from vigf_torch.emulator.modeller import Modeller
from vigf_torch.emulator.output import OutputModel
from vigf_torch.emulator.scaled import Scaled
from vigf_torch.emulator.transforms import LINEAR, LOG, Transform
from vigf_torch.emulator.validation import range_of
from vigf_torch.errors import InputError
from vigf_torch.models.batching import run, together
from vigf_torch.models.kriging import Kriging

# So many components have a model each. The rest are dealt into sums, whose variance is theirs.
LEADING, SUMS = 3, 4
# The components and their kernels are found again when the runs have grown by this factor.
GROWTH = 1.3


class ArraySteering:
    """Models of its components. They share their kernels, since a fit to one alone would chase its noise."""

    def __init__(self, modeller: Modeller, record: dict[str, Any] | None) -> None:
        self._asked, self._output = modeller.asked, modeller.output
        self._modeller = Modeller(modeller.output, modeller.options.changed(transform=None))
        self._record = record or {"runs": [], "levels": []}
        self._components: Components | None = None
        self._revision, self._range, self._scale = "", 0.0, 1.0
        self._models: list[Scaled] = []

    async def of(self, data: Dataset) -> list[Scaled]:
        if not self._revision and not self._fits(data):
            self._record = {"runs": [], "levels": []}
        if self._revision != data.revision:
            values = data.arrays[self._output].reshape(len(data), -1)
            transform = self._transform_for(values)
            known = values[np.isin(data.ids, self._record["runs"])]
            if len(known) and self._transform_for(known) is not transform:  # A new run forbids the logarithm.
                self._record = {"runs": [], "levels": []}
            Z = transform.apply(values)
            rest = (scores := await self._scores(data, Z))[:, LEADING:]
            columns = [*scores.T[:LEADING], *(rest[:, each::SUMS].sum(axis=1) for each in range(SUMS))]
            self._models = [self._model(data, own) for own in columns[: max(1, scores.shape[1])]]
            shown = data.inside & (data.level == data.levels - 1)
            self._revision, self._range = data.revision, range_of(Z[shown]) if shown.any() else 0.0
        return self._models

    @property
    def error(self) -> float:
        size = hypot(*(each.model.train_targets.std() for each in self._models))
        return quick_error(self._models) / float(size) if size else 0.0

    def relative_error(self, data: Dataset) -> float | None:
        error = quick_error(run(self.of(data)))
        return error * self._scale / self._range if self._range else None

    def record(self) -> dict[str, Any]:
        return self._record

    def _transform_for(self, values: np.ndarray) -> Transform:
        return LOG if self._asked == LOG.name and LOG.admits(values) else LINEAR

    def _fits(self, data: Dataset) -> bool:
        """Whether the record can be used. It cannot if the user has brought another kernel."""
        try:
            return bool(self._record["runs"] and self._model(data, data.values(self._output)))
        except InputError:
            return False

    async def _scores(self, data: Dataset, Z: np.ndarray) -> np.ndarray:
        """All is found afresh when some level's runs have grown, or if the old ones had nothing to show."""
        known = np.isin(data.ids, self._record["runs"])
        before, now = (np.bincount(each, minlength=data.levels) for each in (data.level[known], data.level))
        if (now >= GROWTH * before)[now > 0].any() or not all(self._record["levels"]):
            fields = await together(
                Field.unfitted(self._modeller, runs, Z[data.level == level], None).fit(Plan(own={}))
                for level, runs in enumerate(data.by_level)
                if runs
            )
            self._record = {
                "runs": data.ids.tolist(),
                "levels": [each.record()[0]["shared"] for each in fields],
            }
            self._components = Components.of(Z)
        self._components = self._components or Components.of(Z[known])
        self._scale = self._components.scale
        return self._components.project(Z)

    def _model(self, data: Dataset, column: np.ndarray) -> Scaled:
        scaled, levels = None, filter(None, data.with_columns({self._output: column}).by_level)
        for runs, members in zip(levels, self._record["levels"], strict=True):
            record = {**members[0], "others": members[1:], "logged": False} if members else None
            scaled = (
                self._modeller.restore(runs, record, scaled)
                if record
                else self._modeller.unfitted(runs, LINEAR, scaled)
            )
        assert scaled
        return scaled


def steering_for(modeller: Modeller, data: Dataset, record: Any = None) -> Steering | ArraySteering:
    return (ArraySteering if modeller.output in data.arrays else Steering)(modeller, record)


def guides(emulator: Emulator, output: str) -> list[Kriging]:
    """The models from which to draw an output's criterion under an emulator."""
    if isinstance(fitted := emulator[output], OutputModel):
        return [fitted.model]
    return [
        each.model for each in run(ArraySteering(Modeller(output, emulator.modelling), None).of(fitted.data))
    ]
