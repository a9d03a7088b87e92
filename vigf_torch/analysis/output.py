"""What is known of one output. Each part is computed when it is first needed, and once."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from vigf_torch.analysis.curve import Curve, error_curve, root_mean_square
from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.sensitivity import sobol_indices
from vigf_torch.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


class Output:
    """One output of a campaign that has two or more results. The only one, if `name` is None.

    Attributes:
        done: The finished runs of all levels.
        runs: Those of the top level, to which `values`, `left_out` and `errors` belong.
    """

    def __init__(self, campaign: Campaign, name: str | None) -> None:
        self.campaign, self.space = campaign, campaign._space
        names = output_names(campaign)
        if name is None and len(names) > 1:
            raise InputError(f"output: this campaign has {', '.join(names)}. Name one of them.")
        with campaign._ledger.lock:  # The campaign may be running, and these must be of one moment.
            (self.emulator,) = campaign._emulators(name, least=2)
            self.done = campaign._ledger.having("done")
        self.runs = [run for run in self.done if run.level == campaign._settings.levels - 1]
        self.name = name or campaign._ledger.output_names[0]
        self.values, self.left_out = self.emulator.leave_one_out()
        self.validation = self.emulator.validate()
        self.errors = self.values - self.left_out.mean
        self.rmse = root_mean_square(self.errors)
        self.range = float(np.ptp(self.values))

    @property
    def spans_decades(self) -> bool:
        """Whether it is positive, and a linear axis would crowd most of its values at the bottom."""
        low, middle, high = np.quantile(self.values, [0, 0.5, 1])
        return bool(0 < 100 * low < high and middle < high / 5)

    @cached_property
    def indices(self) -> "pd.DataFrame":
        return sobol_indices(self.emulator, self.space)

    @cached_property
    def curve(self) -> Curve:
        return error_curve(self.campaign, self.name, self.done, self.rmse)

    @cached_property
    def noise(self) -> float:
        """The standard deviation that the emulator puts down to noise: next to 0 if it interpolates.

        With noise τ², a run's residual is τ² α and its LOO error is α / Var α, so their product has mean τ².
        """
        if not self.range:
            return 0.0
        residuals = self.values - self.emulator.mean(self.campaign._ledger.points(self.runs))
        return self.range * float(np.mean(residuals / self.range * (self.errors / self.range)).clip(0)) ** 0.5


def output_names(campaign: Campaign) -> tuple[str, ...]:
    campaign._ledger.refresh()
    return campaign._ledger.output_names


def outputs_of(campaign: Campaign) -> list[Output]:
    """All of them, or none while there are too few results to validate."""
    top = campaign._settings.levels - 1
    if sum(run.status == "done" and run.level == top for run in campaign.runs) < 2:
        return []
    return [Output(campaign, name) for name in output_names(campaign)]
