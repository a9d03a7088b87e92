"""The models of all of an emulator's outputs, which are fitted when they are needed, and together."""

from collections.abc import Awaitable, Mapping, Sequence
from typing import Any

from vigf_torch.data import Dataset
from vigf_torch.emulator.array_output import ArrayModel
from vigf_torch.emulator.modeller import Modeller
from vigf_torch.emulator.output import OutputModel
from vigf_torch.models.batching import run, run_quietly, together
from vigf_torch.options import Modelling

# With its folds, an output holds some hundreds of copies of the inputs, and a few of an array. So outputs are
# fitted together while their inputs have this many numbers in all.
NUMBERS_AT_ONCE = 100_000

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
        new = [name for name in names if name not in self.known]
        for group in self._groups(new) if new else ():
            fits = (self._kind(name).fit(Modeller(name, self._modelling), self._data) for name in group)
            self.known.update(zip(group, run(together[Fitted](fits)), strict=True))
        for group in self._groups(names) if folds or suspects else ():
            models = [self.known[name] for name in group]
            work: list[Awaitable[Any]] = [each.finding_suspects() for each in models if suspects]
            work += [each.checking() for each in models if folds and len(each.runs) > 1]
            run_quietly(together(work))
        return [self.known[name] for name in names]

    def _groups(self, names: Sequence[str]) -> list[Sequence[str]]:
        """As many outputs at a time as the memory allows."""
        size = self._data.X.size + max((each.size for each in self._data.arrays.values()), default=0) // 100
        count = max(1, NUMBERS_AT_ONCE // size)
        return [names[start : start + count] for start in range(0, len(names), count)]

    def _kind(self, output: str) -> type[OutputModel] | type[ArrayModel]:
        return ArrayModel if output in self._data.arrays else OutputModel
