"""What a campaign may be asked, in place of being accurate everywhere."""

import math
import reprlib
from collections.abc import Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any

import numpy as np

from vigf_torch.bounds import UNBOUNDED
from vigf_torch.data import Dataset
from vigf_torch.errors import InputError, is_number, one_of
from vigf_torch.measurements import Measurement
from vigf_torch.observations import observations_of
from vigf_torch.options import MAX_EXPERIMENTS, MAX_THRESHOLDS, Modelling, check_count
from vigf_torch.space import Space
from vigf_torch.support.words import some


@dataclass(frozen=True, repr=False)
class Threshold:
    """The values of an output that count as a failure.

    Give it to a campaign as its `aim`, or to `reliability`. A list of them is a system, which fails if any of
    them does.

    Args:
        output: The output's name. A simulator that returns one number calls it `"y"`.
        above: It fails above this value.
        below: It fails below this value. With both, it fails between the two.

    Example:
        >>> import vigf_torch as vt
        >>> print(vt.Threshold("stress", above=250))
        stress is above 250
    """

    output: str
    _: KW_ONLY
    above: float | None = None
    below: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.output, str) or not self.output.strip():
            raise InputError(f"Threshold: expected the name of an output, got {self.output!r}.")
        limits = self._limits
        if not limits or not all(map(is_number, limits.values())):
            raise InputError(
                f"Threshold: expected a finite number for above, below or both, got {self.above!r} and "
                f"{self.below!r}."
            )
        for side, limit in limits.items():
            object.__setattr__(self, side, float(limit))
        if self.low >= self.high:
            raise InputError(
                f"No value is both above {self.above:g} and below {self.below:g}. To fail on either side, "
                "give a list of two thresholds."
            )

    @property
    def low(self) -> float:
        """Where the failing values begin."""
        return -math.inf if self.above is None else self.above

    @property
    def high(self) -> float:
        """Where they end."""
        return math.inf if self.below is None else self.below

    def margin(self, values: np.ndarray) -> np.ndarray:
        """How far values are from failing. It is negative for those that fail."""
        return np.maximum(self.low - values, values - self.high)

    def __str__(self) -> str:
        sides = " and ".join(f"{side} {limit:.12g}" for side, limit in self._limits.items())
        return f"{self.output} is {sides}"

    def __repr__(self) -> str:
        sides = ", ".join(f"{side}={limit!r}" for side, limit in self._limits.items())
        return f"Threshold({self.output!r}, {sides})"

    @property
    def _limits(self) -> dict[str, Any]:
        sides = {"above": self.above, "below": self.below}
        return {side: limit for side, limit in sides.items() if limit is not None}


Thresholds = tuple[Threshold, ...]
# All of its parts are of one kind.
Aim = tuple[Threshold | Measurement, ...]
GivenAim = Threshold | Measurement | Sequence[Threshold] | Sequence[Measurement]


def checked_aim(given: Any, what: str = "aim") -> Aim:
    """One threshold or measurement, or several. None and False are no aim."""
    if given is None or given is False:
        return ()
    parts = tuple(given) if isinstance(given, list | tuple) else (given,)
    if all(isinstance(part, Threshold) for part in parts):
        check_count("thresholds", len(parts), MAX_THRESHOLDS)
        return tuple(dict.fromkeys(parts))
    if all(isinstance(part, Measurement) for part in parts):
        check_count("experiments", len(parts), MAX_EXPERIMENTS)
        return parts
    raise InputError(
        f'{what}: expected a Threshold, as in Threshold("stress", above=250), a Measurement, or a list of '
        f"either kind alone, got {reprlib.repr(given)}."
    )


def checked_thresholds(given: Any) -> Thresholds:
    aim = checked_aim(given, "threshold")
    if measurements_in(aim):
        raise InputError("threshold: expected a Threshold. A Measurement is for calibrate.")
    return thresholds_in(aim)


def thresholds_in(aim: Aim) -> Thresholds:
    return tuple(part for part in aim if isinstance(part, Threshold))


