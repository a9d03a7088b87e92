"""The library's exceptions and warning, and the checks that every layer shares."""

import difflib
import inspect
import math
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from vigf_torch.support.flags import Flag

# Around work whose warnings have been given already. Unlike a filter, it leaves other threads alone.
quietly = Flag("quietly")


class InputError(ValueError):
    """Raised when an argument, a table or a file is not what was expected. Nothing was changed.

    It is a `ValueError`, and its message says what was wrong.

    Example:
        >>> import vigf_torch as vt
        >>> try:
        ...     vt.Campaign({"x": (0, 1)}, criterion="vigff")
        ... except vt.InputError as error:
        ...     print(error)
        Unknown criterion 'vigff'. Did you mean 'vigf'?
    """


class CampaignError(RuntimeError):
    """Raised when a campaign cannot go on, or cannot yet answer. The results that it has are kept.

    It is a `RuntimeError`. The causes include too few finished runs, a simulator that always fails, and a
    file that cannot be written.

    Example:
        >>> import vigf_torch as vt
        >>> try:
        ...     vt.Campaign({"x": (0, 1)}).validate()
        ... except vt.CampaignError as error:
        ...     print(error)
        This needs 2 or more finished runs, got 0.
    """


class MismatchError(InputError):
    """The arguments disagree with the campaign that a file holds."""


class NoRoomError(CampaignError):
    """Every point that a campaign may run is taken."""


class VigfWarning(UserWarning):
    """Warns that the library has gone on, but that there is a reason to doubt the result.

    It is a `UserWarning`, so Python's `warnings` filters can silence it or turn it into an error.

    Example:
        >>> import warnings, vigf_torch as vt
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", vt.VigfWarning)
        ...     runs = vt.Campaign({"x": (0, 1)}).add({"x": 2.0}, 4.0)  # It lies outside the bounds.
        >>> vt.VigfWarning in [warning.category for warning in caught]
        True
    """


def warn(message: str) -> None:
    """Issue a `VigfWarning` at the first line of the stack that is not the library's own."""
    if quietly.is_on():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("vigf_torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, VigfWarning, stacklevel=level)


def say(message: str) -> None:
    """Tell the user, on the standard error, something that is no fault."""
    print(message, file=sys.stderr, flush=True)


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Around imports that an optional extra provides."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f'This needs {error.name}. In a clone of vigf-torch, run: pip install ".[{extra}]"',
            name=error.name,
        ) from None


def suggestion(name: Any, known: Iterable[str]) -> str:
    """The sentence that follows an unknown name: the likely mend, or else the choices."""
    by_case = {choice.lower(): choice for choice in known}
    close = difflib.get_close_matches(str(name).lower(), by_case, n=1)
    if close:
        return f"Did you mean {by_case[close[0]]!r}?"
    return f"Expected one of: {', '.join(by_case.values())}."


def one_of(what: str, value: Any, known: Iterable[str]) -> str:
    """`value`, if it is among the known names."""
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"Unknown {what} {value!r}. {suggestion(value, known)}")
    return value


def whole_number(what: str, value: Any, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if not is_number(value) or value != int(value) or value < least:
        raise InputError(f"{what} must be a whole number of at least {least}, got {value!r}.")
    return int(value)


def positive_number(what: str, value: Any) -> float:
    """`value` as a float, if it is finite and above 0."""
    if not is_number(value) or value <= 0:
        raise InputError(f"{what} must be a positive number, got {value!r}.")
    return float(value)


def checked_level(what: str, value: Any) -> float:
    """`value` as a float, if it is a probability between 0 and 1."""
    if not (is_number(value) and 0 < value < 1):
        raise InputError(f"{what}: expected a probability between 0 and 1, such as 0.95, got {value!r}.")
    return float(value)


def checked_costs(costs: Any, levels: int) -> list[float]:
    """One positive cost for each level."""
    values = costs.tolist() if hasattr(costs, "tolist") else costs
    if not (
        isinstance(values, list | tuple)
        and len(values) == levels
        and all(is_number(c) and c > 0 for c in values)
    ):
        example = [20**level for level in range(levels)]
        raise InputError(
            f"costs: expected a positive number for each of {levels} levels, cheapest first, "
            f"as in {example}, got {values!r}."
        )
    return [float(cost) for cost in values]


def is_number(value: Any) -> bool:
    """Whether `value` is a finite real number, and not a truth value."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
