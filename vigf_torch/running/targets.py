"""Whether a campaign may stop before its budget is spent. It loads torch only when it needs to."""

from vigf_torch.aims import measurements_in
from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.runs import Run
from vigf_torch.errors import InputError, warn
from vigf_torch.running.budget import Budget
from vigf_torch.running.progress import Progress

# The quick answer has a coarser sample and other bands, so it may miss the target by this factor.
QUICK_ALLOWANCE = 2.0
# The steering models are sketches, so the emulator can meet a target that they miss by this factor.
SKETCH_ALLOWANCE = 4.0


def check_precision(campaign: Campaign, precision: float | None) -> None:
    if precision is not None and not campaign.settings.aim:
        raise InputError(
            "target_precision: it is that of the answer to an aim, and the campaign has none. Give it an "
            "aim, or use target_nrmse."
        )
    if precision is not None and any(each.is_exact for each in measurements_in(campaign.settings.aim)):
        raise InputError(
            "target_precision: it is a share of the measurement's error, and that is 0. State how close a "
            "match is close enough, as the error."
        )


class Targets:
    """Quick figures from the steering models go to the bar, and say when the emulator is worth a look."""

    def __init__(
        self,
        campaign: Campaign,
        budget: Budget,
        bar: Progress,
        *,
        nrmse: float | None,
        precision: float | None,
    ) -> None:
        check_precision(campaign, precision)
        self._campaign, self._budget, self._bar = campaign, budget, bar
        self._nrmse, self._precision = nrmse, precision
        self._stopping = campaign.driver.stopping(nrmse, precision) if nrmse or precision else None
        self.are_met = False

    def fresh_runs(self, most: int) -> list[Run] | None:
        """Those that are to test a stop, or None if the campaign is to go on as usual.

        There are none while the last of them are awaited, and none once the targets `are_met`.
        """
        seem_met = [self._error_seems_met(), self._precision_seems_met()]
        if self._stopping is None:
            return None
        top_level = self._campaign.settings.levels - 1
        claim, fresh = self._stopping.step(
            all(seem_met), most, lambda: top_level in self._budget.affordable()
        )
        if claim is None:
            return fresh
        self.are_met = True
        self._bar.say(self._campaign.driver.stop_in_words() or "")
        for caveat in claim.caveats:
            warn(f"The campaign has stopped, since more runs would hardly narrow its answer. {caveat}")
        return []

    def conclude(self) -> None:
        """The last runs of the budget may have finished a test."""
        if self._stopping and not self.are_met and self._stopping.has_a_test():
            self.fresh_runs(most=0)

    def _error_seems_met(self) -> bool:
        is_shown = self._bar.shown and not self._campaign.settings.aim
        error = self._campaign.driver.running_error() if self._nrmse or is_shown else None
        if error is not None:
            self._bar.show("LOO error", f"{error:.2g}")
        return not self._nrmse or (error is not None and error <= SKETCH_ALLOWANCE * self._nrmse)

    def _precision_seems_met(self) -> bool:
        answer = self._campaign.driver.running_answer() if self._precision or self._bar.shown else None
        if answer is not None:
            self._bar.show(answer.name, answer.value)
        return not self._precision or (
            answer is not None and answer.emulator_precision <= QUICK_ALLOWANCE * self._precision
        )
