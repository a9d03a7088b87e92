"""A campaign's settings: checked, stored, and compared with those of a file."""

import math
import reprlib
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self

import numpy as np

from vigf_torch import aims, bounds, coordinates, marginals
from vigf_torch.campaign.runs import PLACED, Run, having
from vigf_torch.campaign.store import Store
from vigf_torch.coordinates import checked_coordinates
from vigf_torch.errors import InputError, MismatchError, checked_costs, one_of, whole_number
from vigf_torch.gradients import Sources
from vigf_torch.options import (
    CRITERIA,
    CUSTOM,
    LEVEL_CRITERIA,
    MAX_RUNS,
    DefaultName,
    DefaultNumber,
    Modelling,
    check_count,
    check_kernel,
    checked_units,
)
from vigf_torch.outcomes import Expected
from vigf_torch.space import Inputs, Space
from vigf_torch.stated import space_of

# The paper's starting designs, in runs for each input.
TOP_START, LOWER_START = 3, 10
# An aim needs only a first sense of where failure lies: so many runs for each input, and so many at least.
AIMED_START, LEAST_AIMED_START = 2, 6
# A run with derivatives shows every input's effect, so a few are enough to start from, at the top and below.
DIFFERENTIATED_START, LOWER_DIFFERENTIATED_START = 5, 15
# Under distributions or an aim, both of these become the second.
AIMED_CRITERIA = ("vigf", "integrated")
# Any program takes seeds up to the first. The step shares no factor with it, so no two runs get the same.
SEEDS, SEED_STEP = 2**31 - 2, 1_327_217_887
OUTPUT_KEYS = ("outputs", "added_outputs", "dropped_outputs")
# The settings that a file may lack, each with the value that does what was done before it existed.
IF_ABSENT: dict[str, Any] = {
    "constrained": False,
    "units": {},
    "noisy": False,
    "distributions": {},
    "aim": [],
    "output_bounds": {},
    "coordinates": {},
    "gradients": {},
    **{key: [] for key in OUTPUT_KEYS},
}
# The arguments for which None means "left out". For any other it is a value like the rest.
OPTIONAL = ("initial", "costs", "seed", "units", "noisy", "output_bounds", "coordinates", "gradients")
REVISABLE = (
    "inputs",
    "outputs",
    "criterion",
    "kernel",
    "transform",
    "noisy",
    "units",
    "distributions",
    "aim",
    "output_bounds",
    "coordinates",
    "gradients",
)
FIXED = ("levels", "costs", "initial", "seed")


