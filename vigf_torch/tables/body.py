"""Which of the rows below a header are points, and not decoration, units, a footer or a summary."""

import re
import warnings
from collections import deque
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import islice

import numpy as np

from vigf_torch.errors import InputError, warn
from vigf_torch.tables import numerals
from vigf_torch.tables.header import WHITESPACE, Header, Wanted
from vigf_torch.tables.sheets import Sheet
from vigf_torch.tables.text import Cells
from vigf_torch.tables.units import BRACKETED
from vigf_torch.vocabulary import EXTREME, SUMMARY, plain_words

# A footer, or a block of summaries, has at most this many rows.
ENDING_ROWS = 30
# Fewer rows than this often give a statistic by chance.
LEAST_ROWS = 4
# No run is like one of the first kind. One in the centre or a corner of a grid may be like the second.
UNLIKE_RUNS = (np.nansum, np.nanstd, partial(np.nanstd, ddof=1), np.nanvar, partial(np.nanvar, ddof=1))
LIKE_RUNS = (np.nanmean, np.nanmedian, np.nanmin, np.nanmax)
_RULE_OR_FENCE = re.compile(r"```\w*|[-=_+:| ]{3,}")
_BEGINS_AS_NUMBER = re.compile(r"[-+−']?[.,]?\d(?!.* [A-Za-z]{3})|[#*=]")


class Body:
    """The rows of points, with their numbers. Iterating reads the sheet again."""

    def __init__(self, sheet: Sheet, header: Header, wanted: Wanted) -> None:
        self._sheet, self._header, self._are_runs = sheet, header, wanted.are_runs
        self._numeric = [found[0] for name, found in header.columns.items() if name in wanted.numeric]
        self._is_labelled = [0] not in header.columns.values()

    def __iter__(self) -> Iterator[tuple[int, Cells]]:
        ending: deque[tuple[int, Cells]] = deque(maxlen=ENDING_ROWS)
        for number, cells in self._rows():
            if self._are_runs and SUMMARY.fullmatch(plain_words(label := next(filter(None, cells)))):
                raise self._summary(number, label)
            self._check_width(number, cells)
            ending.append((number, cells))
            yield number, cells
        if self._are_runs:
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
        is_label = self._is_labelled and cells[0][1:2].isalnum() and self._is_numbered_so
        is_overflow = re.fullmatch("##+", cells[0]) and any(map(numerals.readings, cells[1:]))
        is_full = len(cells) >= len(self._header.cells)
        return bool(numerals.SPREADSHEET_ERROR.fullmatch(cells[0]) or (is_full and (is_label or is_overflow)))

    @cached_property
    def _is_numbered_so(self) -> bool:
        """Whether all rows begin with a #. Else one that does was commented out."""
        rows = islice(self._sheet.below(self._header.row, self._header.separator), ENDING_ROWS)
        return all(cells[0].startswith("#") for _, cells in rows if any(map(numerals.PLAIN.fullmatch, cells)))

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
            # With spaces, only the last cells can be missing, and only if they are all that may be.
            is_plain = {index for index, name in enumerate(names) if name} <= {*self._numeric}
            wrong = separator == WHITESPACE and not is_plain
            cause = "With spaces between them, it is not clear which is empty. Use commas."
        if wrong:
            raise InputError(
                f"{self.place(number)} has {len(cells)} cells, but the header in row {self._header.row} "
                f"has {len(names)}. {cause}".strip()
            )

    def _refuse_summaries(self, ending: dict[int, Cells]) -> None:
        """One of the last rows whose label names a statistic or, in any language, whose numbers are one."""
        above: list[list[float]] = []
        seen: set[str] = set()
        for number, cells in self._rows():
            labels = [cell for cell in cells if cell and cell not in seen and not numerals.readings(cell)]
            values = list(map(numerals.rough_value, self._numbers(cells)))
            if number in ending and above and self._has_results(cells):
                are_cases = any(each[-1].isalpha() for each in seen)
                named = [label for label in labels if _names_a_statistic(label, are_cases)]
                stands_out = any(not label[-1].isdigit() for label in labels) or (
                    self._is_labelled and not cells[0]
                )
                if named or _is_statistic(self._numbers(cells), above, stands_out):
                    raise self._summary(number, [*named, *labels, next(filter(None, cells))][0])
            above.append(values)
            seen.update(label for label in labels if label == cells[0])

    def _has_results(self, cells: Cells) -> bool:
        """Unlike a run that failed, whose reason may begin with any word."""
        return all(
            cell and "nan" not in numerals.readings(cell).values() for cell in self._numbers(cells)[1:]
        )

    def _summary(self, number: int, label: str) -> InputError:
        return InputError(
            f"{self.place(number)}: {label!r} begins a summary, not a point. Remove the row. "
            "If it is a point, remove that label."
        )


def _names_a_statistic(label: str, are_cases: bool) -> bool:
    """As "Mean of 4" does. Among rows that are named by words, "Max" may be one of the cases."""
    words = plain_words(label).split()
    starts = (" ".join(words[:size]) for size in (1, 2) if len(words) <= 3)
    return any(SUMMARY.fullmatch(start) or (EXTREME.fullmatch(start) and not are_cases) for start in starts)


def _is_statistic(cells: Cells, above: list[list[float]], stands_out: bool) -> bool:
    """Whether two or more numbers, and all that it has, are the same statistic of the rows above."""
    found = {index: next(iter(numerals.readings(cell).values()), "nan") for index, cell in enumerate(cells)}
    found = {index: numeral for index, numeral in found.items() if numeral != "nan"}
    if len(found) < 2 or len(above) < LEAST_ROWS:
        return False
    values, table = np.array(list(found.values()), dtype=float), np.array(above)[:, list(found)]
    slack = np.array(list(map(numerals.half_a_unit, found.values())))
    is_grid = min(len(set(column)) for column in table.T) < LEAST_ROWS
    with warnings.catch_warnings(action="ignore"):  # Of columns that are empty.
        tolerance = np.minimum(slack, 0.01 * abs(values)) + 1e-3 * np.nanstd(table, axis=0)
        statistics = [each(table, axis=0) for each in UNLIKE_RUNS + LIKE_RUNS * (stands_out and not is_grid)]
    return any((abs(each - values) <= tolerance).all() and each.any() for each in statistics)
