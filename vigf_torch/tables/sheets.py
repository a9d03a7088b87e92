"""A file as sheets of rows, whether it is text or a workbook."""

from collections.abc import Iterator, Sequence
from typing import IO, Protocol

from vigf_torch.errors import InputError
from vigf_torch.tables.header import Heading
from vigf_torch.tables.text import Cells, text_sheet
from vigf_torch.tables.workbook import Workbook

ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class Sheet(Protocol):
    name: str

    def top(self) -> Iterator[Heading]:
        """Each way to split each of the first rows."""

    def below(self, row: int, separator: str | None) -> Iterator[tuple[int, Cells]]:
        """The later rows, with their numbers."""


def sheets_of(file: IO[bytes], name: str, sheet: str | None) -> Sequence[Sheet]:
    """The content says what kind of file it is, whatever its extension."""
    start = file.read(len(ZIP))
    if not start:
        raise InputError(f"{name} is empty.")
    if start == OLD_EXCEL:
        raise InputError(f"{name} is an old .xls workbook, or has a password. Save it as .xlsx or CSV.")
    if start == ZIP:
        return Workbook(file, name).sheets(sheet)
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheets. Leave out --sheet.")
    return [text_sheet(file, name)]
