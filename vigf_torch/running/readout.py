"""Finds a run's outputs in what a program printed or wrote."""

import json
import math
import mmap
import os
import re
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

from vigf_torch.errors import InputError, one_of
from vigf_torch.tables.header import Header, Names, Wanted, best
from vigf_torch.tables.numerals import standard_numeral
from vigf_torch.tables.text import headings

# A log may be far larger than the memory.
TAIL_BYTES = 2**20
SHOWN_CHARACTERS = 200


class ReadoutError(ValueError):
    """The outputs are not where they should be."""


def tail(path: Path) -> list[str]:
    """The last lines of a file that are not blank."""
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - TAIL_BYTES))
        text = file.read().decode("utf-8-sig", errors="replace")
    return [line.rstrip() for line in text.splitlines() if line.strip()]


class Ending:
    """Outputs at the end of a file: JSON, a line of numbers, or `name = value`."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = tuple(names)

    def read(self, path: Path) -> dict[str, float]:
        if not (lines := tail(path)):
            raise ReadoutError("it is empty")
        found = (
            _json_object(lines) or self._in_columns(lines, path) or self._by_name(lines[-len(self.names) :])
        )
        if not found:
            raise ReadoutError(
                f"expected a number for each of {', '.join(self.names)} on the last line, got "
                f"{lines[-1].strip()[:SHOWN_CHARACTERS]!r}. To find them elsewhere, set a pattern"
            )
        if missing := [name for name in self.names if name not in found]:
            raise ReadoutError(f"it has no {missing[0]!r}, only {', '.join(found)[:SHOWN_CHARACTERS]}")
        return {name: _number(name, found[name]) for name in self.names}

    def _in_columns(self, lines: list[str], path: Path) -> dict[str, Any]:
        """By the header above the last rows of numbers or, if none names an output, in order."""
        if not (numbers := _numbers(lines[-1])):
            return {}
        row = next((row for row in reversed(range(len(lines))) if _may_be_header(lines[row])), None)
        above = lines[max(0, row - 1) : row + 1] if row is not None else _head(path)[-2:]  # One may be units.
        names, wanted = Names(self.names), Wanted(self.names, [self.names])
        found = (Header.of(each, names) for line in above[::-1] for each in headings(0, line, lines[-1:]))
        header = best((each for each in found if len(each.cells) == len(numbers)), wanted)
        places = {name: columns[0] for name, columns in header.columns.items()} if header else {}
        if len(places) < len(self.names) and all(at == self.names.index(name) for name, at in places.items()):
            return dict(zip(self.names, numbers, strict=True)) if len(numbers) == len(self.names) else {}
        return {name: numbers[at] for name, at in places.items()}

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


def _numbers(line: str) -> list[str]:
    """The words of a line that has nothing but numbers."""
    words = re.findall(r"[^\s,;|\[\]]+", line)
    return words if all(map(standard_numeral, words)) else []


def _may_be_header(line: str) -> bool:
    return any(map(str.isalpha, line)) and not _numbers(line)


def _head(path: Path) -> list[str]:
    """The lines above a file's first row of numbers."""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        lines = file.read(TAIL_BYTES).splitlines()
    return list(filter(_may_be_header, takewhile(lambda line: not _numbers(line), lines)))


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


def _number(name: str, value: Any) -> float:
    if value is None:
        return math.nan
    if (numeral := standard_numeral(str(value).strip())) is None:
        raise ReadoutError(f"{name} is {str(value)[:SHOWN_CHARACTERS]!r}, which is not a number")
    return float(numeral)
