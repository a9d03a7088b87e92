"""The row with which a program's log ends. Its cells, header and numbers are read as any table's are."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice, product, takewhile
from typing import NamedTuple

from vigf_torch.errors import InputError
from vigf_torch.support.vocabulary import is_status
from vigf_torch.tables import numerals
from vigf_torch.tables.decimals import Decimals
from vigf_torch.tables.header import WHITESPACE, Header, Names
from vigf_torch.tables.numerals import COMMA, POINT
from vigf_torch.tables.text import SEPARATORS, Cells, cells_of, headings, words

# A header may stand this many lines of text above the last row.
LINES_TO_HEADER = 20
# So many of the rows above the last show what its columns hold.
SAMPLE_ROWS = 30
# As a separator: any of them, mixed, between numbers that have no comma.
MIXED = "mixed"


class Split(NamedTuple):
    """One way to split the last row."""

    cells: Cells
    separator: str


class LastRow:
    """Of a log's last `lines`. If those are not all, a header may also be among its `first_lines`."""

    def __init__(self, lines: Sequence[str], first_lines: Sequence[str] = ()) -> None:
        self._lines, self._first_lines = lines, first_lines
        self._splits = _splits(lines[-1])

    def read(self, outputs: Sequence[str], orders: Sequence[Sequence[str]]) -> dict[str, str]:
        """The cells by name, with the outputs' as `float` reads them. It is empty if the line is no row.

        They go by the nearest header that names the outputs or else by the first of the `orders` that fits.
        """
        if not self._splits:
            return {}
        names = Names(outputs)
        for line in self._lines_of_text():
            for header, split in self._headers(line, names):
                names_all = len(header.columns) == len(outputs)
                if (names_all or _forbids_an_order(header, orders)) and self._fits(header, split):
                    cells = dict(zip(header.cells, split.cells, strict=False))
                    return cells | self._numerals(split, _columns(header))
        for split in filter(_has_only_numbers, self._splits):
            filled = [index for index, cell in enumerate(split.cells) if cell]
            if order := _order_of(len(filled), orders):
                return self._numerals(split, dict(zip(order, filled, strict=True)))
        return {}

    def _lines_of_text(self) -> Iterator[str]:
        """Those that may be the header, the nearest first."""
        above_first_row = list(takewhile(lambda line: not _is_row(line), self._first_lines))
        texts = (
            line for line in reversed(self._lines[:-1]) if any(map(str.isalpha, line)) and not _is_row(line)
        )
        return chain(islice(texts, LINES_TO_HEADER), islice(reversed(above_first_row), LINES_TO_HEADER))

    def _headers(self, line: str, names: Names) -> Iterator[tuple[Header, Split]]:
        """Each way in which a line may name the row's cells. Their separators must not disagree."""
        line = re.sub(r"^\s*\w+\s*[:=]\s", "", line)  # A label, as in "Results: a b".
        if line.lstrip().startswith("["):  # A list, as Python prints one.
            line = line.strip(" []").replace("'", '"')
        row = _unbracketed(self._lines[-1])
        marks = [mark for mark in ",;|" if mark in row]
        for heading, split in product(headings(0, line, [row]), self._splits):
            if split.separator == heading.separator:
                header = Header.of(heading, names)
            elif split.separator == MIXED and heading.separator in (marks or SEPARATORS):
                header = Header.of(heading._replace(cells=list(filter(None, heading.cells))), names)
            else:
                continue
            if _width(split.cells) <= _width(header.cells) <= len(split.cells):
                yield header, split

    def _fits(self, header: Header, split: Split) -> bool:
        """Text may stand in a status, or in a column of text between separators. Else it is a message."""
        outputs, above = _columns(header).values(), self._rows(split)[:-1]
        for index, cell in enumerate(split.cells):
            if not cell or numerals.readings(cell):
                continue
            if index in outputs:
                return False
            is_text = not any(numerals.readings(row[index]) for row in above)
            is_note = split.separator in SEPARATORS and is_text
            if not is_note and not is_status(header.cells[index]):
                return False
        return True

    def _rows(self, split: Split) -> list[Cells]:
        """The last rows that are like this one, which ends them."""
        rows = (_cells(line, split.separator) for line in self._lines[-SAMPLE_ROWS:])
        return [row for row in rows if len(row) == len(split.cells) and any(map(numerals.readings, row))]

    def _numerals(self, split: Split, columns: dict[str, int]) -> dict[str, str]:
        """A program does not group digits by points unless it writes decimal commas too."""
        rows = [{name: row[index] for name, index in columns.items()} for row in self._rows(split)]
        has_commas = any(COMMA in cell for cell in split.cells)
        decimals = Decimals(
            lambda: rows,
            split.separator,
            None if has_commas else POINT,
            "Have it written with a decimal point.",
        )
        found = {}
        for name, index in columns.items():
            try:
                found[name] = decimals.numeral(name, split.cells[index])
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        return found


def _splits(line: str) -> list[Split]:
    """The ways to split a line that give it some number."""
    splits = [Split(_cells(line, separator), separator) for separator in SEPARATORS if separator in line]
    has_decimal_commas = COMMA in line and any(
        split.separator != COMMA and split.cells[1:] and _has_only_numbers(split) for split in splits
    )
    if not re.search(r",(?!\d)", line):  # Such a comma is a separator.
        splits.append(Split(_cells(line, WHITESPACE), WHITESPACE))
    if not has_decimal_commas:
        splits.append(Split(_cells(line, MIXED), MIXED))
    return [split for split in splits if any(map(numerals.readings, split.cells))]


def _columns(header: Header) -> dict[str, int]:
    return {name: indices[0] for name, indices in header.columns.items()}


def _forbids_an_order(header: Header, orders: Sequence[Sequence[str]]) -> bool:
    """With separators, a line that has only some of the names is no sentence, so they must be in order."""
    filled = [index for index, cell in enumerate(header.cells) if cell]
    in_order = dict(zip(_order_of(len(filled), orders), filled, strict=False))
    is_delimited = header.separator != WHITESPACE and len(filled) > 1
    return is_delimited and not _columns(header).items() <= in_order.items()


def _unbracketed(line: str) -> str:
    return re.sub(r"[\[\]]", " ", line)


def _cells(line: str, separator: str) -> Cells:
    line = _unbracketed(line)
    if separator == MIXED:
        return re.findall(r"[^\s,;|]+", line)
    if separator == WHITESPACE:
        return words(line)
    with suppress(csv.Error):
        return cells_of(line, separator)
    return []


def _width(cells: Cells) -> int:
    """Without the empty cells at the end."""
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _is_row(line: str) -> bool:
    """Whether it has more numbers than words."""
    cells = _cells(line.replace('"', " "), MIXED)
    return 2 * sum(bool(numerals.standard_numeral(cell)) for cell in cells) > len(cells)


def _has_only_numbers(split: Split) -> bool:
    """With no header to give the count, 1,5 among spaces may be two numbers, and so may 1 500 anywhere."""
    cells = [cell for cell in split.cells if cell]
    if split.separator not in (WHITESPACE, COMMA):
        cells = [cell.replace(COMMA, POINT) for cell in cells]
    return all(map(numerals.standard_numeral, cells))


def _order_of(count: int, orders: Iterable[Sequence[str]]) -> Sequence[str]:
    return next((order for order in orders if len(order) == count), ())
