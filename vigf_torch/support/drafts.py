"""Replaces a file whole or not at all, by way of a draft beside it.

A draft is locked for as long as its writer lives. So one that can be locked was left by a kill.
"""

import os
import stat
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

if sys.platform != "win32":
    import fcntl

DRAFT = ".vigf-{}.part"
SQLITE = b"SQLite format 3\0"
# Where there are no locks, a draft that has not changed for this long has no writer.
ABANDONED_SECONDS = 24 * 3600


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place, the permissions and, if it may, the owners of any that is at `path`."""
    if path.exists() and not path.is_file():  # A pipe or a device must be written to, and never replaced.
        with path.open("wb") as stream:
            yield stream
        return
    target = path.resolve()
    old = target.stat() if target.exists() else None
    _clear_abandoned(target.parent)
    draft, file = _new_draft(target.parent, mode=0o666 if old is None else 0o600)
    try:
        with file:
            if old is not None:
                _inherit(draft, old)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # It cannot rename an open file. Elsewhere, closing ends the lock.
                file.close()
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def is_database(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(SQLITE)) == SQLITE


def _new_draft(folder: Path, mode: int) -> tuple[Path, IO[bytes]]:
    while True:
        draft = folder / DRAFT.format(uuid.uuid4().hex)
        file = open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
        if sys.platform != "win32":
            with suppress(OSError):  # The file system may have no locks.
                fcntl.flock(file, fcntl.LOCK_EX)
        if draft.exists():  # Before it was locked, another writer may have cleared it away.
            return draft, file
        file.close()


def _inherit(draft: Path, old: os.stat_result) -> None:
    if sys.platform != "win32":
        with suppress(OSError):  # Only a member may choose the group, and only root the user.
            os.chown(draft, -1, old.st_gid)
            os.chown(draft, old.st_uid, -1)
    with suppress(OSError):  # Some file systems have no modes.
        draft.chmod(stat.S_IMODE(old.st_mode))


def _clear_abandoned(folder: Path) -> None:
    for draft in filter(Path.is_file, folder.glob(DRAFT.format("*"))):
        with suppress(OSError):  # It is in use, or is another user's, or has just gone.
            if not _clear_unless_locked(draft) and time.time() - draft.stat().st_mtime > ABANDONED_SECONDS:
                draft.unlink()


def _clear_unless_locked(draft: Path) -> bool:
    """Returns whether there are locks to go by."""
    if sys.platform == "win32":
        return False
    with draft.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        draft.unlink()
    return True
