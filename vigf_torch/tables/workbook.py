"""Rows of cells from the sheets of an xlsx workbook."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from typing import IO, Any
from xml.parsers import expat

from vigf_torch.errors import InputError, one_of, warn
from vigf_torch.options import MAX_ROWS_ABOVE_HEADER, MAX_UNPACKED_BYTES, check_size
from vigf_torch.support.words import counted
from vigf_torch.tables.header import Heading
from vigf_torch.tables.text import Cells

YES = ("1", "true")


class Stored(str):
    """A cell that a workbook holds as a number, so that its point is surely a decimal point."""


class Workbook:
    """Openpyxl gives the values and the formulas. Read a row at a time, it does not say what is hidden."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        from openpyxl.reader.excel import ExcelReader  # It is slow to load, and most files are text.

        warnings.filterwarnings("ignore", module="openpyxl")  # They are of styles that saving would lose.
        self.name = name
        with _reading(name):
            self._archive = zipfile.ZipFile(file)
            unpacked = sum(member.file_size for member in self._archive.infolist())
            check_size(f"Unpacked, {name}", unpacked, MAX_UNPACKED_BYTES, "Save the table as CSV.")
            readers = [ExcelReader(file, read_only=True, data_only=only) for only in (True, False)]
            for reader in readers:
                reader.read()
            self.values, self.formulas = (reader.wb for reader in readers)
            self._parts = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
            # A library that cannot compute asks for that to be done on opening, and writes 0 meanwhile.
            self.is_uncomputed = bool(
                self._having(reader.parser.workbook_part_name, "calcPr", "fullCalcOnLoad")
            )

    def sheets(self, only: str | None) -> list["Worksheet"]:
        titles = [each.title for each in self.values.worksheets]
        return [
            Worksheet(self, title) for title in (titles if only is None else [one_of("sheet", only, titles)])
        ]

    def hidden_rows(self, title: str) -> set[int]:
        return set(self._having(self._parts[title], "row", "hidden"))

    def _having(self, part: str, element: str, flag: str) -> list[int]:
        """The numbers of the elements of one kind that have a flag set."""
        found, number = [], 0

        def start(name: str, attributes: dict[str, str]) -> None:
            nonlocal number
            if name.rpartition(":")[2] == element:
                number = int(attributes.get("r", number + 1))
                found.extend([number] * (attributes.get(flag) in YES))

        parser = expat.ParserCreate()
        parser.StartElementHandler = start
        with self._archive.open(part) as source:
            parser.ParseFile(source)
        return found


class Worksheet:
    def __init__(self, book: Workbook, title: str) -> None:
        self._book, self._title, self.name = book, title, f"{book.name}, sheet {title!r}"
        self._values, self._formulas = book.values[title], book.formulas[title]
        for sheet in (self._values, self._formulas):
            sheet.reset_dimensions()  # Some programs state a wrong size.

    def top(self) -> Iterator[Heading]:
        for row, cells in islice(self._rows(0), MAX_ROWS_ABOVE_HEADER + 1):
            yield Heading(row, cells, None)

    def below(self, row: int, separator: str | None) -> Iterator[tuple[int, Cells]]:
        """Whoever hid a row, or filtered it out, no longer sees it as part of the table."""
        skipped = []
        for number, cells in self._rows(row):
            if number not in self._hidden:
                yield number, cells
            elif any(cells):
                skipped.append(number)
        if skipped:
            hidden = counted(len(skipped), "hidden row")
            warn(f"{self.name}: skipped {hidden}, from row {skipped[0]}. To use a row, unhide it.")

    @cached_property
    def _hidden(self) -> set[int]:
        with _reading(self.name):
            return self._book.hidden_rows(self._title)

    def _rows(self, after: int) -> Iterator[tuple[int, Cells]]:
        pairs = zip(self._values.iter_rows(after + 1), self._formulas.iter_rows(after + 1), strict=True)
        with _reading(self.name):
            for number, (values, formulas) in enumerate(pairs, after + 1):
                yield number, list(map(self._text, values, formulas))

    def _text(self, cell: Any, formula: Any) -> str:
        """A formula that was never computed must not pass for an empty cell, or for 0."""
        lacks_value = (
            cell.data_type != "str" if cell.value is None else self._book.is_uncomputed and cell.value == 0
        )
        if formula.data_type == "f" and lacks_value:
            return str(getattr(formula.value, "text", formula.value))
        if cell.value is None:
            return ""
        return Stored(cell.value) if cell.data_type == "n" else str(cell.value).strip()


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The zip, the XML and openpyxl each fail in their own ways.
        raise InputError(f"{name} is damaged, or is not .xlsx: {error}. Save it as .xlsx or CSV.") from None
