"""What a campaign may still spend."""

import math
from typing import Any

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.runs import lacking
from vigf_torch.errors import InputError, positive_number, whole_number
from vigf_torch.options import MAX_RUNS, check_count

# Three runs of cost 0.1 must fit a budget of 0.3.
ROUNDING = 1 + 1e-14


class Budget:
    """A number of runs or, where the levels have costs, a total cost."""

    def __init__(self, total: Any, campaign: Campaign) -> None:
        self._campaign, settings, runs = campaign, campaign.settings, campaign.runs
        self.total = (positive_number if settings.costs else whole_number)("budget", total)
        self.unit = "cost" if settings.costs else "runs"
        check_count("runs in the budget", self.total / max(settings.costs or [1]), MAX_RUNS, "Lower it.")
        rest = lacking(runs, settings.initial)
        needed = settings.spend(runs) + math.fsum(
            count * settings.cost(level) for level, count in enumerate(rest)
        )
        if any(rest) and needed > self.total * ROUNDING:
            sizes = " + ".join(map(str, settings.initial))
            raise InputError(
                f"budget: {self.total:g} is below the starting design's {sizes} runs. "
                f"Raise it to {needed:g} or more, or lower initial."
            )

    def affordable(self) -> list[int]:
        """The levels at which one more run fits."""
        settings, runs = self._campaign.settings, self._campaign.runs
        left = self.total * ROUNDING - settings.spend(runs) if len(runs) < MAX_RUNS else 0
        return [level for level in range(settings.levels) if settings.cost(level) <= left]