class Settings:
    """The arguments of `Campaign`. Those that are not stored are `feasible`, `device` and a kernel object."""

    def __init__(
        self,
        space: Space,
        *,
        criterion: str,
        kernel: Any,
        transform: str | None,
        initial: Any,
        levels: int,
        costs: Any,
        seed: int | None,
        feasible: Callable[..., Any] | None = None,
        device: Any = None,
        units: Any = None,
        noisy: Any = None,
        aim: Any = None,
        output_bounds: Any = None,
        coordinates: Any = None,
        gradients: Any = None,
    ) -> None:
        self.space = space
        self.aim = aims.checked_aim(aim)
        self.modelling = Modelling(
            kernel, transform, device, False if noisy is None else noisy, output_bounds, gradients
        )
        Sources.of(self.modelling.gradients, space)
        self.coordinates = checked_coordinates(coordinates)
        check_kernel(kernel, self.space.dim)
        aims.check_inputs(self.aim, space)
        aims.check_modelling(self.aim, self.modelling)
        if self.modelling.noisy and isinstance(criterion, DefaultName):
            criterion = "integrated"
        self.criterion = str(one_of("criterion", criterion, CRITERIA))
        if self.aim and self.criterion not in AIMED_CRITERIA:
            raise InputError(
                f"criterion: {criterion!r} cannot follow an aim. Leave the criterion out, or remove the aim."
            )
        self.levels = whole_number("levels", levels)
        if self.levels > 1 and self.criterion not in LEVEL_CRITERIA:
            raise InputError(
                f"criterion: with levels, expected {' or '.join(LEVEL_CRITERIA)}, got {criterion!r}."
            )
        self.costs = None if costs is None else checked_costs(costs, self.levels)
        if initial is None:
            initial = _usual_start(self.levels, space, bool(self.aim), bool(self.modelling.gradients))
        self.initial = _starting_sizes(initial, self.levels)
        check_count("starting runs", sum(self.initial), MAX_RUNS)
        self.seed = secrets.randbits(63) if seed is None else whole_number("seed", seed, least=0)
        if feasible is not None and not callable(feasible):
            raise InputError(
                f"feasible: expected a function that is called like the simulator, got {feasible!r}."
            )
        self.units = checked_units(units)
        self.outputs = Expected()  # The first result names them, until they are revised.
        self.given_feasible, self.constrained = feasible, feasible is not None

    @property
    def sources(self) -> Sources:
        """The outputs that hold derivatives."""
        return Sources.of(self.modelling.gradients, self.space)

    @property
    def feasible(self) -> Callable[..., Any] | None:
        if self.lacks_feasible:
            raise InputError(
                "This was made with a feasibility test, and code is never stored. Pass feasible= again, or "
                "remove the test with revise(feasible=False). In a study, put campaign.feasible back, or "
                "remove the test with `vigf revise`."
            )
        return self.given_feasible

    @property
    def lacks_feasible(self) -> bool:
        """Whether the campaign has a feasibility test that was not given again."""
        return self.constrained and self.given_feasible is None

    def level(self, level: Any) -> int:
        """A level that exists. None is the highest."""
        if level is None:
            return self.levels - 1
        if isinstance(level, bool) or level not in range(self.levels):
            raise InputError(f"level: expected 0 (the cheapest) to {self.levels - 1}, got {level!r}.")
        return int(level)

    def misfits(self, shapes: Mapping[str, tuple[int, ...]]) -> Iterator[str]:
        """A sentence for each setting that does not suit outputs of these names and shapes."""
        yield from bounds.misfits(self.modelling.bounds, shapes)
        yield from coordinates.misfits(self.coordinates, shapes)

    def seed_of(self, run_id: int) -> int | None:
        return (self.seed * 7919 + (run_id + 1) * SEED_STEP) % SEEDS + 1 if self.modelling.noisy else None

    def cost(self, level: int) -> float:
        return 1.0 if self.costs is None else self.costs[level]

    def spend(self, runs: Iterable[Run]) -> float:
        """What these runs count against a budget."""
        return math.fsum(self.cost(run.level) for run in having(runs, *PLACED))

    @property
    def is_focused(self) -> bool:
        """Whether some parts of the box matter more than others."""
        return bool(self.aim or self.space.distributions)

    @property
    def criterion_in_use(self) -> str:
        return "integrated" if self.is_focused and self.criterion in AIMED_CRITERIA else self.criterion

    @classmethod
    def from_record(cls, record: Mapping[str, Any], kernel: Any, device: Any, feasible: Any) -> Self:
        record = IF_ABSENT | dict(record)
        stored = {key: record[key] for key in ("criterion", "levels", *OPTIONAL)}
        stored["aim"] = aims.from_record(record["aim"])
        settings = cls(Space.from_record(record), kernel="auto", transform=None, feasible=feasible, **stored)
        settings.modelling = Modelling.from_record(record, kernel, device)
        aims.check_modelling(settings.aim, settings.modelling)
        settings.constrained |= record["constrained"]
        settings.outputs = _outputs(record)
        return settings

    def changed_to(self, record: Mapping[str, Any], feasible: Callable[..., Any] | None) -> Self:
        """The settings in a record, with the kernel object and the device of these."""
        return self.from_record(record, self.modelling.kernel_object, self.modelling.device, feasible)

    def record(self) -> dict[str, Any]:
        """What a file holds."""
        return {
            **self.space.record(),
            "aim": aims.record_of(self.aim),
            "criterion": self.criterion,
            **self.modelling.record(),
            "levels": self.levels,
            "costs": self.costs,
            "initial": self.initial,
            "seed": self.seed,
            "constrained": self.constrained,
            "units": self.units,
            "coordinates": coordinates.as_argument(self.coordinates),
            **dict(zip(OUTPUT_KEYS, map(list, self.outputs[: len(OUTPUT_KEYS)]), strict=True)),
        }


