"""What a simulator gave back, as outputs or as the reason for a failure."""

import math
import reprlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from vigf_torch.arrays import as_floats, by_label
from vigf_torch.errors import InputError
from vigf_torch.options import MAX_OUTPUTS, check_count

DEFAULT_OUTPUT = "y"


class Outcome(NamedTuple):
    outputs: dict[str, float]
    error: str | None = None

    @property
    def failed(self) -> bool:
        return self.error is not None


class Expected(NamedTuple):
    """The outputs that a result should have. Until the first result there may be no `names`.

    Attributes:
        optional: Those that were added to a campaign later, and that a run may lack.
        dropped: Those that the campaign no longer emulates. A result may still have them.
    """

    names: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()

    @property
    def required(self) -> list[str]:
        return [name for name in self.names if name not in self.optional]


ANY = Expected()


def describe(reason: Any) -> str:
    """The reason for a failure, as text that any file can hold."""
    text = f"{type(reason).__name__}: {reason}" if isinstance(reason, BaseException) else str(reason)
    return text.encode(errors="backslashreplace").decode()


def plain(value: Any) -> float | dict[str, float] | None:
    """A simulator's result, in Python's own types."""
    if not isinstance(value, Mapping):
        return None if value is None else _number(DEFAULT_OUTPUT, value)
    if not value or not all(isinstance(name, str) and name.strip() for name in value):
        raise InputError(f"Expected a number, or names with numbers, got {reprlib.repr(value)}.")
    check_count("outputs", len(value), MAX_OUTPUTS)
    return {name: _number(name, each) for name, each in value.items()}


def outcome_of(value: Any, error: Any = None, expected: Expected = ANY) -> Outcome:
    """Read a simulator's result."""
    names, spare = expected.names, (*expected.optional, *expected.dropped)
    if (found := plain(value)) is None:
        return Outcome({}, describe("The simulator gave no value." if error is None else error))
    outputs = found if isinstance(found, dict) else {names[0] if len(names) == 1 else DEFAULT_OUTPUT: found}
    if any(math.isfinite(outputs.get(name, math.nan)) for name in names):
        outputs = {name: each for name, each in outputs.items() if math.isfinite(each) or name not in spare}
    if wrong := [f"{name} = {number}" for name, number in outputs.items() if not math.isfinite(number)]:
        return Outcome({}, describe(f"The simulator gave {', '.join(wrong)}." if error is None else error))
    if error is not None:
        raise InputError(f"Got both a value and the error {error!r}. For a failed run, the value is None.")
    if names and not ({*expected.required} <= {*outputs} <= {*names, *spare} and {*names} & {*outputs}):
        raise InputError(f"Expected the outputs {list(names)}, as in earlier runs, got {list(outputs)}.")
    return Outcome({name: outputs[name] for name in (*names, *outputs) if name in outputs})


def outcomes_of(y: Any, count: int, expected: Expected) -> list[Outcome]:
    """Read the results of `count` runs, from an array, a dict of columns, a DataFrame or a list of dicts."""
    y = by_label(y, expected.names)
    if isinstance(y, list | tuple) and len(y) == count and any(isinstance(row, Mapping) for row in y):
        rows = list(y)
    else:
        columns = _columns(y, expected.names)
        arrays = [np.atleast_1d(as_floats(name or "y", column)) for name, column in columns.items()]
        for array in arrays:
            if array.shape not in ((count,), (count, 1)):
                raise InputError(
                    f"y: expected {count} values, one for each row of X, got shape {array.shape}. "
                    "For several outputs, give a dict of columns."
                )
        table = np.column_stack(arrays).tolist()
        rows = [row[0] if None in columns else dict(zip(columns, row, strict=True)) for row in table]
    outcomes = []
    for row in rows:
        outcomes.append(outcome_of(row, expected=expected))
        expected = expected if expected.names else Expected(tuple(outcomes[-1].outputs))
    return outcomes


def _columns(y: Any, names: tuple[str, ...]) -> dict[str | None, Any]:
    if isinstance(y, Mapping) or hasattr(y, "columns"):
        return {name: y[name] for name in y}
    array = as_floats("y", y)
    return dict(zip(names, array.T, strict=True)) if array.shape[1:] == (len(names),) else {None: array}


def _number(name: str, value: Any) -> float:
    if type(value) is float:
        return value
    number = None if isinstance(value, str | bytes) else as_floats(name, value)
    if number is None or number.size != 1:
        raise InputError(f"{name}: expected one number, got {reprlib.repr(value)}.")
    return number.item()
