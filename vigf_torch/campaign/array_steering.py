"""The models that choose the next run for an output that is an array."""

from typing import Any

import numpy as np

from vigf_torch.campaign.steering import AUTO_SELECT_GROWTH, Steering, quick_error
from vigf_torch.data import Dataset
from vigf_torch.emulator.components import Components
from vigf_torch.emulator.emulator import Emulator
from vigf_torch.emulator.modeller import Modeller
from vigf_torch.emulator.output import OutputModel
from vigf_torch.emulator.scaled import Scaled
from vigf_torch.emulator.transforms import LINEAR, LOG
from vigf_torch.emulator.validation import range_of
from vigf_torch.models.kriging import Kriging

# So many components have a model each. One more model has the sum of the rest, whose variance is theirs.
LEADING = 3


class ArraySteering:
    """It steers by the components of the runs that it had when it last chose its kernels."""

    def __init__(self, modeller: Modeller, record: dict[str, Any] | None) -> None:
        self._asked, self._output = modeller.asked, modeller.output
        self._modeller = Modeller(modeller.output, modeller.options.changed(transform=None))
        self._ids: list[int] = record["runs"] if record else []
        self._parts = [Steering(self._modeller, each) for each in record["parts"]] if record else []
        self._components: Components | None = None
        self._revision, self._range, self._scale = "", 0.0, 1.0
        self._models: list[Scaled] = []

    def of(self, data: Dataset) -> list[Scaled]:
        if self._revision != data.revision:
            values = data.arrays[self._output].reshape(len(data), -1)
            Z = (LOG if self._asked == LOG.name and LOG.admits(values) else LINEAR).apply(values)
            scores = self._scores(Z, data.ids)
            columns = [*scores.T[:LEADING], scores[:, LEADING:].sum(axis=1)][: max(1, scores.shape[1])]
            if len(self._parts) != len(columns):
                self._parts = [Steering(self._modeller, None) for _ in columns]
            pairs = zip(self._parts, columns, strict=True)
            self._models = [part.of(data.with_columns({self._output: own}))[0] for part, own in pairs]
            shown = data.inside & (data.level == data.levels - 1)
            self._revision, self._range = data.revision, range_of(Z[shown]) if shown.any() else 0.0
        return self._models

    @property
    def error(self) -> float:
        sizes = [float(each.model.train_targets.var()) + 1e-300 for each in self._models]
        return float(np.average([part.error**2 for part in self._parts], weights=sizes) ** 0.5)

    def relative_error(self, data: Dataset) -> float | None:
        error = quick_error(self.of(data))
        return error * self._scale / self._range if self._range else None

    def record(self) -> dict[str, Any]:
        return {"runs": self._ids, "parts": [each.record() for each in self._parts]}

    def _scores(self, Z: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """New components are found when the runs have grown, or if the old ones had nothing to show."""
        if not self._components and (known := np.isin(ids, self._ids)).any():
            self._components = Components.of(Z[known])
        if not (self._components and self._components.shapes.size) or len(ids) >= AUTO_SELECT_GROWTH * len(
            self._ids
        ):
            self._ids, self._parts, self._components = ids.tolist(), [], Components.of(Z)
        self._scale = self._components.scale
        return self._components.project(Z)


def steering_for(modeller: Modeller, data: Dataset, record: Any = None) -> Steering | ArraySteering:
    return (ArraySteering if modeller.output in data.arrays else Steering)(modeller, record)


def guides(emulator: Emulator, output: str) -> list[Kriging]:
    """The models from which to draw an output's criterion under an emulator."""
    if isinstance(fitted := emulator[output], OutputModel):
        return [fitted.model]
    return [each.model for each in ArraySteering(Modeller(output, emulator.modelling), None).of(fitted.data)]
