"""Which of the rows below a header are points, and not decoration, units, a footer or a summary."""

import re
import warnings
from collections import deque
from collections.abc import Iterator

import numpy as np

from vigf_torch.errors import InputError, warn
from vigf_torch.tables import numerals
from vigf_torch.tables.header import WHITESPACE, Header
from vigf_torch.tables.sheets import Sheet
from vigf_torch.tables.text import Cells
from vigf_torch.tables.units import BRACKETED
from vigf_torch.vocabulary import SUMMARY, plain_words

# A footer, or a block of summaries, has at most this many rows.
ENDING_ROWS = 30
# Fewer rows than this show neither a pattern in their labels nor a statistic.
LEAST_ROWS = 3
STATISTICS = (np.nansum, np.nanmean, np.nanmedian, np.nanmin, np.nanmax, np.nanstd, np.nanvar)
_RULE_OR_FENCE = re.compile(r"```\w*|[-=_+:| ]{3,}")
_BEGINS_AS_NUMBER = re.compile(r"[-+−']?[.,]?\d|[#*=]")


class Body:
    """The rows of points, with their numbers. Iterating reads the sheet again.

    Args:
        numeric: The names of the columns that should hold numbers.
    """

    def __init__(self, sheet: Sheet, header: Header, numeric: set[str]) -> None:
        self._sheet, self._header = sheet, header
        self._numeric = [found[0] for name, found in header.columns.items() if name in numeric]
        self._is_labelled = [0] not in header.columns.values()

    def __iter__(self) -> Iterator[tuple[int, Cells]]:
        ending: deque[tuple[int, Cells]] = deque(maxlen=ENDING_ROWS)
        for number, cells in self._rows():
            if SUMMARY.fullmatch(plain_words(label := next(filter(None, cells)))):
                raise self._summary(number, label)
            self._check_width(number, cells)
            ending.append((number, cells))
            yield number, cells
        self._refuse_summaries(dict(ending))

    def place(self, number: int) -> str:
        return f"{self._sheet.name}, row {number}"

    def _rows(self) -> Iterator[tuple[int, Cells]]:
        """Prose is held back until it is clear that the table goes on below it."""
        held: list[tuple[int, Cells]] = []
        count = 0
        for number, cells in self._sheet.below(self._header.row, self._header.separator):
            if self._is_decoration(cells):
                continue
            if (count := count + 1) == 1 and self._is_units(cells):
                warn(f"{self.place(number)} has no numbers, and is taken for the columns' units.")
                continue
            held.append((number, cells))
            if count == 1 or len(held) > ENDING_ROWS or not self._is_prose(cells):
                yield from held
                held.clear()
        if held:
            warn(f"{self.place(held[0][0])} has words in place of numbers, and is taken for a footer.")

    def _numbers(self, cells: Cells) -> Cells:
        return [cells[index] if index < len(cells) else "" for index in self._numeric]

    def _is_decoration(self, cells: Cells) -> bool:
        """An empty row, a comment, a ruled line, or the header again, as when files are joined."""
        if cells and cells[0][:1].isdigit() and cells != self._header.cells:
            return False
        text = " ".join(cells).split()
        if (
            not text
            or text == " ".join(self._header.cells).split()
            or _RULE_OR_FENCE.fullmatch("".join(cells))
        ):
            return True
        return cells[0].startswith("#") and not self._is_data(cells)

    def _is_data(self, cells: Cells) -> bool:
        """Whether a row that begins like a comment begins with a spreadsheet's error, or a label like #12."""
        is_label = self._is_labelled and cells[0][1:2].isalnum()
        is_overflow = re.fullmatch("##+", cells[0]) and any(map(numerals.readings, cells[1:]))
        is_full = len(cells) >= len(self._header.cells)
        return bool(numerals.SPREADSHEET_ERROR.fullmatch(cells[0]) or (is_full and (is_label or is_overflow)))

    def _is_units(self, cells: Cells) -> bool:
        filled = list(filter(None, self._numbers(cells)))
        shape = rf"{BRACKETED}|\D*" if len(filled) > 1 else BRACKETED
        return bool(filled) and all(
            re.fullmatch(shape, cell) and not numerals.readings(cell.strip("()-")) for cell in filled
        )

    def _is_prose(self, cells: Cells) -> bool:
        """Whether it has more words than numbers where numbers should be."""
        own = self._numbers(cells)
        if self._header.separator != WHITESPACE and numerals.readings(next(filter(None, cells))):
            return False
        filled = list(filter(None, own + cells[len(self._header.cells) :])) or list(filter(None, cells))
        words = sum(not (_BEGINS_AS_NUMBER.match(cell) or numerals.readings(cell)) for cell in filled)
        return 2 * words + (not all(own)) > len(filled)

    def _check_width(self, number: int, cells: Cells) -> None:
        names, separator = self._header.cells, self._header.separator
        if separator is None or len(cells) == len(names):
            return
        if len(cells) > len(names):
            last = max(index for index, name in enumerate(names) if name)
            wrong = any(cells[last + 1 :])
            cause = "A decimal comma needs quotes, or semicolons between cells." if separator == "," else ""
        else:
            wanted = [found[0] for found in self._header.columns.values()]
            wrong = separator == WHITESPACE and not {*range(len(cells), len(names))} <= {*wanted}
            wrong = wrong or (separator == WHITESPACE and max(wanted) >= len(wanted) + names.count(""))
            cause = "With spaces between them, it is not clear which is empty. Use commas."
        if wrong:
            raise InputError(
                f"{self.place(number)} has {len(cells)} cells, but the header in row {self._header.row} "
                f"has {len(names)}. {cause}".strip()
            )

    def _refuse_summaries(self, ending: dict[int, Cells]) -> None:
        """In any language: a last row with a label of its own, where the rest are only counted or where its
        numbers are one statistic of theirs."""
        others = set(range(len(self._header.cells))) - {found[0] for found in self._header.columns.values()}
        if not any(_labels(cells, others) for cells in ending.values()):
            return
        above: list[list[float]] = []
        seen: set[str] = set()
        is_counted = self._is_labelled
        for number, cells in self._rows():
            labels = [each for each in _labels(cells, others) if each not in seen]
            may_sum_up = labels and number in ending and len(above) >= LEAST_ROWS
            if may_sum_up and (
                (is_counted and labels[0] == cells[0]) or _is_statistic(self._numbers(cells), above)
            ):
                raise self._summary(number, labels[0])
            above.append(list(map(numerals.rough_value, self._numbers(cells))))
            seen.update(labels)
            is_counted &= cells[0].isdigit() or not (cells[0] or self._header.cells[0])

    def _summary(self, number: int, label: str) -> InputError:
        return InputError(
            f"{self.place(number)}: {label!r} begins a summary, not a point. Remove the row. "
            "If it is a point, remove that label."
        )


def _labels(cells: Cells, columns: set[int]) -> Cells:
    """Its words in these columns. One that ends in a number, as case_12 does, only counts the rows."""
    own = (cell for index, cell in enumerate(cells) if index in columns and cell and not cell[-1].isdigit())
    return [cell for cell in own if not numerals.readings(cell)]


def _is_statistic(cells: Cells, above: list[list[float]]) -> bool:
    """Whether two or more numbers, and all that it has, are the same statistic of the rows above."""
    found = {index: next(iter(numerals.readings(cell).values()), "nan") for index, cell in enumerate(cells)}
    found = {index: numeral for index, numeral in found.items() if numeral != "nan"}
    values, table = np.array(list(found.values()), dtype=float), np.array(above)[:, list(found)]
    slack = np.array(list(map(numerals.half_a_unit, found.values())))
    with warnings.catch_warnings(action="ignore"):  # Of columns that are empty.
        tolerance = np.minimum(slack, 0.01 * abs(values)) + 1e-3 * np.nanstd(table, axis=0)
        statistics = [*(each(table, axis=0) for each in STATISTICS), np.nanstd(table, axis=0, ddof=1)]
    return len(found) > 1 and any((abs(each - values) <= tolerance).all() for each in statistics)