def measurements_in(aim: Aim) -> tuple[Measurement, ...]:
    return tuple(part for part in aim if isinstance(part, Measurement))


def check_inputs(aim: Aim, space: Space) -> None:
    """Runs must be able to go where each experiment was made, and leave something to be found."""
    held = [space.held(measurement.at) for measurement in measurements_in(aim)]
    for column, value in (pair for own in held for pair in own.items()):
        if not (of := space.inputs[column]).low <= value <= of.high:
            raise InputError(
                f"aim: an experiment was made at {of.name} = {value:g}, but runs keep to {of}. "
                "Widen the bounds."
            )
    if held and all(len(own) == space.dim for own in held):
        raise InputError("aim: the experiments hold every input, so there is nothing to calibrate.")


def check_outputs(aim: Aim, data: Dataset) -> None:
    """Once the outputs have names, those of an aim must be among them, and have shapes that suit it."""
    for name in outputs_of(aim) if data.outputs else ():
        one_of(f"output in a {'threshold' if thresholds_in(aim) else 'measurement'}:", name, data.outputs)
        if data.shape(name) and thresholds_in(aim):
            raise InputError(
                f"{name} is an array, and a threshold needs one number. Have the simulator return the value "
                "that matters as well, such as the largest."
            )
    for measurement in measurements_in(aim):
        if all(name in data.outputs and len(data.of(name)) for name in measurement.observed):
            observations_of(measurement, data)


def check_modelling(aim: Aim, modelling: Modelling) -> None:
    """An output must be able to lie on either side of each of its thresholds."""
    for threshold in thresholds_in(aim):
        name, bounds = threshold.output, modelling.bounds.get(threshold.output, UNBOUNDED)
        if modelling.transform == "log" and (lowest := limits_of(aim, name)[0]) <= 0:
            raise InputError(
                f'transform: under "log", {name} can never reach its threshold of {lowest:g}. Leave the '
                "transform out."
            )
        can_pass_low = threshold.above is None or bounds.low <= threshold.low < bounds.high
        can_pass_high = threshold.below is None or bounds.low < threshold.high <= bounds.high
        if not (can_pass_low and can_pass_high):
            raise InputError(
                f"By output_bounds, {name} is {bounds}, so it never crosses the limit in {threshold!r}. Move "
                "the threshold inside the bounds."
            )


def has_the_runs(aim: Aim, data: Dataset) -> bool:
    """Whether there is an aim, and two results of each of its outputs from which to answer it."""
    return bool(aim) and all(name in data.outputs and len(data.of(name).top) > 1 for name in outputs_of(aim))


def outputs_of(aim: Aim) -> list[str]:
    names = [threshold.output for threshold in thresholds_in(aim)]
    names += [name for measurement in measurements_in(aim) for name in measurement.observed]
    return list(dict.fromkeys(names))


def limits_of(aim: Aim, output: str) -> tuple[float, ...]:
    """The values at which an output begins or ceases to fail."""
    own = [threshold for threshold in thresholds_in(aim) if threshold.output == output]
    limits = {limit for threshold in own for limit in (threshold.above, threshold.below)}
    return tuple(sorted(limit for limit in limits if limit is not None))


def in_words(aim: Aim) -> str:
    """The failure, or what was measured."""
    if len(measurements_in(aim)) > 1:
        return f"{some(outputs_of(aim))} of {len(aim)} experiments"
    return " or ".join(map(str, aim))


def question(aim: Aim) -> str:
    return (
        f"whether {in_words(aim)}"
        if thresholds_in(aim)
        else f"which inputs match the measured {in_words(aim)}"
    )


def record_of(aim: Aim) -> list[dict[str, Any]]:
    """What a file holds, and `from_record` reads."""
    return [
        {"threshold": asdict(part)} if isinstance(part, Threshold) else {"measurement": part.record()}
        for part in aim
    ]


def from_record(record: Sequence[dict[str, Any]]) -> Aim:
    return tuple(
        Threshold(**part["threshold"])
        if "threshold" in part
        else Measurement.from_record(part["measurement"])
        for part in record
    )
