"""What a campaign may be asked, in place of being accurate everywhere."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any

import numpy as np

from vigf_torch.data import Dataset
from vigf_torch.errors import InputError, is_number, one_of
from vigf_torch.options import MAX_THRESHOLDS, check_count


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


Aim = tuple[Threshold, ...]


def checked_aim(given: Any, what: str = "aim") -> Aim:
    """One threshold or several. None and False are no aim."""
    if given is None or given is False:
        return ()
    parts = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(part, Threshold) for part in parts):
        raise InputError(
            f'{what}: expected a Threshold, as in Threshold("stress", above=250), or a list of them, got '
            f"{given!r}."
        )
    check_count("thresholds", len(parts), MAX_THRESHOLDS)
    return tuple(dict.fromkeys(parts))


def check_outputs(aim: Aim, data: Dataset) -> None:
    """Once the outputs have names, those of an aim must be among them, and be single numbers."""
    for name in outputs_of(aim) if data.outputs else ():
        one_of("output in a threshold:", name, data.outputs)
        if data.shape(name):
            raise InputError(
                f"{name} is an array, and a threshold needs one number. Have the simulator return the value "
                "that matters as well, such as the largest."
            )


def has_the_runs(aim: Aim, data: Dataset) -> bool:
    """Whether there is an aim, and two results of each of its outputs from which to answer it."""
    return bool(aim) and all(name in data.outputs and len(data.of(name).top) > 1 for name in outputs_of(aim))


def outputs_of(aim: Aim) -> list[str]:
    return list(dict.fromkeys(threshold.output for threshold in aim))


def limits_of(aim: Aim, output: str) -> tuple[float, ...]:
    """The values at which an output begins or ceases to fail."""
    limits = {limit for each in aim if each.output == output for limit in (each.above, each.below)}
    return tuple(sorted(limit for limit in limits if limit is not None))


def check_transform(aim: Aim, transform: str | None) -> None:
    for name in outputs_of(aim) if transform == "log" else ():
        if (lowest := limits_of(aim, name)[0]) <= 0:
            raise InputError(
                f'transform: under "log", {name} can never reach its threshold of {lowest:g}. Leave the '
                "transform out."
            )


def in_words(aim: Aim) -> str:
    return " or ".join(map(str, aim))


def record_of(aim: Aim) -> list[dict[str, Any]]:
    """What a file holds, and `from_record` reads."""
    return [{"threshold": asdict(threshold)} for threshold in aim]


def from_record(record: Sequence[dict[str, Any]]) -> Aim:
    return tuple(Threshold(**part["threshold"]) for part in record)
