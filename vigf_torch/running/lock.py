"""One runner on a file at a time."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from vigf_torch.errors import CampaignError


@contextmanager
def sole_runner(path: Path | None) -> Iterator[None]:
    """Hold an SQLite lock on an empty file beside the campaign.

    It works wherever the campaign's own locks do, ends with the process, and is not inherited by a fork.
    """
    if path is None:
        yield
        return
    marker = path.with_name(f"{path.name}-runner")
    try:
        marker.touch()
        identity = marker.stat().st_ino
        connection = sqlite3.connect(marker, timeout=1, isolation_level=None)
    except (OSError, sqlite3.Error) as error:
        raise CampaignError(f"Could not write beside {path}: {error}.") from None
    with closing(connection):
        try:
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
            ours = marker.stat().st_ino == identity  # The last runner may have just removed it.
        except (OSError, sqlite3.OperationalError):
            ours = False
        if not ours:
            raise CampaignError(f"Another runner is working on {path}. Wait for it, or stop it.")
        try:
            yield
        finally:
            with suppress(OSError):
                marker.unlink()
