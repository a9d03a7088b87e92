"""What an emulator holds: its runs, and a model of each output that is fitted when it is first needed."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

from vigf_torch.aims import Aim
from vigf_torch.data import Dataset
from vigf_torch.errors import CampaignError, InputError, one_of
from vigf_torch.models.batching import complete, complete_quietly, together
from vigf_torch.options import Modelling, check_kernel
from vigf_torch.outputs.crashes import Crashes
from vigf_torch.outputs.output import Output, modeller_of
from vigf_torch.support.words import listed

# With its folds, an output holds some hundreds of copies of the inputs, and a few of an array. So outputs are
# fitted together while their inputs have this many numbers in all.
NUMBERS_AT_ONCE = 100_000


class EmulatorCore:
    """The checks and the uses of an emulator need no more of it than this.

    Attributes:
        constrained: Whether runs may go in only a part of the box.
        feasible: The test of that, which a campaign lends. It is never stored.
        awaited: The outputs that have been named, but that no run has yet.
        aim: The thresholds or the measurements that its runs were aimed at, if there were any.
        known: The outputs that have been fitted, by name.
    """

    def __init__(
        self,
        data: Dataset,
        modelling: Modelling,
        constrained: bool,
        units: Mapping[str, str] | None,
        aim: Aim = (),
    ) -> None:
        data.require(1)
        check_kernel(modelling.kernel_object, data.space.dim)
        self.data = data.known()
        self.awaited = set(data.outputs) - set(self.data.outputs)
        self.modelling = modelling
        self.constrained = constrained
        of_axes = {axis.name: axis.unit for axes in data.coordinates.values() for axis in axes if axis.unit}
        self.units = of_axes | dict(units or {})
        self.aim = aim
        self.feasible: Callable[..., Any] | None = None
        self.known: dict[str, Output] = {}
        self._for_aims: dict[tuple[Aim, str], EmulatorCore] = {}

    @cached_property
    def crashes(self) -> Crashes:
        return Crashes(self.data)

    def fitted(self, names: Sequence[str], *tasks: Callable[[Output], Awaitable[Any]]) -> list[Output]:
        """These outputs' models, with the `tasks` done for each. All that work shares its batches."""
        for group in self._groups([name for name in names if name not in self.known]):
            modellers = [modeller_of(name, self.data, self.modelling, self.aim) for name in group]
            outputs = complete(together(Output.fit(modeller, self.data) for modeller in modellers))
            self.known.update(zip(group, outputs, strict=True))
        for group in self._groups(names if tasks else ()):
            complete_quietly(together(task(self.known[name]) for task in tasks for name in group))
        return [self.known[name] for name in names]

    def fitted_for(self, aim: Aim, modelling: Modelling) -> "EmulatorCore":
        """Another emulator of the same runs, for a question that this one's models do not suit."""
        key = aim, repr(modelling.record())
        if key not in self._for_aims:
            self._for_aims[key] = EmulatorCore(self.data, modelling, self.constrained, None, aim)
        self._for_aims[key].feasible = self.feasible
        return self._for_aims[key]

    __iter__ = None  # Else Python would iterate through `__getitem__`.

    def __getitem__(self, output: str) -> Output:
        """The model of one output, for the library's own use."""
        return self.fitted([checked_output(self, output)])[0]

    def _groups(self, names: Sequence[str]) -> list[Sequence[str]]:
        """As many outputs at a time as the memory allows."""
        if not names:
            return []
        largest_array = max((values.size for values in self.data.arrays.values()), default=0)
        count = max(1, NUMBERS_AT_ONCE // (self.data.X.size + largest_array // 100))
        return [names[start : start + count] for start in range(0, len(names), count)]


def checked_emulator(given: Any) -> EmulatorCore:
    """A campaign stands for its own."""
    emulator = getattr(given, "emulator", given)
    if not isinstance(emulator, EmulatorCore):
        raise InputError(f"emulator: expected an Emulator, as `fit` gives, got {type(given).__name__}.")
    return emulator


def checked_output(emulator: EmulatorCore, name: Any) -> str:
    if isinstance(name, str) and name in emulator.awaited:
        raise CampaignError(f"No run has a result for {name} yet.")
    return one_of("output", name, emulator.data.outputs)


def only_array(emulator: EmulatorCore, name: str | None) -> str:
    """The array that is named, or else the only one."""
    arrays = [each for each in emulator.data.outputs if emulator.data.shape(each)]
    if name is None and len(arrays) > 1:
        raise InputError(f"output: the emulator has the arrays {listed(arrays)}. Name one of them.")
    name = (arrays or emulator.data.outputs)[0] if name is None else checked_output(emulator, name)
    if name not in arrays:
        raise InputError(f"output: {name} is one number, and not an array with places.")
    return name


def require_runs(emulator: EmulatorCore, outputs: Sequence[str]) -> None:
    """Two, for each of these outputs. One that was added to a campaign may have fewer than the others."""
    emulator.data.require(2)
    for name in outputs:
        if len(emulator.data.of(name).top) < 2:
            raise CampaignError(f"This needs 2 or more finished runs with a result for {name}, got 1.")
