"""Tells a simulator that is down from one that fails in a part of its box."""

import math
from collections.abc import Sequence

from vigf_torch.campaign.runs import Run, having

# Failures in a row raise an alarm when the share that failed before makes them this unlikely.
UNLIKELY, LEAST_STREAK, LONGEST_STREAK = 0.003, 3, 10
# A simulator that fails at random may fail one repeat too.
REPEATS = 2


class Watch:
    """Of one level. After an alarm, runs that once succeeded are repeated. If they fail too, it is down.

    Attributes:
        streak: The failures that began after the latest success did, by the order in which they began.
    """

    def __init__(self, level: int) -> None:
        self._level, self._latest_success = level, -1
        self.streak: dict[int, Run] = {}
        self.failed_repeats: list[tuple[Run, str]] = []

    def note(self, order: int, run: Run, error: str | None, is_repeat: bool) -> None:
        if error is None:
            self._latest_success = max(self._latest_success, order)
            self.streak = {later: each for later, each in self.streak.items() if later > order}
            self.failed_repeats = self.failed_repeats if self.streak else []
        elif is_repeat:
            self.failed_repeats.append((run, error))
        elif order > self._latest_success:
            self.streak[order] = run

    @property
    def is_down(self) -> bool:
        return len(self.failed_repeats) >= REPEATS

    def to_repeat(self, runs: Sequence[Run]) -> Run | None:
        """The run that would settle an alarm, if there is one."""
        if len(self.streak) < LEAST_STREAK or not (done := having(runs, "done", level=self._level)):
            return None
        failed = max(0, len(having(runs, "failed", level=self._level)) - len(self.streak))
        share = (failed + 1) / (failed + len(done) + 2)
        if len(self.streak) < min(math.log(UNLIKELY) / math.log(share), LONGEST_STREAK):
            return None
        return sorted(done, key=lambda run: run.by_runner)[-1 - len(self.failed_repeats) % len(done)]
