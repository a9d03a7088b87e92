"""Finds the row that names a table's columns, and which column is which."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np

from vigf_torch.errors import InputError, warn
from vigf_torch.kinds import Category, Input
from vigf_torch.support.numbering import numbered_columns
from vigf_torch.support.words import some
from vigf_torch.tables.files import is_undecoded, legible
from vigf_torch.tables.numerals import PLAIN
from vigf_torch.tables.units import split_unit, unit_key

WHITESPACE = " "
# Windows' code pages, then those of DOS and the old Mac. The study's names settle which one a header is in.
CODE_PAGES = [f"cp{n}" for n in (*range(1250, 1259), 874, 932, 936, 949, 950, 437, 850, 866)] + ["mac_roman"]
SHOWN_CHARACTERS = 200
_LEGEND_ENTRY = re.compile(r"([A-Za-z]\w*) - .+", re.S)


class Wanted(NamedTuple):
    """The columns to look for.

    Attributes:
        names: All that would be used.
        enough: Groups of names, any one of which makes a whole table. These columns hold numbers, unless they
            are among `words`.
        units: Those that are expected, by name.
        are_runs: Whether the rows are results, among which a summary would do harm.
        words: The columns that may hold text, each with the values that it is known to take.
        arrays: The names that may stand for a run of numbered columns.
    """

    names: Sequence[str]
    enough: Sequence[Sequence[str]]
    units: Mapping[str, str] = {}
    are_runs: bool = True
    words: Mapping[str, Sequence[str]] = {}
    arrays: Sequence[str] = ()

    @property
    def numeric(self) -> set[str]:
        return {name for group in self.enough for name in group} - set(self.words)

    def missing(self, found: Iterable[str]) -> list[str]:
        """What the nearest group lacks."""
        found = set(found)
        nearest = max(self.enough, key=lambda group: (found >= set(group), len(found & set(group))))
        return [name for name in nearest if name not in found]

    def __str__(self) -> str:
        return "; or ".join(", ".join(group) for group in self.enough)


def words_of(inputs: Iterable[Input]) -> dict[str, list[str]]:
    return {each.name: list(map(str, each.choices)) for each in inputs if type(each) is Category}


class Heading(NamedTuple):
    """One way to split a row that may be the header. `separator` is None in a workbook.

    Attributes:
        width: The most cells that one of the next rows has, or 0 if that says nothing.
        caution: What to warn of, if this way is taken.
        legend: For some of the cells, the longer names that a comment above gives them.
    """

    row: int
    cells: list[str]
    separator: str | None
    width: int = 0
    caution: str = ""
    legend: Mapping[str, str] = {}


def with_legends(headings: Iterable[Heading]) -> Iterator[Heading]:
    """A comment such as ANSYS's `# ,P1 - width,P2 - sag` is no header if a later row has P1 and P2."""
    headings = list(headings)
    for comment in headings:
        entries = (_LEGEND_ENTRY.fullmatch(as_name(cell)) for cell in comment.cells if " - " in cell)
        legend = {entry[1]: entry[0] for entry in entries if entry}
        below = (heading.cells for heading in headings if heading.row > comment.row)
        if len(legend) > 1 and any(len(legend.keys() & cells) > 1 for cells in below):
            return (heading._replace(legend=legend) for heading in headings if heading.row != comment.row)
    return iter(headings)


