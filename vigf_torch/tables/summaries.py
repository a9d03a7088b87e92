"""Recognises the rows that sum up a table of runs, which must not be taken for runs."""

import warnings
from collections import Counter, deque
from functools import partial
from typing import NamedTuple

import numpy as np

from vigf_torch.errors import InputError
from vigf_torch.support.vocabulary import EXTREME, SUMMARY, plain_words
from vigf_torch.tables import numerals
from vigf_torch.tables.text import Cells

# Only so many of the last rows are compared with the statistics of those above. Fewer rows above than the
# second often give one by chance.
LAST_ROWS, LEAST_ROWS = 30, 4
MOST_COLUMNS = 8  # More would only cost time.
# No run is like one of the first kind. One in the centre or a corner of a grid may be like the second.
UNLIKE_RUNS = (np.nansum, np.nanstd, partial(np.nanstd, ddof=1), np.nanvar, partial(np.nanvar, ddof=1))
LIKE_RUNS = (np.nanmean, np.nanmedian, np.nanmin, np.nanmax)


class Seen(NamedTuple):
    """A row, after so many `above` it. Its `labels` are its cells of text, and "" if the first is empty."""

    place: str
    above: int
    labels: Cells
    numbers: Cells


class Summaries:
    """A summary has a label that names a statistic or, in any language, has numbers that are one."""

    def __init__(self) -> None:
        self._values: list[np.ndarray] = []
        self._labels: Counter[str] = Counter()
        self._last: deque[Seen] = deque(maxlen=LAST_ROWS)
        self._extreme: tuple[str, str] | None = None
        self._has_named_cases = False

    def note(self, place: str, cells: Cells, numbers: Cells) -> None:
        """Of a row's `cells`, the `numbers` are those that should be."""
        if SUMMARY.fullmatch(plain_words(first := next(filter(None, cells)))):
            raise _refusal(place, first)
        labels = [
            cell
            for cell in cells
            if cell and not numerals.PLAIN.fullmatch(cell) and not numerals.readings(cell)
        ]
        values = np.array(list(map(numerals.rough_value, numbers)))
        if np.isfinite(values[1:]).all():  # Else it has failed, and its reason may begin with any word.
            self._read_labels(place, labels, first)
            self._last.append(Seen(place, len(self._values), labels + [""] * (not cells[0]), numbers))
        self._values.append(values)
        self._labels.update(labels + [""] * (not cells[0]))

    def refuse(self) -> None:
        """Once all rows have been noted. Among cases that are named by words, "Max" may be one of them."""
        if self._extreme and not self._has_named_cases:
            raise _refusal(*self._extreme)
        table = np.array(self._values)
        for row in self._last:
            own = [
                label
                for label in row.labels
                if self._labels[label] < row.above / 2 and not label[-1:].isdigit()
            ]
            if _is_statistic(row.numbers, table[: row.above], stands_out=bool(own)):
                raise _refusal(row.place, next(filter(None, [*own, *row.numbers])))

    def _read_labels(self, place: str, labels: Cells, first: str) -> None:
        for label in labels:
            words = plain_words(label).split()
            starts = [" ".join(words[:size]) for size in (1, 2) if len(words) <= 3]  # As in "Mean of 4".
            if any(map(SUMMARY.fullmatch, starts)) and self._values and label not in self._labels:
                raise _refusal(place, label)
            if any(map(EXTREME.fullmatch, starts)):
                self._extreme = self._extreme or (place, label)
            elif label == first and label[-1].isalpha():
                self._has_named_cases = True


def _is_statistic(cells: Cells, above: np.ndarray, stands_out: bool) -> bool:
    """Whether two or more numbers, and all that the row has, are the same statistic of the rows above."""
    found = {index: next(iter(numerals.readings(cell).values()), "nan") for index, cell in enumerate(cells)}
    found = {index: numeral for index, numeral in found.items() if numeral != "nan"}
    if len(found) < 2 or len(above) < LEAST_ROWS:
        return False
    columns = list(found)[:MOST_COLUMNS]
    values, table = np.array([found[each] for each in columns], dtype=float), above[:, columns]
    slack = np.array([numerals.half_a_unit(found[each]) for each in columns])
    is_grid = min(len(np.unique(column)) for column in table.T) < LEAST_ROWS
    with warnings.catch_warnings(action="ignore"):  # Of columns that are empty.
        tolerance = np.minimum(slack, 0.01 * abs(values)) + 1e-3 * np.nanstd(table, axis=0)
        statistics = [each(table, axis=0) for each in UNLIKE_RUNS + LIKE_RUNS * (stands_out and not is_grid)]
    return any((abs(each - values) <= tolerance).all() and each.any() for each in statistics)


def _refusal(place: str, label: str) -> InputError:
    return InputError(
        f"{place}: {label!r} begins a summary, not a point. Remove the row. If it is a point, give it "
        "another label."
    )
