"""A campaign's SQLite file. docs/storage.md describes the format."""

import json
import os
import sqlite3
import time
import weakref
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple

from vigf_torch.campaign.disks import check_locks, uri_of
from vigf_torch.errors import CampaignError, InputError, say

APPLICATION_ID = 0x56494746  # "VIGF"
FORMAT_VERSION = 4
MARKS = ("application_id", "user_version")
# Another process holds the write lock while it searches for a batch. SQLite's own wait is deaf to Ctrl-C, so
# it is kept short, and repeated.
PATIENCE_SECONDS, WAIT_SECONDS = 3600, 0.2
# After so long, the user is told what is being waited for.
SILENT_SECONDS = 5
# Deleting the journal is the commit, and below EXTRA a power cut may undo that. macOS needs fullfsync too.
# The journal itself is SQLite's default, since WAL fails over a network.
DURABILITY = ("PRAGMA synchronous = EXTRA", "PRAGMA fullfsync = ON")

SCHEMA = (
    f"PRAGMA application_id = {APPLICATION_ID}",
    "PRAGMA user_version = 1",
    "CREATE TABLE notes (key TEXT PRIMARY KEY, value TEXT NOT NULL, checksum INTEGER NOT NULL)",
    """CREATE TABLE runs (
        id INTEGER PRIMARY KEY, level INTEGER NOT NULL, x TEXT NOT NULL, status TEXT NOT NULL,
        outputs TEXT NOT NULL, error TEXT, by_runner INTEGER NOT NULL, revision INTEGER NOT NULL,
        checksum INTEGER NOT NULL)""",
    "CREATE INDEX runs_by_revision ON runs (revision)",
)
# What takes a file of each format to the next. A new file goes through them all.
MIGRATIONS = {
    1: ["CREATE TABLE history (id INTEGER PRIMARY KEY, change TEXT NOT NULL, checksum INTEGER NOT NULL)"],
    2: [],  # The settings may have distributions and an aim, which an older release would overlook.
    3: [],  # So it is with the labelled axes of a measurement.
}


class Row(NamedTuple):
    id: int
    level: int
    x: str
    status: str
    outputs: str
    error: str | None
    by_runner: int
    revision: int