@dataclass(frozen=True)
class Header:
    """A heading, and the columns in which it has each of the wanted names.

    For one of the `arrays` that is its first column. All of them are there, in its shape.
    """

    row: int
    cells: list[str]
    separator: str | None
    columns: dict[str, list[int]]
    caution: str
    arrays: dict[str, np.ndarray] = field(default_factory=dict, compare=False)
    legend: Mapping[str, str] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, heading: Heading, names: "Names") -> "Header":
        row, cells, separator, width, caution, legend = heading
        if separator == WHITESPACE and 0 < width < len(cells):
            # The words of a name such as "wall time" are one column, if that gives the rows' width.
            known = {index for found in names.columns(cells).values() for index in found}
            groups = groupby(range(len(cells)), lambda index: index if index in known else None)
            joined = [" ".join(cells[index] for index in group) for _, group in groups]
            cells = joined if len(joined) == width else cells
        columns = names.columns(cells)
        if legend:
            columns = names.columns([legend.get(cell, "") for cell in cells]) | columns
        arrays = _arrays(cells, columns, names.arrays)
        columns |= {name: [int(places.flat[0])] for name, places in arrays.items()}
        return cls(row, cells, separator, columns, caution, arrays, legend)

    def titles(self) -> list[tuple[str, str]]:
        """For each column, the name that it has if none is asked for, and the unit that is not part of that.

        COMSOL writes its header as a comment, and each unit in brackets after a space. Elsewhere the brackets
        may be part of a name.
        """
        names = _unmarked(self.cells)
        whole = [(name, "") for name in names]
        if not self.cells[0].startswith("% "):
            return whole
        split = [split_unit(name, bare=False) for name in names]
        stems = Counter(stem for stem, _ in split)
        return [
            (stem, unit) if name.startswith(f"{stem} ") and stems[stem] == 1 else (name, "")
            for name, (stem, unit) in zip(names, split, strict=True)
        ]

    @property
    def merit(self) -> tuple[int, bool, int]:
        """A title may mention every name, but as words among others."""
        named = [bool(cell) for cell in self.cells]
        aligned_by_tabs = self.separator == "\t" and named[1:] != sorted(named[1:], reverse=True)
        delimited = self.separator != WHITESPACE and not aligned_by_tabs
        return len(self.columns), delimited, -sum(named) - aligned_by_tabs


class Names:
    """Recognises names as they are, or else in other case and spacing, or else with a unit after them."""

    def __init__(self, names: Sequence[str], arrays: Sequence[str] = ()) -> None:
        self._names, self.arrays = set(names), arrays
        self._ascii = all(name.isascii() for name in names)
        self._spellings: list[tuple[Callable[[str], Hashable], dict[Hashable, str]]] = []
        # How to spell a cell, and how a name. Where both have a unit, it must be the same.
        ways: list[tuple[Callable[[str], Hashable], Callable[[str], Hashable]]] = [
            (as_typed, as_typed),
            (_folded, _folded),
            (_with_unit, _with_unit),
            (_without_unit, as_typed),
            (lambda cell: _folded(_without_unit(cell)), _folded),
            (_folded, lambda name: _folded(split_unit(name, bare=False)[0])),
        ]
        for spell_cell, spell_name in ways:
            spelt = [spell_name(name) for name in names]
            unique = {key: name for key, name in zip(spelt, names, strict=True) if spelt.count(key) == 1}
            self._spellings.append((spell_cell, unique))

    def columns(self, cells: list[str]) -> dict[str, list[int]]:
        """For each name that is there, the columns that spell it best."""
        columns: dict[str, list[int]] = {}
        left = {index: self._readings(cell) for index, cell in enumerate(cells) if self._may_name(cell)}
        for spell, known in self._spellings:
            settled = set(columns)
            for index, readings in list(left.items()):
                names = {known[key] for key in map(spell, readings) if key and key in known} - settled
                if len(names) == 1:
                    columns.setdefault(names.pop(), []).append(index)
                    del left[index]
        return columns

    def _may_name(self, cell: str) -> bool:
        return cell in self._names or bool(cell and not PLAIN.fullmatch(cell))

    def _readings(self, cell: str) -> set[str]:
        return {cell} if self._ascii else decodings(cell)


def _arrays(
    cells: list[str], columns: Mapping[str, list[int]], names: Sequence[str]
) -> dict[str, np.ndarray]:
    """The places of the numbered columns, for those of the names that have no one column of their own."""
    if not (sought := [name for name in names if len(columns.get(name, ())) != 1]):
        return {}
    taken = {index for name, indices in columns.items() if name not in sought for index in indices}
    free = [
        "" if index in taken or PLAIN.fullmatch(cell) else cell for index, cell in enumerate(_unmarked(cells))
    ]
    arrays: dict[str, np.ndarray] = {}
    # Without brackets a unit is less sure: beside y_0, a column y_0_pct is something else.
    for bare in (False, True):
        if arrays.keys() != set(sought):
            arrays = numbered_columns(sought, [_split_element(cell, bare)[0] for cell in free]) | arrays
    return arrays


