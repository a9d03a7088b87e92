"""What SQLite needs of a file system, and how it names a file."""

import errno
import os
import tempfile
from pathlib import Path, PurePath

from vigf_torch.errors import CampaignError

NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def uri_of(path: PurePath) -> str:
    """SQLite refuses a URI that names a host, so the server of a Windows network path goes into its path."""
    uri = path.as_uri()
    return uri if uri.startswith("file:///") else "file://" + uri.removeprefix("file:")


def check_locks(path: Path) -> None:
    """SQLite reports a file system with no lock service as busy, and would be waited for in vain.

    The trial is made on another file, since closing this one would drop the locks that we hold on it.
    """
    if not hasattr(os, "lockf"):
        return
    import fcntl

    try:
        with tempfile.NamedTemporaryFile(prefix=f"{path.name}-", dir=path.parent) as trial:
            fcntl.lockf(trial, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in NO_LOCKS:
            raise CampaignError(
                f"The file system of {path} cannot lock files: {error.strerror}. Nothing was changed. Keep "
                "the campaign on a local disk, or ask for locks to be turned on."
            ) from None