class Store:
    """Nothing is written to a file until it has been found to be a whole campaign, or empty."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        try:
            self.path = Path(path).expanduser().resolve()
            usable = self.path.is_file() if self.path.exists() else self.path.parent.is_dir()
        except (OSError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"path: expected the name of a file, got {path!r}: {error}.") from None
        if not usable:
            cause = "it is not a file" if self.path.exists() else "its folder does not exist"
            raise InputError(f"{self.path} cannot hold a campaign: {cause}.")
        self._open: tuple[int, sqlite3.Connection] | None = None

    def settings(self) -> dict[str, Any] | None:
        """The stored settings, or None if there is no campaign here yet."""
        if not self.path.exists() or not self.path.stat().st_size:
            return None
        # An ordinary connection would fold the WAL or the journal of someone else's database into it.
        with suppress(sqlite3.Error), closing(self._connect("mode=ro&immutable=1")) as peek:
            self._check_format(*(peek.execute(f"PRAGMA {name}").fetchone()[0] for name in MARKS))
        with self._transaction("BEGIN"):
            return self._checked_settings()

    def create(self, settings: dict[str, Any]) -> dict[str, Any]:
        """Begin the campaign, unless another process just has. Returns the settings that were stored."""
        with self._explained("create"):
            self._connect("mode=rwc").close()
        with self.writing():
            if (stored := self._checked_settings()) is None:
                for statement in SCHEMA:
                    self._execute(statement)
                self.migrate()
                self.write_note("settings", settings)
        return stored or settings

    @contextmanager
    def writing(self) -> Iterator[None]:
        """A transaction that holds the write lock, and is on the disk when it ends."""
        with self._transaction("BEGIN IMMEDIATE"):
            yield

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Meanwhile the file is seen as it was at one moment."""
        is_inside = self._open and self._open[0] == os.getpid() and self._open[1].in_transaction
        with nullcontext() if is_inside else self._transaction("BEGIN"):
            yield

    def migrate(self) -> None:
        """Bring the file to the newest format, inside the transaction that writes: wholly, or not at all."""
        for version in range(self._version(), FORMAT_VERSION):
            for statement in (*MIGRATIONS[version], f"PRAGMA user_version = {version + 1}"):
                self._execute(statement)

    def changes_after(self, count: int) -> list[str]:
        """The history, less so many entries that have been seen."""
        last = self._value("SELECT coalesce(max(id), 0) FROM history") if self._version() > 1 else 0
        if last < count:
            raise self._replaced()
        found = self._select("history WHERE id > ? ORDER BY id", count) if last > count else []
        if len(found) != last - count:
            raise self.damaged("a part of its history is missing")
        return [change for _, change in found]

    def write_change(self, number: int, change: str) -> None:
        self._replace("history", number, change)

    def rows_after(self, revision: int) -> list[Row]:
        """The runs that were written after a revision that has been seen, in order of id."""
        if self._value("SELECT coalesce(max(revision), 0) FROM runs") < revision:
            raise self._replaced()
        return sorted(map(Row._make, self._select("runs WHERE revision > ?", revision)))

    def write_row(self, row: Row) -> None:
        self._replace("runs", *row)

    def read_note(self, key: str) -> Any:
        found = self._select("notes WHERE key = ?", key)
        return json.loads(found[0][1]) if found else None

    def write_note(self, key: str, value: Any) -> None:
        self._replace("notes", key, json.dumps(value))

    def damaged(self, cause: Any) -> InputError:
        return InputError(f"{self.path} is damaged: {cause}. It was left as it is. Restore a copy.")

    def _replaced(self) -> CampaignError:
        return CampaignError(f"{self.path} was replaced by an older file while in use. Load it again.")

    def _version(self) -> int:
        """A newer vigf-torch may have migrated the file since it was opened."""
        self._check_format(APPLICATION_ID, version := self._value("PRAGMA user_version"))
        return version

    def _foreign(self) -> InputError:
        return InputError(
            f"{self.path} is not a vigf-torch campaign. It was left as it is. Choose another path."
        )

    def _check_format(self, application: int, version: int) -> None:
        if application != APPLICATION_ID or version < 1:
            raise self._foreign()
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format {version}, from a newer vigf-torch, and this one reads up to "
                f"{FORMAT_VERSION}. It was left as it is. Upgrade vigf-torch."
            )

    def _checked_settings(self) -> dict[str, Any] | None:
        marks = [self._value(f"PRAGMA {name}") for name in MARKS]
        if not any(marks) and not self._value("SELECT count(*) FROM sqlite_master"):
            return None
        self._check_format(*marks)
        if (verdict := self._value("PRAGMA integrity_check(1)")) != "ok":
            raise self.damaged(" ".join(verdict.split()))
        self._select("notes")
        if gaps := [
            number for number, row in enumerate(self._select("runs ORDER BY id")) if row[0] != number
        ]:
            raise self.damaged(f"run {gaps[0]} is missing")
        if (settings := self.read_note("settings")) is None:
            raise self.damaged("its settings are missing")
        return settings

    def _replace(self, table: str, *values: Any) -> None:
        self._execute(f"REPLACE INTO {table} VALUES ({'?, ' * len(values)}?)", *values, _checksum(values))

    def _select(self, source: str, *values: Any) -> list[Sequence[Any]]:
        """Rows that match their checksums. SQLite checks its own structure, but not what a row holds."""
        rows = self._execute(f"SELECT * FROM {source}", *values)
        for *fields, checksum in rows:
            if checksum != _checksum(fields):
                raise self.damaged(f"the row {fields[0]!r} is not as it was written")
        return [row[:-1] for row in rows]

    def _value(self, query: str) -> Any:
        return self._execute(query)[0][0]

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[None]:
        try:
            self._execute(begin)
            yield
            self._execute("COMMIT")
        finally:
            if self._open and self._open[1].in_transaction:
                self._execute("ROLLBACK")

    def _execute(self, statement: str, *values: Any) -> list[Any]:
        with self._explained(
            "read" if statement.startswith(("SELECT", "PRAGMA")) or statement == "BEGIN" else "write to"
        ):
            start, has_spoken, has_checked = time.monotonic(), False, False
            while True:
                try:
                    return self._connection().execute(statement, values).fetchall()
                except sqlite3.OperationalError as error:
                    waited, code = time.monotonic() - start, _code(error)
                    if not has_checked and code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_IOERR):
                        check_locks(self.path)
                        has_checked = True
                    if code != sqlite3.SQLITE_BUSY or waited > PATIENCE_SECONDS:
                        raise
                    if waited > SILENT_SECONDS and not has_spoken:
                        say(f"Waiting for another process, which is writing to {self.path}.")
                        has_spoken = True

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if _code(error) == sqlite3.SQLITE_NOTADB:
                raise self._foreign() from None
            if _code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR):
                raise self.damaged(error) from None
            raise CampaignError(
                f"Could not {action} {self.path}: {error}. Nothing was changed. Check that the disk has "
                "room, that the file was not moved or locked, and that you may write to it and its folder."
            ) from error

    def _connection(self) -> sqlite3.Connection:
        if self._open is None or self._open[0] != os.getpid():  # A connection must not cross a fork.
            connection = self._connect("mode=rw")
            for pragma in DURABILITY:
                connection.execute(pragma)
            weakref.finalize(self, connection.close).atexit = False
            self._open = (os.getpid(), connection)
        return self._open[1]

    def _connect(self, options: str) -> sqlite3.Connection:
        uri = f"{uri_of(self.path)}?{options}"
        return sqlite3.connect(
            uri, timeout=WAIT_SECONDS, isolation_level=None, check_same_thread=False, uri=True
        )


def _checksum(fields: Sequence[Any]) -> int:
    return zlib.crc32(json.dumps(fields, default=repr).encode())


def _code(error: Exception) -> int:
    """SQLite's primary result code. Text that cannot be decoded has none, and counts as corrupt."""
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