def _split_element(cell: str, bare: bool = True) -> tuple[str, str]:
    """As `split_unit`, for a column of an array, where numbers in brackets are its place."""
    stem, unit = split_unit(cell, bare)
    return (cell, "") if all(PLAIN.fullmatch(part.strip()) for part in unit.split(",")) else (stem, unit)


def _unmarked(cells: list[str]) -> list[str]:
    """The names in a row that may be a comment. Further along the row, a per cent sign is part of a name."""
    return [
        as_name(re.sub(r"^[%!]+\s", "", cell) if index == 0 else cell) for index, cell in enumerate(cells)
    ]


def decodings(cell: str) -> set[str]:
    """What a cell may say, if its file is in a code page."""
    if cell.isascii():
        return {cell}
    raw = cell.encode(errors="surrogateescape")
    return {cell, *(raw.decode(page, errors="replace") for page in CODE_PAGES)}


def best(candidates: Iterable[Header], wanted: Wanted) -> Header | None:
    """The first of the rows that look most like the header."""
    found = (header for header in candidates if header.columns)
    return max(found, key=lambda header: (not wanted.missing(header.columns), header.merit), default=None)


def checked(header: Header | None, wanted: Wanted, source: str) -> Header:
    if header is None:
        raise InputError(f"{source}: found no header. Expected a row that names the columns: {wanted}.")
    where = f"{source}, row {header.row}"
    if missing := wanted.missing(header.columns):
        raise InputError(
            f"{where}: there is no column {missing[0]!r}. {_mend(missing[0], header)} Expected: {wanted}."
        )
    if header.caution:
        warn(f"{where}: {header.caution}")
    for name, columns in header.columns.items():
        if len(columns) > 1:
            raise InputError(
                f"{where}: columns {columns[0] + 1} and {columns[1] + 1} are both {name!r}. Remove one."
            )
        _warn_of_units(header, name, wanted.units.get(name), where)
    return header


def _warn_of_units(header: Header, name: str, expected: str | None, where: str) -> None:
    if name in header.arrays:
        cells = [header.cells[index] for index in header.arrays[name].flat]
        units = {_split_element(cell)[1]: cell for cell in reversed(cells)}
    else:
        cell = header.cells[header.columns[name][0]]
        cell = header.legend.get(cell, cell)
        units = {} if cell == name else {split_unit(cell)[1]: cell}
    units.pop("", None)
    if len(set(map(unit_key, units))) > 1:
        shown = some(sorted(map(legible, units)))
        warn(f"{where}: the columns of {name} are in {shown}, but are read as one array in one unit.")
    for unit, cell in units.items():
        if expected and unit_key(unit) != unit_key(expected):
            warn(f"{where}: {legible(cell)!r} is read as {name} in {expected}. Units are not converted.")


def _mend(name: str, header: Header) -> str:
    used = {index for columns in header.columns.values() for index in columns}
    others = {_folded(cell): cell for index, cell in enumerate(header.cells) if cell and index not in used}
    if not name.isascii() and (undecoded := [cell for cell in others.values() if is_undecoded(cell)]):
        return f"{legible(undecoded[0])!r} is in a code page that the file does not name. Save it as UTF-8."
    if close := difflib.get_close_matches(_folded(name), others, n=1):
        return f"If {legible(others[close[0]])!r} is meant, rename it."
    return f"The row has: {legible(', '.join(filter(None, header.cells)))[:SHOWN_CHARACTERS]}."


def as_name(cell: str) -> str:
    """A header's cell on one line, and without a comment's mark. `Names` finds the cell by it."""
    return " ".join(as_typed(cell).lstrip("#\ufeff").split())


def as_typed(name: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from taking it for a formula."""
    return re.sub(r"^'(?=[=+\-@])", "", name)


def _folded(name: str) -> str:
    name = unicodedata.normalize("NFKC", as_typed(name)).casefold().lstrip("#%!\ufeff").strip(" \"'")
    return re.sub(r"[\s_-]+", "_", name)


def _without_unit(name: str) -> str:
    return split_unit(as_typed(name))[0]


def _with_unit(name: str) -> tuple[str, str]:
    stem, unit = split_unit(as_typed(name))
    return _folded(stem), unit_key(unit)
