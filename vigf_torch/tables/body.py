"""Which of the rows below a header are points, and not decoration, units, a footer or a summary."""

import re
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

from vigf_torch.errors import InputError, warn
from vigf_torch.tables import numerals
from vigf_torch.tables.header import WHITESPACE, Header, Wanted
from vigf_torch.tables.sheets import Sheet
from vigf_torch.tables.summaries import Summaries
from vigf_torch.tables.text import Cells
from vigf_torch.tables.units import BRACKETED

# A footer has at most this many rows.
FOOTER_ROWS = 30
_RULE_OR_FENCE = re.compile(r"```\w*|[-=_+:| ]{3,}")
_BEGINS_AS_NUMBER = re.compile(r"[-+−']?[.,]?\d(?!.* [A-Za-z]{3})|[#*=]")


class Body:
    """The rows of points, with their numbers. Iterating reads the sheet again."""

    def __init__(self, sheet: Sheet, header: Header, wanted: Wanted) -> None:
        self._sheet, self._header, self._are_runs = sheet, header, wanted.are_runs
        self._numeric = [found[0] for name, found in header.columns.items() if name in wanted.numeric]
        self._words = {
            header.columns[name][0]: set(own) for name, own in wanted.words.items() if name in header.columns
        }
        self._is_labelled = [0] not in header.columns.values()

    def __iter__(self) -> Iterator[tuple[int, Cells]]:
        summaries = Summaries()
        for number, cells in self._rows():
            self._check_width(number, cells)
            if self._are_runs:
                summaries.note(self.place(number), self._masked(cells), self._numbers(cells))
            yield number, cells
        summaries.refuse()

    def place(self, number: int) -> str:
        return f"{self._sheet.name}, row {number}"

    def _rows(self) -> Iterator[tuple[int, Cells]]:
        """Prose is held back until it is clear that the table goes on below it."""
        held: list[tuple[int, Cells]] = []
        count = 0
        for number, cells in self._sheet.below(self._header.row, self._header.separator):
            if self._is_decoration(self._masked(cells)):
                continue
            if (count := count + 1) == 1 and self._is_units(cells):
                warn(f"{self.place(number)} has no numbers, and is taken for the columns' units.")
                continue
            held.append((number, cells))
            if count == 1 or len(held) > FOOTER_ROWS or not self._is_prose(self._masked(cells)):
                yield from held
                held.clear()
        if held:
            warn(f"{self.place(held[0][0])} has words in place of numbers, and is taken for a footer.")

    def _masked(self, cells: Cells) -> Cells:
        """With a number for each value of a category, which is no label, whatever it says."""
        if not self._words or cells == self._header.cells:
            return cells
        return ["0" if cell in self._words.get(index, ()) else cell for index, cell in enumerate(cells)]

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
        rows = islice(self._sheet.below(self._header.row, self._header.separator), FOOTER_ROWS)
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
            is_plain = {index for index, name in enumerate(names) if name} <= {*self._numeric, *self._words}
            wrong = separator == WHITESPACE and not is_plain
            cause = "With spaces between them, it is not clear which is empty. Use commas."
        if wrong:
            raise InputError(
                f"{self.place(number)} has {len(cells)} cells, but the header in row {self._header.row} "
                f"has {len(names)}. {cause}".strip()
            )
