"""Digests of what a simulator is made of, by which a change between two sessions is noticed."""

import hashlib
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import CodeType
from typing import Any

from vigf_torch.options import MEGABYTE

# A mesh may have gigabytes, so no more than this much of a file is read. Its size counts too.
MOST_BYTES = 64 * MEGABYTE


def of_text(text: str | bytes) -> str:
    """Line ends, and blank space at the end, make no difference."""
    content = text if isinstance(text, bytes) else text.encode(errors="surrogateescape")
    return hashlib.sha256(b"\n".join(content.rstrip().splitlines())).hexdigest()[:16]


def of_path(path: Path) -> str:
    """Of a file, or of all that a folder holds."""
    if path.is_dir():
        inside = (each for each in sorted(path.iterdir()) if each.name != "__pycache__" and each.exists())
        return of_text(repr([(each.name, of_path(each)) for each in inside]))
    try:
        with path.open("rb") as file:
            return of_text(file.read(MOST_BYTES)) + str(
                size if (size := path.stat().st_size) > MOST_BYTES else ""
            )
    except OSError:  # A program may be run without being readable.
        return "unreadable"


def of_function(function: Callable[..., Any]) -> dict[str, str]:
    """Of its own code, and of the plain values that it reads, but not of the functions that it calls."""
    given: list[Any] = []
    while isinstance(function, partial):
        given += [*function.args, *function.keywords.values()]
        function = function.func
    if not isinstance(code := getattr(function, "__code__", None), CodeType):
        return {}
    given += [
        *(function.__defaults__ or ()),
        *(function.__globals__.get(name) for name in code.co_names if name.isupper()),
    ]
    values = [each for each in given if isinstance(each, float | int | str)]
    # Another version of Python compiles the same function otherwise, so its digest is not compared.
    return {"its code, under Python {}.{}".format(*sys.version_info): of_text(repr([*_parts(code), values]))}


def _parts(code: CodeType) -> Iterator[Any]:
    yield code.co_code, code.co_names
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _parts(each)
        else:
            yield sorted(map(repr, each)) if isinstance(each, frozenset) else each
