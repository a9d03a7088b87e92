"""The library's exceptions and warning, and the checks that every layer shares."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """An argument, a table or a file is not what was expected. Nothing was changed."""


class CampaignError(RuntimeError):
    """A campaign cannot go on. The results that it has are kept."""


class NoRoomError(CampaignError):
    """Every point that a campaign may run is taken."""


class VigfWarning(UserWarning):
    """The answer is given, with a reason to doubt it."""


def warn(message: str) -> None:
    """Issue a `VigfWarning` at the first line of the stack that is not the library's own."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("vigf_torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, VigfWarning, stacklevel=level)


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
