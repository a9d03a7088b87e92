"""Rows of cells from a text file: with separators, aligned by spaces, or in Tecplot's format."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise, takewhile
from typing import IO

from vigf_torch.errors import InputError
from vigf_torch.options import MAX_LINE_CHARACTERS, MAX_ROWS_ABOVE_HEADER
from vigf_torch.tables.files import as_text
from vigf_torch.tables.header import WHITESPACE, Heading
from vigf_torch.tables.numerals import readings
from vigf_torch.tables.units import BRACKETED

Cells = list[str]
SEPARATORS = (",", ";", "\t", "|")
# So many of the lines below a heading show how it is to be split.
SAMPLE_LINES = 8
# A cell among spaces is in quotes, or is one of the phrases for a failure, or has no space.
_WORD = re.compile(r'(?i)"([^"]*)"|((?:did )?not? (?:converge\w*|run\b)|timed out|out of memory|\S+)')
_MARK = re.compile(r"^\s*[#%!]+(?=\s)")
_VARIABLES = re.compile(r'\s*variables\s*=(?=\s*["a-z])', re.I)


def text_sheet(file: IO[bytes], name: str) -> "TextSheet":
    sheet = TextSheet(file, name)
    is_tecplot = any(map(_VARIABLES.match, takewhile(lambda line: not _has_numbers(line), sheet.start())))
    return TecplotSheet(file, name) if is_tecplot else sheet


class TextSheet:
    def __init__(self, file: IO[bytes], name: str) -> None:
        self._file, self.name = file, name

    def start(self) -> Iterator[str]:
        return islice(self._lines(), MAX_ROWS_ABOVE_HEADER + 1)

    def top(self) -> Iterator[Heading]:
        lines = list(self.start())
        for row, line in enumerate(lines, 1):
            yield from headings(row, line, lines[row : row + SAMPLE_LINES])

    def below(self, row: int, separator: str | None) -> Iterator[tuple[int, Cells]]:
        lines = islice(self._lines(), row, None)
        if separator in (None, WHITESPACE):
            yield from enumerate(map(words, lines), row + 1)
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


class TecplotSheet(TextSheet):
    """Its names follow `VARIABLES =`, on one line or on many. Its other lines of settings are skipped."""

    def top(self) -> Iterator[Heading]:
        lines = list(self.start())
        first = next(row for row, line in enumerate(lines) if _VARIABLES.match(line))
        more = list(takewhile(lambda line: line.lstrip().startswith('"'), lines[first + 1 :]))
        names = "".join([lines[first].partition("=")[2], *more])
        cells = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s,]+)', names)]
        yield Heading(first + 1 + len(more), cells, WHITESPACE)

    def below(self, row: int, separator: str | None) -> Iterator[tuple[int, Cells]]:
        for number, line in enumerate(islice(self._lines(), row, None), row + 1):
            if re.search(r"\b(datapacking|f)\s*=\s*(fe)?block\b|\b(e|elements)\s*=\s*\d", line, re.I):
                raise InputError(f"{self.name}, row {number}: save the zone as plain points, a row for each.")
            if "=" not in line and not line.lstrip().upper().startswith("ZONE"):
                yield number, line.replace(",", " ").split()


def headings(row: int, line: str, following: Sequence[str]) -> Iterator[Heading]:
    """Each way to split a line that may name the columns of the lines that follow it."""
    if not re.search(r"[^\s\d.,;|+\-eE]|(?<![\d.])[eE]", line):  # Most lines are plain numbers.
        return
    rows = [each for each in following if re.search(r"\d", each) and not _MARK.match(each)]
    # A header of one column has no separator, and under a tab its rows stay whole.
    for separator in [each for each in SEPARATORS if each in line] or ["\t"]:
        try:
            cells, *below = (cells_of(each, separator) for each in (line, *rows))
        except csv.Error:
            continue
        yield _with_row_names(Heading(row, cells, separator), below, rows)
    line, rows = _MARK.sub(lambda mark: " " * len(mark[0]), line), list(filter(_has_numbers, rows))
    if aligned := _aligned(line, rows):
        yield Heading(row, aligned, WHITESPACE)
    cells, below = [each for each in words(line) if not re.fullmatch(BRACKETED, each)], list(map(words, rows))
    yield _with_row_names(Heading(row, cells, WHITESPACE, max(map(len, below), default=0)), below, rows)


def words(line: str) -> Cells:
    return [quoted or bare for quoted, bare in _WORD.findall(line)]


def cells_of(line: str, separator: str) -> Cells:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _has_numbers(line: str) -> bool:
    """Whether half of its first words are numbers."""
    start = re.findall(r"[^\s;|]+", line[:200].replace(",", " "))[:8]
    return 0 < len(start) <= 2 * sum(bool(readings(word)) for word in start if word.strip("-"))


def _with_row_names(heading: Heading, rows: Sequence[Cells], lines: Sequence[str]) -> Heading:
    """With one more cell, if each row begins with a name that it has none for, as R and pandas write.

    A bare number is such a name only if it counts the rows, and cannot be half of a number with a comma.
    """
    width = len(heading.cells)
    pairs = list(takewhile(lambda pair: len(pair[0]) == width + 1, zip(rows, lines, strict=True)))
    if not any(cells[-1] for cells, _ in pairs) or any(len(cells) == width for cells in rows):
        return heading
    wider, firsts = heading._replace(cells=["", *heading.cells]), [cells[0] for cells, _ in pairs]
    if all(line.lstrip().startswith('"') or not readings(cells[0]) for cells, line in pairs):
        return wider
    counts = [[str(start + step) for step in range(len(firsts))] for start in (0, 1)]
    caution = (
        "the header is one name short, so the first column, which counts the rows, is taken to have none."
    )
    return (
        wider._replace(caution=caution)
        if heading.separator != "," and firsts[1:] and firsts in counts
        else heading
    )


def _aligned(line: str, rows: Sequence[str]) -> Cells | None:
    """The heading above each column, if the rows' cells stand in columns with blank gutters between them."""
    spans = [[match.span() for match in _WORD.finditer(each)] for each in rows]
    full = [each for each in spans if len(each) == max(map(len, spans))]
    columns = [
        (min(at for at, _ in cells), max(end for _, end in cells)) for cells in zip(*full, strict=True)
    ]
    if not columns or "  " not in line or any(left[1] >= right[0] for left, right in pairwise(columns)):
        return None
    names: list[list[str]] = [[] for _ in columns]
    for phrase in re.finditer(r"\S+(?: \S+)*", line):
        found = [(word, phrase.start() + word.start()) for word in _WORD.finditer(phrase[0])]
        over = [
            [index for index, (start, end) in enumerate(columns) if start < at + len(word[0]) and at < end]
            for word, at in found
        ]
        anchors = [(place, each[0]) for place, each in enumerate(over) if each]
        if not anchors or max(map(len, over)) > 1:
            return None
        for place, (word, _) in enumerate(found):  # One that overhangs goes with the nearest of its phrase.
            gaps = [(abs(place - other), column) for other, column in anchors]
            if len({column for gap, column in gaps if gap == min(gaps)[0]}) > 1:
                return None
            names[min(gaps)[1]].append(word[1] or word[0])
    return [" ".join(each) for each in names] if all(names[1:]) else None
