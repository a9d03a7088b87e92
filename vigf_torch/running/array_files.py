"""Reads an output that is an array from a file that a program wrote."""

import re
from collections.abc import Callable
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vigf_torch.errors import InputError, quietly
from vigf_torch.options import MAX_RESULTS_BYTES, MAX_VALUES, check_count
from vigf_torch.running.readout import ReadoutError
from vigf_torch.support.arrays import as_floats
from vigf_torch.support.vocabulary import MISSING
from vigf_torch.tables.files import read_text
from vigf_torch.tables.header import Wanted
from vigf_torch.tables.numerals import SPREADSHEET_ERROR, standard_numeral, why_not
from vigf_torch.tables.reader import Dialect, read_table

NPY = b"\x93NUMPY"
COMMENTS = ("#", "%")
_HALVES = r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?"  # As a column of numbers with decimal commas has.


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
    lines = [
        line.strip(" ") for line in read_text(path, MAX_RESULTS_BYTES).splitlines() if line.strip(" \t,;")
    ]
    if not (
        body := [line for line in lines if not line.startswith(COMMENTS) or SPREADSHEET_ERROR.match(line)]
    ):
        return np.empty(0)
    split = _splitter(body)
    rows = list(map(split, body))
    if not any(row[-1] for row in rows):  # Each line ends with a separator.
        rows = [row[:-1] or row for row in rows]
    for line in takewhile(lambda line: line.startswith(COMMENTS), lines):
        if output in (names := re.split(r"[\s,;]+", line.lstrip("#% "))) and len(names) == len(rows[0]) > 1:
            return _column(path, output)
    if any(re.match(r"[^#]*?[^\W\d]", cell) and not _numeral(cell) for cell in rows[0]):
        if len(rows[0]) > 1:
            try:
                return _column(path, output)
            except InputError as error:
                raise InputError(f"{error} To read another column, name it as column in arrays.") from None
        del rows[0]
    rows = _without_labels(rows)
    if len(widths := set(map(len, rows))) > 1:
        raise InputError(f"its rows have from {min(widths)} to {max(widths)} numbers")
    numerals = [_numeral(cell) or _refuse(cell) for row in rows for cell in row]
    return np.array(numerals, dtype=float).reshape(len(rows), -1).squeeze() if rows else np.empty(0)


def _splitter(lines: list[str]) -> Callable[[str], list[str]]:
    """Where something else parts the numbers, a comma inside one is its decimal mark."""
    text = "\n".join(lines)
    has_commas = "," in text and ("." in text or not re.search(r"\d[ \t]+[-+]?\d", text))
    separator = (
        ";" if ";" in text else "," if has_commas else "\t" if "\t" in text and " " not in text else None
    )
    is_named = "," in lines[0] and not re.fullmatch(_HALVES, lines[0])
    if (
        separator == ","
        and not is_named
        and lines[1:]
        and all(re.fullmatch(_HALVES, line) for line in lines[1:])
    ):
        raise InputError(
            f"{lines[-1]} may be one number or two. Write decimal points, or put a space after the comma"
        )
    return lambda line: [cell.strip(' \t"').replace(",", ".") for cell in line.split(separator)]


def _without_labels(rows: list[list[str]]) -> list[list[str]]:
    """Less the column numbers 0, 1, 2, … that pandas writes, and its row labels, which have no heading."""
    has_index = rows[1:] and not rows[0][0]
    numbers = rows[0][bool(has_index) :] if rows[1:] else []
    if (has_index or len(numbers) > 2) and numbers == list(map(str, range(len(numbers)))) and numbers:
        is_header = has_index or any("." in cell for cell in rows[1])
        return [row[bool(has_index) :] for row in rows[1:]] if is_header else rows
    return rows


def _numeral(cell: str) -> str | None:
    return "nan" if not cell or MISSING.fullmatch(cell) else standard_numeral(cell)


def _refuse(cell: str) -> str:
    raise InputError(f"it has {cell[:60]!r}, which is not a number. {why_not(cell)}".strip())