def settle(store: Store | None, inputs: Inputs, distributions: Any, options: dict[str, Any]) -> Settings:
    """The settings of a new campaign, or of the one in `store` if the arguments agree with it."""
    space = space_of(inputs, distributions)
    if store is None:
        return Settings(space, **options)
    stored = IF_ABSENT | (store.settings() or store.create(Settings(space, **options).record()))
    omitted: dict[str, Any] = {
        key: CUSTOM if stored[key] == CUSTOM else stored[key]
        for key, value in options.items()
        if key in stored
        and (key in OPTIONAL if value is None else isinstance(value, DefaultName | DefaultNumber))
    }
    if options["aim"] is None:
        omitted["aim"] = aims.from_record(stored["aim"])
    _check_same(store, stored, "inputs", space.record()["inputs"])
    if distributions is None:
        space = Space.from_record(
            space.record() | {"distributions": stored["distributions"] | space.distributions}
        )
    _check_same(store, stored, "levels", whole_number("levels", omitted.get("levels", options["levels"])))
    settings = Settings(space, **{**options, **omitted})
    for key, value in settings.record().items():
        if key not in ("named", "constrained", "units", *OUTPUT_KEYS):
            _check_same(store, stored, key, value)
    settings.constrained |= stored["constrained"]
    settings.outputs = _outputs(stored)
    return settings


def stored_settings(store: Store, kernel: Any, device: Any, feasible: Any) -> Settings:
    if (stored := store.settings()) is None:
        raise InputError(f"There is no campaign in {store.path}.")
    if kernel is not None:
        _check_same(store, stored, "kernel", Modelling(kernel, None).kernel_name)
    try:
        return Settings.from_record(stored, None if isinstance(kernel, str) else kernel, device, feasible)
    except KeyError as error:
        raise store.damaged(f"its setting {error.args[0]} is missing") from None


def _outputs(record: Mapping[str, Any]) -> Expected:
    names, optional, dropped = (tuple(record[key]) for key in OUTPUT_KEYS)
    return Expected(names, optional, dropped)


def _check_same(store: Store, stored: dict[str, Any], key: str, value: Any) -> None:
    if key not in stored:
        raise store.damaged(f"its setting {key} is missing")
    if stored[key] != value:
        had, got = _shown(key, stored[key]), _shown(key, value)
        raise MismatchError(
            f"{key}: the campaign in {store.path} has {had}, but got "
            f"{'other values for that' if got == had else got}. Keep to what it has, or "
            f"{'load it and call revise' if key in REVISABLE else 'begin a new file'}."
        )


def _shown(key: str, value: Any) -> str:
    """A setting's record, for a message."""
    if key == "aim":
        return aims.in_words(aims.from_record(value)) or "none"
    if key == "coordinates":
        return reprlib.repr(value)
    if key == "distributions":
        return "; ".join(f"{name}: {marginals.in_words(record)}" for name, record in value.items()) or "none"
    return repr(value)


def _usual_start(levels: int, space: Space, is_aimed: bool, has_gradients: bool) -> list[int]:
    """Each choice is to be run at least once."""
    top = max(AIMED_START * space.dim, LEAST_AIMED_START) if is_aimed else TOP_START * space.dim
    lower = LOWER_START * space.dim
    if has_gradients:
        top, lower = min(top, DIFFERENTIATED_START), min(lower, LOWER_DIFFERENTIATED_START)
    least = max(len(each.choices) for each in space.inputs)
    return [max(least, size) for size in [lower] * (levels - 1) + [top]]


def _starting_sizes(initial: Any, levels: int) -> list[int]:
    sizes = list(initial) if isinstance(initial, list | tuple) or np.ndim(initial) else [initial] * levels
    if len(sizes) != levels:
        raise InputError(f"initial: expected one size for each of {levels} levels, got {initial!r}.")
    return [whole_number("initial", size, least=0) for size in sizes]
