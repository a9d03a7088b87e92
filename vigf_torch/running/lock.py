"""One runner on a file at a time."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.disks import uri_of
from vigf_torch.errors import CampaignError

# A file that another user left may be one that we cannot remove, so there are other names to take.
NAMES = ("runner", *(f"runner{number}" for number in range(2, 10)))


@contextmanager
def sole_runner(campaign: Campaign) -> Iterator[None]:
    """Hold an SQLite lock on an empty file beside the campaign.

    It works wherever the campaign's own locks do, ends with the process, and is not inherited by a fork.
    """
    if (path := campaign.path) is None:
        yield
        return
    markers = [path.with_name(f"{path.name}-{name}") for name in NAMES]
    with campaign.driver.transaction():  # So that two runners do not both find the place free.
        if any(map(_is_held, markers)):
            raise CampaignError(f"Another runner is working on {path}. Wait for it, or stop it.")
        for marker in markers:
            with suppress(OSError):
                marker.unlink()
        marker = next((each for each in markers if not each.exists()), markers[0])
        try:
            marker.touch(exist_ok=False)
            with suppress(OSError):
                marker.chmod(0o644)  # Whoever shares the campaign must be able to see the lock.
            connection = exclusive_lock(marker, timeout=1)
        except (OSError, sqlite3.Error) as error:
            raise CampaignError(f"Could not write beside {path}: {error}.") from None
    with closing(connection):
        try:
            yield
        finally:
            with suppress(OSError):
                marker.unlink()


def exclusive_lock(marker: Path, timeout: float) -> sqlite3.Connection:
    """It lasts until the connection is closed."""
    connection = sqlite3.connect(marker, timeout=timeout, isolation_level=None)
    try:
        connection.execute("PRAGMA journal_mode = OFF")
        connection.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error:
        connection.close()
        raise
    return connection


def _is_held(marker: Path) -> bool:
    try:
        with closing(sqlite3.connect(f"{uri_of(marker)}?mode=ro", timeout=1, uri=True)) as connection:
            connection.execute("PRAGMA user_version")
    except sqlite3.Error as error:
        return error.sqlite_errorcode == sqlite3.SQLITE_BUSY
    return False
