"""The progress bar, in a terminal or a notebook, and what a campaign says while it waits."""

import sys
import time
from collections.abc import Callable

from vigf_torch.support.waiting import new_bar

FORMAT = "{percentage:3.0f}%|{bar}| {n:g}/{total:g} {unit} [{elapsed}<{remaining}{postfix}]"
# A lack of workers is looked for this often. With no bar, a wait for runs is told of after the second, and
# again whenever it has grown fourfold.
LOOK_SECONDS, SILENT_SECONDS = 5, 60


class Progress:
    def __init__(self, total: float, unit: str, shown: bool) -> None:
        self.shown, self._total, self._failures = shown, total, 0
        self._bar = new_bar(total=total, unit=unit, disable=not shown, bar_format=FORMAT)
        self._figures: dict[str, str] = {}
        self._awaited = self._lack = ""
        self._since = self._looked = time.monotonic()
        self._silence = SILENT_SECONDS

    def reset_to(self, spent: float) -> None:
        self._bar.n = self._bar.last_print_n = self._bar.initial = min(spent, self._total)

    def advance(self, cost: float, failures: int) -> None:
        self._failures = failures
        self._awaited, self._since, self._silence = "", time.monotonic(), SILENT_SECONDS
        self._annotate()
        self._bar.update(min(cost, self._total - self._bar.n))

    def show(self, name: str, figure: str) -> None:
        self._figures[name] = f"{name} {figure}"
        self._annotate()

    def say(self, message: str) -> None:
        if self.shown:
            self._bar.write(message, file=sys.stderr)

    def wait(self, runs: str, lack: Callable[[], str]) -> None:
        """Say which `runs` are awaited or, if there is a `lack` of workers, what that is."""
        if (now := time.monotonic()) - self._looked < LOOK_SECONDS:
            return
        found, self._looked, self._awaited = lack(), now, f"waiting for {runs}"
        self._annotate()
        self._bar.refresh()
        is_due = now - self._since > self._silence and bool(found or not self.shown)
        if is_due or found not in ("", self._lack):
            self._bar.write(f"Waiting for {found or runs}.", file=sys.stderr)
        self._lack, self._silence = found, self._silence * (4 if is_due else 1)

    def close(self) -> None:
        self._bar.close()

    def _annotate(self) -> None:
        notes = [*self._figures.values(), self._failures and f"{self._failures} failed", self._awaited]
        self._bar.set_postfix_str(", ".join(note for note in notes if note), refresh=False)
