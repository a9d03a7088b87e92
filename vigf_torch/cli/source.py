"""What the commands that only read are given: a study, a campaign's file or a saved emulator."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.cli.cache import cached
from vigf_torch.cli.study import Study, holds_a_campaign, holds_an_emulator
from vigf_torch.errors import InputError

if TYPE_CHECKING:
    from vigf_torch.emulator.emulator import Emulator


class Source:
    """Only a study has a budget, and can name a feasibility test.

    Attributes:
        store: The file that holds the runs.
    """

    def __init__(self, path: Path, device: str | None = None) -> None:
        is_stored = holds_a_campaign(path) or holds_an_emulator(path)
        self._device = device
        self._study = study = None if is_stored else Study(path, device)
        self.path = study.path if study else path
        self.store = study.store if study else path
        self.title = study.title if study else path.stem
        self.budget = study.running.get("budget") if study else None

    @contextmanager
    def opened(self, with_feasible: bool = True) -> Iterator["Campaign | Emulator"]:
        """Around a command that uses the emulator. Loading a feasibility test runs the user's code."""
        if self._study:
            options = self._study.for_checking() if with_feasible else self._study.for_fitting()
            campaign = self._study.read(**options)
        elif holds_a_campaign(self.path):
            campaign = Campaign.load(self.path, device=self._device)
        else:
            from vigf_torch.emulator.emulator import Emulator  # It loads torch.

            yield Emulator.load(self.path, device=self._device)
            return
        with cached(self.store, campaign):
            yield campaign

    def beside(self, output: Path | None, suffix: str) -> Path:
        """Where a command writes its file: where it was told to, or else next to this one."""
        output = output or self.path.with_suffix(suffix)
        if output.resolve() in (self.path.resolve(), self.store.resolve()):
            raise InputError(f"{output} is part of the study. Give the new file a name of its own.")
        return output


def emulator_of(stored: "Campaign | Emulator") -> "Emulator":
    return stored.emulator if isinstance(stored, Campaign) else stored
