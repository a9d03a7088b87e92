"""The one reader of tables: CSV, TSV, whitespace columns and xlsx."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vigf_torch.errors import InputError
from vigf_torch.kinds import Category, Input
from vigf_torch.support.vocabulary import Standing, standing
from vigf_torch.tables import numerals
from vigf_torch.tables.body import Body
from vigf_torch.tables.decimals import Decimals, shown
from vigf_torch.tables.files import is_undecoded, label, legible, opened
from vigf_torch.tables.header import (
    Header,
    Names,
    Wanted,
    as_name,
    as_typed,
    best,
    checked,
    decodings,
    with_legends,
)
from vigf_torch.tables.sheets import Sheet, sheets_of

SAMPLE_ROWS = 30


class Dialect(NamedTuple):
    """What the user says of a file that does not settle it by itself."""

    decimal: str | None = None
    sheet: str | None = None


class Row(NamedTuple):
    number: int
    cells: dict[str, str]
    notes: dict[str, str]  # By their headings, the cells of the columns that need not hold numbers.


class Table:
    """The wanted columns of a sheet. Iterating reads the file again, a row at a time.

    Attributes:
        elements: For each array, the names among `columns` of its values, in its shape.
    """

    def __init__(self, sheet: Sheet, header: Header, wanted: Wanted, decimal: str | None) -> None:
        self._sheet, self._header, self._decimal = sheet, header, decimal
        self._body = Body(sheet, header, wanted)
        advice = "Say which with --decimal point or --decimal comma."
        self._decimals = Decimals(lambda: (row.cells for row in self), header.separator, decimal, advice)
        self.place = self._body.place
        self.columns = {name: indices[0] for name, indices in header.columns.items()}
        self.elements = {
            name: np.array(header.cells, dtype=object)[places] for name, places in header.arrays.items()
        }
        parts = {
            header.cells[index]: int(index) for places in header.arrays.values() for index in places.flat
        }
        values = {index for name, index in self.columns.items() if name in {*wanted.numeric, *wanted.words}}
        values |= set(parts.values())
        self._notes = {index: as_name(cell) for index, cell in enumerate(header.cells) if index not in values}
        self.columns |= parts

    def __iter__(self) -> Iterator[Row]:
        for number, cells in self._body:
            own = {name: cells[i] if i < len(cells) else "" for name, i in self.columns.items()}
            yield Row(number, own, {name: cells[i] for i, name in self._notes.items() if i < len(cells)})

    def standing(self, row: Row, has_numbers: bool) -> tuple[Standing, str]:
        """What the row says of how its run went."""
        try:
            return standing(row.notes, has_numbers)
        except InputError as error:
            raise InputError(f"{self.place(row.number)}: {error}") from None

    def numeral(self, row: Row, name: str) -> str:
        """A cell's number as `float` reads it, with the digits it was given. NA and "failed" are NaN."""
        try:
            return self._decimals.numeral(name, row.cells[name])
        except InputError as error:
            raise self.error(row, name, str(error)) from None

    def finite(self, row: Row, name: str) -> str:
        """As `numeral`, for a cell that must have a value."""
        if not row.cells[name] or not math.isfinite(float(numeral := self.numeral(row, name))):
            raise self.error(row, name, f"expected a finite number, got {shown(row.cells[name])}.")
        return numeral

    def input(self, row: Row, of: Input, as_run: bool = False) -> str:
        """As `finite`, for the cell of an input. A category's value is given as its place."""
        if type(of) is Category:
            cell = as_typed(row.cells[of.name])
            known = (decodings(cell) if is_undecoded(cell) else set()) & set(of.choices)
            try:
                return str(of.place_of(known.pop() if len(known) == 1 else legible(cell)))
            except InputError:
                raise self.error(row, of.name, f"{of.rule}, got {shown(cell)}.") from None
        if of.refuses(float(numeral := self.finite(row, of.name)), as_run):
            raise self.error(row, of.name, f"{of.rule}, got {row.cells[of.name]}.")
        return repr(float(of.exact(float(numeral)))) if as_run and of.choices else numeral

    def error(self, row: Row, name: str, cause: str) -> InputError:
        return InputError(f"{self.place(row.number)}, column {name!r}: {cause}".strip())


