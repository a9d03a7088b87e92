"""What a campaign may still spend."""

import math
from typing import Any

from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.records import PLACED
from vigf_torch.campaign.settings import Settings
from vigf_torch.errors import InputError, positive_number, whole_number
from vigf_torch.limits import MAX_RUNS, check_count

# Three runs of cost 0.1 must fit a budget of 0.3.
ROUNDING = 1 + 1e-14


class Budget:
    """A number of runs or, where the levels have costs, a total cost."""

    def __init__(self, total: Any, settings: Settings, ledger: Ledger) -> None:
        self._settings, self._ledger = settings, ledger
        self.total = (positive_number if settings.costs else whole_number)("budget", total)
        self.unit = "cost" if settings.costs else "runs"
        check_count("runs in the budget", self.total / max(settings.costs or [1]), MAX_RUNS, "Lower it.")
        rest = ledger.lacking(settings.initial)
        needed = self.spent() + math.fsum(count * settings.cost(level) for level, count in enumerate(rest))
        if any(rest) and needed > self.total * ROUNDING:
            sizes = " + ".join(map(str, settings.initial))
            raise InputError(
                f"budget: {self.total:g} is below the starting design's {sizes} runs. "
                f"Raise it to {needed:g} or more, or lower initial."
            )

    def spent(self) -> float:
        return math.fsum(self._settings.cost(run.level) for run in self._ledger.having(*PLACED))

    def affordable(self) -> list[int]:
        """The levels at which one more run fits."""
        if len(self._ledger.runs) >= MAX_RUNS:
            return []
        left = self.total * ROUNDING - self.spent()
        return [level for level in range(self._settings.levels) if self._settings.cost(level) <= left]
