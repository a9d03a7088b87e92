"""Finds a run's outputs in what a program printed or wrote."""

import json
import math
import mmap
import os
import re
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from vigf_torch.errors import InputError, one_of
from vigf_torch.support.arrays import as_floats
from vigf_torch.support.vocabulary import is_status, standing
from vigf_torch.tables.files import legible, read_text
from vigf_torch.tables.last_row import LastRow
from vigf_torch.tables.numerals import standard_numeral

# A log may be far larger than the memory.
TAIL_BYTES = 2**20
SHOWN_CHARACTERS = 200


class ReadoutError(ValueError):
    """The outputs are not where they should be."""


class ReportedFailureError(ValueError):
    """Beside its outputs, the simulator says that the run failed."""


def check_standing(found: Mapping[Any, Any], outputs: Sequence[str]) -> None:
    notes = {
        str(name): str(value) for name, value in found.items() if name not in outputs and is_status(str(name))
    }
    try:
        state, said = standing(notes)
    except InputError as error:
        raise ReadoutError(str(error).rstrip(".")) from None
    if state != "done":
        raise ReportedFailureError(f"The simulator said that {said}.")


def tail(path: Path) -> list[str]:
    """The last lines of a file that are not blank."""
    return [line.rstrip() for line in _ending(path).splitlines() if line.strip()]


class Ending:
    """Outputs at the end of a file: JSON, a line of numbers, or `name = value`.

    Args:
        former: The lists of outputs that the campaign had before. The program may still print one of them.
    """

    def __init__(self, names: Sequence[str], former: Sequence[Sequence[str]] = ()) -> None:
        self.names, self._orders = tuple(names), [names, *former]

    def __repr__(self) -> str:
        return repr(self.names)

    def read(self, path: Path) -> dict[str, float]:
        if not (lines := tail(path)):
            raise ReadoutError("it is empty")
        found = (
            _json_object(lines)
            or self._in_columns(lines, path)
            or self._by_name(lines[-max(map(len, self._orders)) :])
        )
        if not found:
            raise ReadoutError(
                f"expected a number for each of {', '.join(self.names)} on the last line, got "
                f"{lines[-1].strip()[:SHOWN_CHARACTERS]!r}. To find them elsewhere, set a pattern"
            )
        check_standing(found, self.names)
        if missing := [name for name in self.names if name not in found]:
            raise ReadoutError(f"it has no {missing[0]!r}, only {', '.join(found)[:SHOWN_CHARACTERS]}")
        return {name: _number(name, found[name]) for name in self.names}

    def _in_columns(self, lines: list[str], path: Path) -> dict[str, Any]:
        try:
            return LastRow(lines, _head(path)).read(self.names, self._orders)
        except InputError as error:
            raise ReadoutError(str(error).rstrip(".")) from None

    def _by_name(self, lines: list[str]) -> dict[str, Any]:
        text = "\n".join(lines)
        # A comma between digits is kept, so that 1,5 is refused and not read as 1.
        value = r"""["']?[ \t]*[=:][ \t]*((?:[^\s,;}]|,\d)+)"""
        found = {name: re.findall(rf"(?<!\w){re.escape(name)}{value}", text) for name in self.names}
        return {name: values[-1] for name, values in found.items() if values}


class Patterns:
    """Outputs in the last match of a regular expression.

    Args:
        names: The outputs.
        pattern: One expression with a group for each output, by name or in order, or one for each output.
    """

    def __init__(self, names: Sequence[str], pattern: str | Mapping[str, str]) -> None:
        if isinstance(pattern, str):
            self._searches = [_compiled(pattern, names)]
            return
        for name in pattern:
            one_of("output in pattern:", name, names)
        if missing := [name for name in names if name not in pattern]:
            raise InputError(f"pattern: there is none for the output {missing[0]!r}.")
        self._searches = [_compiled(pattern[name], [name]) for name in names]

    def __repr__(self) -> str:
        return repr([(expression.pattern, groups) for expression, groups in self._searches])

    def read(self, path: Path) -> dict[str, float]:
        if not path.stat().st_size:
            raise ReadoutError("it is empty")
        outputs = {}
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            for expression, groups in self._searches:
                if not (last := deque(expression.finditer(content), maxlen=1)):
                    raise ReadoutError(f"nothing in it matches the pattern {expression.pattern.decode()}")
                for name, group in groups.items():
                    outputs[name] = _number(name, (last[0][group] or b"").decode(errors="replace"))
        return outputs


def _ending(path: Path) -> str:
    if path.stat().st_size <= TAIL_BYTES:
        with suppress(InputError):  # A log may have more control characters than any table.
            return legible(read_text(path, TAIL_BYTES))
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - TAIL_BYTES))
        return file.read().decode("utf-8-sig", errors="replace")


def _head(path: Path) -> list[str]:
    """The first lines of a file, if its tail lacks them."""
    if path.stat().st_size <= TAIL_BYTES:
        return []
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return file.read(TAIL_BYTES).splitlines()


def _compiled(pattern: str, names: Sequence[str]) -> tuple[re.Pattern[bytes], dict[str, int]]:
    """The expression, and the number of each output's group."""
    try:
        expression = re.compile(pattern.encode(), re.MULTILINE)
    except re.error as error:
        raise InputError(f"pattern: {pattern} is not a regular expression: {error}.") from None
    if all(name in expression.groupindex for name in names):
        return expression, {name: expression.groupindex[name] for name in names}
    if expression.groups != len(names) or expression.groupindex:
        raise InputError(
            f"pattern: expected one group in brackets for each of {', '.join(names)}, "
            f"as in '{names[0]} *= *(\\S+)', got {pattern}"
        )
    return expression, {name: group for group, name in enumerate(names, 1)}


def _json_object(lines: list[str]) -> dict[str, Any]:
    """The object with which the lines end, on one line or on many."""
    if lines[-1].endswith("}"):
        for start in reversed(range(len(lines))):
            if lines[start].lstrip().startswith("{"):
                with suppress(ValueError):
                    return json.loads("\n".join(lines[start:]))
    return {}


def _number(name: str, value: Any) -> Any:
    """A list in JSON is an array."""
    if isinstance(value, list):
        try:
            return as_floats(name, value)
        except InputError:
            raise ReadoutError(f"{name} is a list, but not of numbers in rows of one length") from None
    if value is None:
        return math.nan
    if (numeral := standard_numeral(str(value).strip())) is None:
        raise ReadoutError(f"{name} is {str(value)[:SHOWN_CHARACTERS]!r}, which is not a number")
    return float(numeral)
