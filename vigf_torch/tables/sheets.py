"""Rows of cells, from a text file or from the sheets of a workbook."""

import csv
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any, Protocol

from vigf_torch.errors import InputError, one_of
from vigf_torch.options import MAX_LINE_CHARACTERS, MAX_ROWS_ABOVE_HEADER, MAX_UNPACKED_BYTES, check_size
from vigf_torch.tables.files import as_text
from vigf_torch.tables.header import WHITESPACE

Cells = list[str]
SEPARATORS = (",", ";", "\t", "|")
ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_WORD = re.compile(r'"([^"]*)"|(\S+)')


class Stored(str):
    """A cell that a workbook holds as a number, so that its point is surely a decimal point."""


class Sheet(Protocol):
    name: str

    def top(self) -> Iterator[tuple[int, Cells, str | None]]:
        """Each way to split each of the first rows: its number, its cells and the separator."""

    def below(self, row: int, separator: str | None) -> Iterator[tuple[int, Cells]]:
        """The later rows, with their numbers."""


def sheets_of(file: IO[bytes], name: str, sheet: str | None) -> list[Sheet]:
    """The content says what kind of file it is, whatever its extension."""
    start = file.read(len(ZIP))
    if not start:
        raise InputError(f"{name} is empty.")
    if start == OLD_EXCEL:
        raise InputError(f"{name} is an old .xls workbook, or has a password. Save it as .xlsx or CSV.")
    if start != ZIP:
        if sheet is not None:
            raise InputError(f"{name} is not a workbook, so it has no sheets. Leave out --sheet.")
        return [TextSheet(file, name)]
    values, formulas = _workbooks(file, name)
    titles = [each.title for each in values.worksheets]
    return [
        Worksheet(values[title], formulas[title], f"{name}, sheet {title!r}")
        for title in (titles if sheet is None else [one_of("sheet", sheet, titles)])
    ]


class TextSheet:
    def __init__(self, file: IO[bytes], name: str) -> None:
        self._file, self.name = file, name

    def top(self) -> Iterator[tuple[int, Cells, str | None]]:
        for row, line in enumerate(islice(self._lines(), MAX_ROWS_ABOVE_HEADER + 1), 1):
            # A header of one column has no separator, and under a tab its rows stay whole.
            for separator in [each for each in SEPARATORS if each in line] or ["\t"]:
                try:
                    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
                except csv.Error:
                    continue
                yield row, [cell.strip() for cell in cells], separator
            yield row, _words(line), WHITESPACE

    def below(self, row: int, separator: str | None) -> Iterator[tuple[int, Cells]]:
        lines = islice(self._lines(), row, None)
        if separator in (None, WHITESPACE):
            yield from enumerate(map(_words, lines), row + 1)
            return
        # Unless it is strict, a quote that is never closed swallows the rest of the file.
        reader = csv.reader(lines, delimiter=str(separator), skipinitialspace=True, strict=True)
        start = row + 1
        try:
            for cells in reader:
                yield start, [cell.strip() for cell in cells]
                start = row + reader.line_num + 1
        except csv.Error as error:
            raise InputError(f'{self.name}, row {start}: {error}. Check its quotes (").') from None

    def _lines(self) -> Iterator[str]:
        text, row = as_text(self._file, self.name), 0
        while line := text.readline(MAX_LINE_CHARACTERS + 1):
            row += 1
            if len(line) > MAX_LINE_CHARACTERS:
                raise InputError(
                    f"{self.name}, row {row} is too long: the limit is {MAX_LINE_CHARACTERS:,} characters."
                )
            # Files that were joined keep their byte-order marks, and DOS ends a file with Ctrl-Z.
            yield line.lstrip("\ufeff").rstrip(" \n\x1a") + "\n"


class Worksheet:
    def __init__(self, values: Any, formulas: Any, name: str) -> None:
        self._values, self._formulas, self.name = values, formulas, name
        for sheet in (values, formulas):
            sheet.reset_dimensions()  # Some programs state a wrong size.

    def top(self) -> Iterator[tuple[int, Cells, str | None]]:
        for row, cells in islice(self.below(0, None), MAX_ROWS_ABOVE_HEADER + 1):
            yield row, cells, None

    def below(self, row: int, separator: str | None) -> Iterator[tuple[int, Cells]]:
        pairs = zip(self._values.iter_rows(row + 1), self._formulas.iter_rows(row + 1), strict=True)
        with _reading_workbook(self.name):
            for number, (values, formulas) in enumerate(pairs, row + 1):
                yield number, list(map(_cell_text, values, formulas))


def _words(line: str) -> Cells:
    return [quoted or bare for quoted, bare in _WORD.findall(line)] if '"' in line else line.split()


def _cell_text(cell: Any, formula: Any) -> str:
    if cell.value is None:
        # A formula that was never computed must not pass for an empty cell.
        return str(formula.value) if formula.data_type == "f" and cell.data_type != "str" else ""
    return Stored(cell.value) if cell.data_type == "n" else str(cell.value).strip()


def _workbooks(file: IO[bytes], name: str) -> tuple[Any, Any]:
    """The workbook with its values, and with its formulas."""
    import openpyxl  # It is slow to load, and most files are text.

    warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles that would be lost on saving.
    with _reading_workbook(name):
        unpacked = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
        check_size(f"Unpacked, {name}", unpacked, MAX_UNPACKED_BYTES, "Save the table as CSV.")
        values, formulas = (
            openpyxl.load_workbook(file, read_only=True, data_only=only) for only in (True, False)
        )
    return values, formulas


@contextmanager
def _reading_workbook(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The zip, the XML and openpyxl each fail in their own ways.
        raise InputError(f"{name} is damaged, or is not .xlsx: {error}. Save it as .xlsx or CSV.") from None
