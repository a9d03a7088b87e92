"""Prints tables as CSV."""

import csv
import math
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import IO, Any

FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(out: IO[str], header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Floats read back bit for bit, None and NaN are empty, and each row is one line."""
    writer = csv.writer(out, lineterminator="\n")
    # A spreadsheet that splits at semicolons would begin a new cell, and so a formula, in unquoted text.
    careful = csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for row in chain([header], rows):
        cells = list(map(_cell, row))
        (careful if any(type(cell) is str and ";" in cell for cell in cells) else writer).writerow(cells)


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        text = " ".join(value.splitlines())
        return f"'{text}" if text.lstrip().startswith(FORMULA_STARTS) else text
    if isinstance(value, bool):
        return str(value)
    return "" if value is None or math.isnan(value) else value