class WholeTable(Table):
    """Every column of a sheet, in order. Those that were not asked for go by what the header calls them.

    An array has only its first column. `units` has those that the header gives apart from a name.
    """

    def __init__(self, sheet: Sheet, header: Header, wanted: Wanted, decimal: str | None) -> None:
        super().__init__(sheet, header, wanted, decimal)
        found = {indices[0]: name for name, indices in header.columns.items()}
        self.columns, self.nameless = {}, []
        self.units: dict[str, str] = {}
        self._twins: dict[str, int] = {}
        within = {int(index) for places in header.arrays.values() for index in places.flat[1:]}
        for index, (title, unit) in enumerate(header.titles()):
            if index in within:
                continue
            name = found.get(index) or title
            if unit and name == title:
                self.units[name] = unit
            if not name:
                self.nameless.append(name := f"column {index + 1}")
            if name in self.columns or (index not in found and name in header.columns):
                self._twins[name] = index
            else:
                self.columns[name] = index
        # Separators at the end of each line make no column.
        while self.nameless and self.nameless[-1] == next(reversed(self.columns)):
            if any(row.cells[self.nameless[-1]] for row in self):
                break
            del self.columns[self.nameless.pop()]

    def only(self, wanted: Wanted) -> Table:
        """The table as it is read when just these columns are wanted."""
        columns = {name: [self.columns[name]] for name in wanted.names if name in self.columns}
        for name in columns.keys() & self._twins:
            columns[name].append(self._twins[name])
        header = checked(replace(self._header, columns=columns), wanted, self._sheet.name)
        return Table(self._sheet, header, wanted, self._decimal)


@contextmanager
def read_table(path: Path, wanted: Wanted, dialect: Dialect, most: int = sys.maxsize) -> Iterator[Table]:
    """The table that has the wanted columns, in a file of at most so many bytes."""
    with _found(path, wanted, dialect, most, lambda _, headers: best(headers, wanted)) as (sheet, header):
        yield Table(sheet, header, wanted, dialect.decimal)


@contextmanager
def read_whole_table(path: Path, wanted: Wanted, dialect: Dialect, most: int) -> Iterator[WholeTable]:
    """As `read_table`, with the other columns too."""

    def choose(sheet: Sheet, headers: Iterable[Header]) -> Header | None:
        """A name or two may stand in a title too. The header is the row that names the most numbers."""
        named = [header for header in headers if header.columns]
        firsts = {(*each.cells, each.separator): each for each in reversed(named)}.values()
        whole = [each for each in firsts if not wanted.missing(each.columns)]
        fits = [(count, each) for each in whole if (count := _numbers_below(sheet, each))]
        if not fits:
            return best(named, wanted)
        return max(fits, key=lambda fit: (fit[1].merit[1], fit[0], fit[1].row, fit[1].merit))[1]

    with _found(path, wanted, dialect, most, choose) as (sheet, header):
        yield WholeTable(sheet, header, wanted, dialect.decimal)


def _numbers_below(sheet: Sheet, header: Header) -> int:
    """The most numbers that one of the next rows has under the header's names."""
    counts = [0]
    with suppress(InputError):  # It is raised again if this is the header.
        for _, cells in islice(sheet.below(header.row, header.separator), SAMPLE_ROWS):
            pairs = zip(header.cells, cells, strict=False)
            counts.append(sum(bool(name and numerals.readings(cell)) for name, cell in pairs))
    return max(counts)


@contextmanager
def _found(
    path: Path,
    wanted: Wanted,
    dialect: Dialect,
    most: int,
    choose: Callable[[Sheet, Iterable[Header]], Header | None],
) -> Iterator[tuple[Sheet, Header]]:
    names = Names(wanted.names, wanted.arrays)
    with opened(path, most) as file:
        sheets = sheets_of(file, label(path), dialect.sheet)
        headers = {
            sheet: choose(sheet, (Header.of(heading, names) for heading in with_legends(sheet.top())))
            for sheet in sheets
        }
        found = {sheet: header for sheet, header in headers.items() if header}
        whole = [sheet for sheet, header in found.items() if not wanted.missing(header.columns)]
        if len(whole) > 1:
            raise InputError(f"{whole[0].name} and {whole[1].name} both fit. Choose one with --sheet.")
        sheet = [*whole, *found, *sheets][0]
        yield sheet, checked(headers[sheet], wanted, sheet.name)
