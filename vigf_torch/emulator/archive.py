"""A saved emulator's file: a zip of one JSON header and some NumPy arrays. docs/storage.md describes it."""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from vigf_torch.emulator.damage import check_numbers
from vigf_torch.errors import InputError
from vigf_torch.options import MAX_UNPACKED_BYTES, check_size
from vigf_torch.support import drafts
from vigf_torch.support.memory import is_out_of_memory

FORMAT_VERSION = 4
HEADER, ARRAYS = "vigf-emulator.json", ("X", "Y", "level", "ids", "failed")
# Each of these has arrays by an output's name. The header has the names, and the members their numbers.
BY_OUTPUT = ("arrays", "errors", "derivatives")
ZIP = b"PK\x03\x04"
# The header is the first member, so its name stands at a fixed place even in a file that was cut short.
NAME_OFFSET = 30


def arrays_in(state: Mapping[str, Any]) -> tuple[str, ...]:
    """Those of the `ARRAYS` that its format has."""
    return ARRAYS if state["version"] >= 4 else ARRAYS[:-1]


def write(path: str | os.PathLike[str], state: Mapping[str, Any]) -> Path:
    size = sum(each.nbytes for each in state["arrays"].values())
    check_size("The emulator", size, MAX_UNPACKED_BYTES * 9 // 10)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        header = {key: [*own] if key in BY_OUTPUT else own for key, own in state.items() if key not in ARRAYS}
        archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(header, indent=1))
        numbered = {
            f"{key}{place}": own for key in BY_OUTPUT for place, own in enumerate(state[key].values())
        }
        for name, array in ({name: state[name] for name in ARRAYS} | numbered).items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.save(member, array, allow_pickle=False)
    return _checked(path)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file that replaces the one at `path` whole, or not at all."""
    path = _checked(path)
    if path.is_dir() or not path.parent.is_dir():
        cause = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
        raise InputError(f"The emulator cannot be saved to {path}: {cause}.")
    try:
        if drafts.is_database(path):
            raise InputError(
                f"{path} is a database, such as a campaign's runs. Give the emulator another name."
            )
        with drafts.replacing(path) as file:
            yield file
    except OSError as error:
        raise InputError(f"The emulator cannot be saved to {path}: {error.strerror}.") from None


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[dict[str, Any]]:
    """What `write` was given. Whatever does not fit while it is taken up counts as damage."""
    start = _start(path := _checked(path))
    if not (start.startswith(ZIP) and start[NAME_OFFSET:].startswith(HEADER.encode())):
        hint = " For a campaign's file, use Campaign.load(path).emulator." * start.startswith(drafts.SQLITE)
        raise InputError(f"{path} is not a saved vigf-torch emulator, or its beginning is damaged.{hint}")
    try:
        with zipfile.ZipFile(path) as archive:
            check_size(
                f"Unpacked, {path}", sum(each.file_size for each in archive.infolist()), MAX_UNPACKED_BYTES
            )
            state = json.loads(archive.read(HEADER))
            if state["version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format {state['version']}, from a newer vigf-torch, and this one reads "
                    f"up to {FORMAT_VERSION}. Upgrade vigf-torch."
                )
            if (wrong := archive.testzip()) is not None:
                raise ValueError(f"{wrong} is not as it was written")
            state |= {name: _array(archive, name) for name in arrays_in(state)}
            for key in BY_OUTPUT:
                state[key] = {
                    name: _array(archive, f"{key}{place}") for place, name in enumerate(state.get(key, ()))
                }
        check_numbers(state)
        yield state
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        ArithmeticError,
        AttributeError,
        EOFError,
        LookupError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        if is_out_of_memory(error):
            raise
        raise InputError(f"{path} is damaged: {type(error).__name__}: {error}. Restore a copy.") from None


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def _checked(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"path: expected the name of a file, got {path!r}.")
    return Path(path).expanduser()


def _start(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(NAME_OFFSET + len(HEADER))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
