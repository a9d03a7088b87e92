"""Reads a table's cells as numbers, with the decimal mark that the table itself shows."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property

from vigf_torch.errors import InputError
from vigf_torch.tables import numerals
from vigf_torch.tables.files import legible
from vigf_torch.tables.numerals import COMMA, POINT
from vigf_torch.tables.workbook import Stored

SHOWN_CHARACTERS = 60


class Decimals:
    """Of one table.

    Args:
        rows: Gives the cells of each row, by column. It is called only if some cell is ambiguous.
        separator: What stands between the cells.
        stated: The decimal mark, if it is known.
        advice: How the user can settle a cell that the table does not.
    """

    def __init__(
        self,
        rows: Callable[[], Iterable[Mapping[str, str]]],
        separator: str | None,
        stated: str | None,
        advice: str,
    ) -> None:
        self._rows, self._separator, self._stated, self._advice = rows, separator, stated, advice

    def numeral(self, column: str, cell: str) -> str:
        """The number as `float` reads it, with the digits it was given. NA and "failed" are NaN."""
        if isinstance(cell, Stored) or (self._stated != COMMA and numerals.PLAIN.fullmatch(cell)):
            return cell
        readings = numerals.readings(cell)
        if not readings:
            raise InputError(f"expected a number, got {shown(cell)}. {numerals.why_not(cell)}")
        # A spreadsheet that takes commas for decimals turns 1.234567 into 1.234.567.
        is_mangled = cell.count(POINT) > 1 and COMMA not in cell
        if len(set(readings.values())) == 1 and not is_mangled:
            return readings.popitem()[1]
        if (mark := self._stated or self._mark(column, cell)) in readings:
            return readings[mark]
        choices = f"{readings.get(POINT, 'a damaged number')} or {readings[COMMA]}"
        raise InputError(f"{shown(cell)} may be {choices}. {self._advice}")

    def _mark(self, column: str, cell: str) -> str | None:
        """For a cell such as 1,234: the mark that its column, the other columns or the separator show."""
        if len(in_column := self._marks[column]) == 1:
            return next(iter(in_column))
        own = COMMA if COMMA in cell else POINT
        usual = COMMA if self._separator == ";" else POINT
        return own if (set().union(*self._marks.values()) or {usual}) == {own} else None

    @cached_property
    def _marks(self) -> dict[str, set[str]]:
        """For each column, the decimal marks of the cells that can be read in only one way."""
        marks = defaultdict(set)
        for row in self._rows():
            for column, cell in row.items():
                if isinstance(cell, Stored) or (POINT not in cell and COMMA not in cell):
                    continue
                if numerals.PLAIN.fullmatch(cell):
                    marks[column].add(POINT)
                elif COMMA in cell and len(readings := numerals.readings(cell)) == 1:
                    marks[column].update(readings)
        return marks


def shown(cell: str) -> str:
    return repr(legible(cell[:SHOWN_CHARACTERS])) if cell else "an empty cell"
