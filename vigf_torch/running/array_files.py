"""Reads an output that is an array from a file that a program wrote."""

import re
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vigf_torch.arrays import as_floats
from vigf_torch.errors import InputError, quietly
from vigf_torch.options import MAX_RESULTS_BYTES, MAX_VALUES, check_count
from vigf_torch.running.readout import ReadoutError
from vigf_torch.tables.files import read_text
from vigf_torch.tables.header import Wanted
from vigf_torch.tables.numerals import standard_numeral
from vigf_torch.tables.reader import Dialect, read_table

NPY = b"\x93NUMPY"
COMMENTS = ("#", "%")


class ArrayFile(NamedTuple):
    """A `.npy` file or a text file in the run's folder. Of a table with a header, one `column` is read."""

    file: str
    column: str | None = None

    def read(self, folder: Path, output: str) -> np.ndarray:
        with (path := folder / self.file).open("rb") as file:
            is_npy = file.read(len(NPY)) == NPY
        try:
            if is_npy:
                mapped = np.load(path, mmap_mode="r", allow_pickle=False)
                check_count("values", mapped.size, MAX_VALUES)
                values = as_floats(output, mapped)
            else:
                values = _column(path, self.column) if self.column else _text(path, output)
            check_count("values", values.size, MAX_VALUES)
        except (ValueError, EOFError) as error:
            raise ReadoutError(str(error).rstrip(".")) from None
        if not values.size:
            raise ReadoutError("it is empty")
        return values


def _column(path: Path, name: str) -> np.ndarray:
    with (
        quietly(),
        read_table(path, Wanted([name], [[name]], are_runs=False), Dialect(), MAX_RESULTS_BYTES) as table,
    ):
        return np.array([float(table.numeral(row, name) if row.cells[name] else "nan") for row in table])


def _text(path: Path, output: str) -> np.ndarray:
    """Rows of numbers are a curve if there is one row or one column, and else a field."""
    lines = [line.strip() for line in read_text(path, MAX_RESULTS_BYTES).splitlines()]
    rows = [_cells(line) for line in lines if line and not line.startswith(COMMENTS)]
    for line in takewhile(lambda line: not line or line.startswith(COMMENTS), lines):
        if rows and output in (names := _cells(line.lstrip("#% "))) and len(names) == len(rows[0]) > 1:
            return _column(path, output)
    if rows and not all(map(standard_numeral, rows[0])):
        if len(rows[0]) > 1:
            try:
                return _column(path, output)
            except InputError as error:
                raise InputError(f"{error} To read another column, name it as column in arrays.") from None
        del rows[0]
    if len(widths := set(map(len, rows))) > 1:
        raise InputError(f"its rows have from {min(widths)} to {max(widths)} numbers")
    numerals = [standard_numeral(cell or "nan") or _refuse(cell) for row in rows for cell in row]
    return np.array(numerals, dtype=float).reshape(len(rows), -1).squeeze() if rows else np.empty(0)


def _cells(line: str) -> list[str]:
    """Between semicolons, a comma is a decimal mark."""
    line = line.replace(",", ".").replace(";", ",") if ";" in line else line
    return [cell.strip('"') for cell in re.split(r"\s*,\s*|\s+", line.removesuffix(","))]


def _refuse(cell: str) -> str:
    raise InputError(f"it has {cell[:60]!r}, which is not a number")
