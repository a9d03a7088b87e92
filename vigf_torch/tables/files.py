"""Opens a user's file, and reads its text in whichever encoding it marks."""

import codecs
import io
import re
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from vigf_torch.errors import InputError
from vigf_torch.options import MEGABYTE, check_size

STDIN = Path("-")
# UTF-32's little-endian mark begins with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
SAMPLE_BYTES = 4096
# Text may hold a few control bytes, as where C or Fortran left a zero in a string. Binary files hold many.
CONTROL, STRAY_SHARE = re.compile(rb"[\0-\x08\x0e-\x19]"), 0.05
_HELD: dict[Path, IO[bytes]] = {}


def label(path: Path) -> str:
    return "standard input" if path == STDIN else str(path)


@contextmanager
def opened(path: Path, most: int = sys.maxsize) -> Iterator[IO[bytes]]:
    """A file of at most so many bytes, which can be read more than once. `-` is the standard input."""
    if path in _HELD:
        _HELD[path].seek(0)
        yield _HELD[path]
        return
    with ExitStack() as stack:
        try:
            file = sys.stdin.buffer if path == STDIN else stack.enter_context(path.open("rb"))
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        if path != STDIN and stat.S_ISREG((status := path.stat()).st_mode):
            check_size(label(path), status.st_size, most)
            yield file
            return
        copy = stack.enter_context(tempfile.TemporaryFile())
        while block := file.read(MEGABYTE):
            copy.write(block)
            check_size(label(path), copy.tell(), most)
        copy.seek(0)
        yield copy


@contextmanager
def held(path: Path, most: int) -> Iterator[None]:
    """Meanwhile the path can be opened again and again, even if it is a pipe."""
    with opened(path, most) as file:
        _HELD[path] = file
        try:
            yield
        finally:
            del _HELD[path]


def as_text(file: IO[bytes], name: str, newline: str | None = None) -> io.TextIOWrapper:
    """The text from the start of a file, with a position of its own.

    Bytes that are not UTF-8 become lone surrogates. They are in some code page that the file does not name,
    and seldom anywhere that matters.
    """
    view = io.BufferedReader(_View(file))
    encoding = _encoding(view.peek(SAMPLE_BYTES)[:SAMPLE_BYTES], name)
    errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
    return io.TextIOWrapper(view, encoding, errors, newline)


def read_text(path: Path, most: int, newline: str | None = None) -> str:
    with opened(path, most) as file:
        return as_text(file, label(path), newline).read()


def is_undecoded(text: str) -> bool:
    return any("\udc80" <= character <= "\udcff" for character in text)


def legible(text: str) -> str:
    """With � for each byte that is not UTF-8."""
    return text.encode(errors="surrogateescape").decode(errors="replace")


def _encoding(start: bytes, name: str) -> str:
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    if len(CONTROL.findall(start)) <= len(start) * STRAY_SHARE:
        return "utf-8-sig"
    # UTF-16 without a mark: most characters are ASCII, and so every other byte is zero.
    even, odd = (start[offset::2].count(0) / (len(start) / 2) for offset in (0, 1))
    if max(even, odd) > 0.5 and min(even, odd) < 0.05:
        return "utf-16-le" if odd > even else "utf-16-be"
    raise InputError(f"{name} is not a text file.")


class _View(io.RawIOBase):
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        self._file.seek(self._position)
        block = self._file.read(len(buffer))
        buffer[: len(block)] = block
        self._position += len(block)
        return len(block)
