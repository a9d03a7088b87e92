"""A campaign's SQLite file. docs/storage.md describes the format."""

import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from vigf_torch.errors import CampaignError, InputError

APPLICATION_ID = 0x56494746  # "VIGF"
FORMAT_VERSION = 1
# Another process holds the write lock while it searches for a batch.
PATIENCE_SECONDS = 3600

SCHEMA = (
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
    "CREATE TABLE notes (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE runs (
        id INTEGER PRIMARY KEY, level INTEGER NOT NULL, x TEXT NOT NULL, status TEXT NOT NULL,
        outputs TEXT NOT NULL, error TEXT, by_runner INTEGER NOT NULL, revision INTEGER NOT NULL)""",
    "CREATE INDEX runs_by_revision ON runs (revision)",
)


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
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"path: expected the name of a file, got {path!r}.")
        self.path = Path(path).expanduser().resolve()
        self._open: tuple[int, sqlite3.Connection] | None = None

    def settings(self) -> dict[str, Any] | None:
        """The stored settings, or None if there is no campaign here yet."""
        if self.path.is_dir() or not self.path.parent.is_dir():
            cause = "it is a folder" if self.path.is_dir() else "its folder does not exist"
            raise InputError(f"{self.path} cannot hold a campaign: {cause}.")
        if not self.path.exists():
            return None
        try:
            with self._transaction("BEGIN"):
                return self._checked_settings()
        except (sqlite3.DatabaseError, UnicodeDecodeError, json.JSONDecodeError) as error:
            if getattr(error, "sqlite_errorname", "") == "SQLITE_NOTADB":
                raise self._foreign() from None
            raise self.damaged(error) from None

    def create(self, settings: dict[str, Any]) -> dict[str, Any]:
        """Begin the campaign, unless another process just has. Returns the settings that were stored."""
        with self.writing():
            if (stored := self._checked_settings()) is None:
                for statement in SCHEMA:
                    self._execute(statement)
                self.write_note("settings", settings)
        return stored or settings

    @contextmanager
    def writing(self) -> Iterator[None]:
        """A transaction that holds the write lock, and is on the disk when it ends."""
        try:
            with self._transaction("BEGIN IMMEDIATE"):
                yield
        except sqlite3.Error as error:
            raise CampaignError(
                f"Could not write to {self.path}: {error}. Only that one change was not made."
            ) from error

    def rows_after(self, revision: int) -> list[Row]:
        try:
            found = self._execute("SELECT * FROM runs WHERE revision > ?", revision).fetchall()
        except sqlite3.Error as error:
            raise CampaignError(f"Could not read {self.path}: {error}.") from error
        return sorted(map(Row._make, found))

    def write_row(self, row: Row) -> None:
        self._execute("REPLACE INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, ?)", *row)

    def read_note(self, key: str) -> Any:
        found = self._execute("SELECT value FROM notes WHERE key = ?", key).fetchall()
        return json.loads(found[0][0]) if found else None

    def write_note(self, key: str, value: Any) -> None:
        self._execute("REPLACE INTO notes VALUES (?, ?)", key, json.dumps(value))

    def damaged(self, cause: Any) -> InputError:
        return InputError(
            f"{self.path} is damaged or unreadable: {cause}. It was left as it is. Restore a copy."
        )

    def _foreign(self) -> InputError:
        return InputError(
            f"{self.path} is not a vigf-torch campaign. It was left as it is. Choose another path."
        )

    def _checked_settings(self) -> dict[str, Any] | None:
        application, version, objects = (
            self._execute(query).fetchall()[0][0]
            for query in (
                "PRAGMA application_id",
                "PRAGMA user_version",
                "SELECT count(*) FROM sqlite_master",
            )
        )
        if application != APPLICATION_ID:
            # SQLite takes a file of one byte for an empty one.
            if application or version or objects or self.path.stat().st_size == 1:
                raise self._foreign()
            return None
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format {version}, from a newer vigf-torch, and this one reads up to "
                f"{FORMAT_VERSION}. It was left as it is. Upgrade vigf-torch."
            )
        if (verdict := self._execute("PRAGMA integrity_check(1)").fetchall()[0][0]) != "ok":
            raise self.damaged(" ".join(verdict.split()))
        if not isinstance(settings := self.read_note("settings"), dict):
            raise self.damaged("its settings are missing")
        return settings

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[None]:
        try:
            self._execute(begin)
            yield
            self._execute("COMMIT")
        finally:
            if self._open and self._open[1].in_transaction:
                self._execute("ROLLBACK")

    def _execute(self, statement: str, *values: Any) -> sqlite3.Cursor:
        # A connection must not cross a fork. SQLite's default journal is kept: WAL fails over a network.
        if self._open is None or self._open[0] != os.getpid():
            connection = sqlite3.connect(
                self.path, PATIENCE_SECONDS, isolation_level=None, check_same_thread=False
            )
            self._open = (os.getpid(), connection)
        return self._open[1].execute(statement, values)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_open": None}
