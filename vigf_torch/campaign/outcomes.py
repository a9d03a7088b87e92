"""What a simulator gave back, as outputs or as the reason for a failure."""

import math
import reprlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from vigf_torch.errors import InputError
from vigf_torch.space import as_floats

DEFAULT_OUTPUT = "y"


class Outcome(NamedTuple):
    outputs: dict[str, float]
    error: str | None = None

    @property
    def failed(self) -> bool:
        return self.error is not None


def failure(reason: Any) -> Outcome:
    if isinstance(reason, BaseException):
        reason = f"{type(reason).__name__}: {reason}"
    return Outcome({}, str(reason))


def outcome_of(value: Any, error: Any = None, names: tuple[str, ...] = ()) -> Outcome:
    """Read a simulator's result, for a campaign whose outputs so far have these `names`."""
    if value is None:
        return failure("The simulator gave no value." if error is None else error)
    if not isinstance(value, Mapping):
        value = {names[0] if len(names) == 1 else DEFAULT_OUTPUT: value}
    if len(value) != 1 or not all(isinstance(name, str) for name in value):
        raise InputError(f"Expected a number, or one name with a number, got {reprlib.repr(value)}.")
    outputs = {name: _number(name, each) for name, each in value.items()}
    if wrong := [f"{name} = {number}" for name, number in outputs.items() if not math.isfinite(number)]:
        return failure(f"The simulator gave {', '.join(wrong)}." if error is None else error)
    if error is not None:
        raise InputError(f"Got both a value and the error {error!r}. For a failed run, the value is None.")
    if names and set(outputs) != set(names):
        raise InputError(f"Expected the outputs {list(names)}, as in earlier runs, got {list(outputs)}.")
    return Outcome(outputs)


def outcomes_of(y: Any, count: int, names: tuple[str, ...]) -> list[Outcome]:
    """Read the results of `count` runs, from an array, a dict of columns or a DataFrame."""
    columns = {name: y[name] for name in y.keys()} if is_table(y) else {None: y}  # noqa: SIM118
    arrays = [np.atleast_1d(as_floats(name or "y", column)) for name, column in columns.items()]
    for array in arrays:
        if array.shape not in ((count,), (count, 1)):
            raise InputError(f"y: expected {count} values, one for each row of X, got shape {array.shape}.")
    rows = np.column_stack(arrays).tolist()
    return [
        outcome_of(row[0] if None in columns else dict(zip(columns, row, strict=True)), names=names)
        for row in rows
    ]


def is_table(value: Any) -> bool:
    return isinstance(value, Mapping) or hasattr(value, "columns")


def _number(name: str, value: Any) -> float:
    number = None if isinstance(value, str | bytes) else as_floats(name, value)
    if number is None or number.size != 1:
        raise InputError(f"{name}: expected one number, got {reprlib.repr(value)}.")
    return number.item()
