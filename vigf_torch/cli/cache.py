"""Keeps a campaign's fitted emulator beside its file, so that commands on unchanged runs do not fit again."""

import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.errors import InputError


@contextmanager
def cached(store: Path, campaign: Campaign) -> Iterator[None]:
    """Around a command that uses the emulator. A file that cannot be read or written only costs time."""
    path, is_known = store.with_name(f"{store.name}-emulator"), False
    if path.is_file() and campaign.data.top:
        from vigf_torch.emulator.emulator import Emulator  # It loads torch.

        with suppress(InputError):
            is_known = campaign.driver.adopt(Emulator.load(path, device=campaign.settings.modelling.device))
    yield
    if not is_known and len(campaign.data.top) > 1:
        with suppress(InputError, OSError):
            if not path.exists():  # It holds the runs, so it is to be as private as they are.
                path.touch(stat.S_IMODE(store.stat().st_mode))
            campaign.emulator.save(path)
