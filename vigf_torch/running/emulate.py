"""Runs a whole campaign."""

from collections.abc import Callable
from typing import Any

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.errors import CampaignError, InputError, positive_number, whole_number
from vigf_torch.running.budget import Budget
from vigf_torch.running.progress import progress_bar
from vigf_torch.space import Inputs


def emulate(
    simulator: Callable[..., Any],
    inputs: Inputs,
    *,
    budget: int,
    batch_size: int | None = None,
    target_nrmse: float | None = None,
    progress: bool = True,
    **campaign_options: Any,
) -> Campaign:
    """Run `simulator` where it teaches most, and return the campaign with its emulator.

    Args:
        simulator: Called with keywords if `inputs` has names, else with one array. It returns a number.
            An exception or a NaN marks that run as failed.
        inputs: As for `Campaign`.
        budget: The most runs to make, failed ones included.
        batch_size: Choose this many runs at a time, by PVIGF.
        target_nrmse: Stop early when the leave-one-out error is this small.
        progress: Show a progress bar with that error.
        campaign_options: Passed to `Campaign`.
    """
    simulators = list(simulator) if isinstance(simulator, list | tuple) else [simulator]
    if not simulators or not all(map(callable, simulators)):
        raise InputError(f"simulator: expected a function, or a list of them, got {simulator!r}.")
    campaign = Campaign(inputs, levels=len(simulators), **campaign_options)
    funds, initial = Budget(budget, campaign._settings, campaign._ledger), sum(campaign._settings.initial)
    size = 1 if batch_size is None else whole_number("batch_size", batch_size)
    target = None if target_nrmse is None else positive_number("target_nrmse", target_nrmse)
    with progress_bar(funds.total, progress) as bar:
        while funds.affordable():
            if (spent := len(campaign.runs)) >= max(initial, 2) and not campaign._ledger.having("done"):
                raise CampaignError(f"All {spent} runs failed. The first said: {campaign.runs[0].error}")
            if (progress or target) and (estimate := campaign._running_error()) is not None:
                bar.set_postfix_str(f"LOO error {estimate:.2g}", refresh=False)
                if target and estimate <= target and campaign.validate().nrmse <= target:
                    break
            count = initial - spent if spent < initial else size
            for run in [campaign._ask(levels) for _ in range(count) if (levels := funds.affordable())]:
                try:
                    campaign.tell(run, campaign._space.call(simulators[run.level], run.x))
                except Exception as error:
                    campaign.tell(run, None, error)
                bar.update(campaign._settings.cost(run.level))
        if progress and len(campaign._ledger.having("done")) > 1:
            bar.set_postfix_str(f"LOO error {campaign.validate().nrmse:.2g}")
    return campaign
