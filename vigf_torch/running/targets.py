"""Whether a campaign may stop before its budget is spent. It loads torch only when it needs to."""

from vigf_torch.aims import measurements_in
from vigf_torch.campaign.campaign import Campaign
from vigf_torch.errors import InputError
from vigf_torch.running.progress import Progress

# Folds are dear, so a target that they find unmet is checked again when the runs have grown by this factor.
CHECK_GROWTH = 1.05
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
    """Quick figures from the steering models go to the bar, and say when the emulator is worth a test."""

    def __init__(
        self, campaign: Campaign, bar: Progress, *, nrmse: float | None, precision: float | None
    ) -> None:
        check_precision(campaign, precision)
        self._campaign, self._bar = campaign, bar
        self._nrmse, self._precision = nrmse, precision
        self._next_check = 0.0

    def are_met(self) -> bool:
        """Whether there is a target, and each one that there is has been met."""
        seem_met = [self._error_seems_met(), self._precision_seems_met()]
        done = len(self._campaign.data)
        if not (self._nrmse or self._precision) or not all(seem_met) or done < self._next_check:
            return False
        from vigf_torch.checks.stopping import target_is_met
        from vigf_torch.uses.answers import precision_is_met

        self._next_check = CHECK_GROWTH * done
        emulator = self._campaign.emulator
        if self._nrmse and not target_is_met(emulator, self._nrmse):
            return False
        return not self._precision or precision_is_met(emulator, self._precision)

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
            answer is not None and answer.precision <= QUICK_ALLOWANCE * self._precision
        )
