"""The models of all of an emulator's outputs, which are fitted when they are needed, and together."""

from collections.abc import Awaitable, Mapping, Sequence
from typing import Any

from vigf_torch.data import Dataset
from vigf_torch.emulator.array_output import ArrayModel
from vigf_torch.emulator.modeller import Modeller
from vigf_torch.emulator.output import OutputModel
from vigf_torch.models.batching import run, run_quietly, together
from vigf_torch.options import Modelling

Fitted = OutputModel | ArrayModel


class OutputModels:
    """`known` has those that are fitted. Any stored `records` are among them."""

    def __init__(self, data: Dataset, modelling: Modelling, records: Mapping[str, Any] | None = None) -> None:
        self._data, self._modelling = data, modelling
        self.known: dict[str, Fitted] = {
            name: self._kind(name).restore(Modeller(name, modelling), data, record)
            for name, record in (records or {}).items()
        }

    def of(self, names: Sequence[str], folds: bool = False, suspects: bool = False) -> list[Fitted]:
        """If asked for, with their cross-validation and their search for wrong runs done too."""
        if new := [name for name in names if name not in self.known]:
            fits = (self._kind(name).fit(Modeller(name, self._modelling), self._data) for name in new)
            self.known.update(zip(new, run(together[Fitted](fits)), strict=True))
        models = [self.known[name] for name in names]
        work: list[Awaitable[Any]] = [each.finding_suspects() for each in models if suspects]
        work += [each.checking() for each in models if folds and not each.checked and len(each.runs) > 1]
        if work:
            run_quietly(together(work))
        return models

    def _kind(self, output: str) -> type[OutputModel] | type[ArrayModel]:
        return ArrayModel if output in self._data.arrays else OutputModel
