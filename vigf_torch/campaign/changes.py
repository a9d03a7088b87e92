"""Changes to single runs. Each is made while the ledger is being written."""

from collections.abc import Iterable, Mapping
from typing import Any

from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.revision import check_scales
from vigf_torch.campaign.runs import Run, having, results_of
from vigf_torch.errors import InputError, warn
from vigf_torch.outcomes import Outcome, Outputs, describe, outcome_of
from vigf_torch.space import in_cube


def outcome_for(ledger: Ledger, run: Run, value: Any, error: Any = None) -> Outcome:
    """A run that has a result may be given only some of its outputs."""
    if isinstance(value, Mapping) and value:
        value = results_of(run) | dict(value)
    outcome = outcome_of(value, error, ledger.expected_of(run))
    return outcome if outcome.failed else Outcome(run.dropped | outcome.outputs)


def cancel(ledger: Ledger, run: Run) -> None:
    _require(run, "cancelled", "pending", "cancelled")
    ledger.change(run, status="cancelled")


def amend(ledger: Ledger, run: Run, outcome: Outcome, action: str = "amend") -> None:
    """An excluded run stays excluded."""
    _require(run, "amended", "done", "failed", "excluded")
    if run.status == "excluded":
        ledger.change(run, action, outputs=outcome.outputs)
        if action == "amend":
            warn(f"Run {run.id} is still excluded. To use its new result, include it.")
    else:
        status = "failed" if outcome.failed else "done"
        ledger.change(run, action, status=status, outputs=outcome.outputs, error=outcome.error)


def exclude(ledger: Ledger, run: Run, reason: Any) -> None:
    _require(run, "excluded", "done", "failed", "excluded")
    if run.status != "excluded" or reason is not None:
        ledger.change(run, "exclude", status="excluded", error=None if reason is None else describe(reason))


def include(ledger: Ledger, run: Run) -> None:
    """A run that had failed gets its error back."""
    _require(run, "included", "excluded", "done", "failed")
    if run.status == "excluded":
        check_scales(ledger.space, [run])
        olds = (each.old for each in reversed(ledger.history) if each.run == run.id and "status" in each.old)
        error = (
            None
            if results_of(run)
            else next(olds).get("error", run.error) or "It was amended to have failed."
        )
        ledger.change(run, "include", status="done" if results_of(run) else "failed", error=error)


def retry(ledger: Ledger, runs: Iterable[Run] | None) -> list[Run]:
    """By default, all that failed inside the box. The next runner takes them up."""
    chosen = (
        [run for run in having(ledger.runs, "failed") if is_inside(ledger, run)] if runs is None else runs
    )
    for run in (chosen := list({run.id: run for run in chosen}.values())):
        _require(run, "retried", "failed")
        if not is_inside(ledger, run):
            raise InputError(f"Run {run.id} lies outside the bounds, so it cannot be retried.")
        ledger.change(run, "retry", status="pending", error=None, by_runner=True)
    return chosen


def superseded(ledger: Ledger) -> dict[int, list[Outputs]]:
    """For each run that was corrected, the results that it had before."""
    found: dict[int, list[Outputs]] = {}
    for change in ledger.history:
        if change.run is not None and change.action != "tell" and change.old.get("outputs"):
            found.setdefault(change.run, []).append(change.old["outputs"])
    return found


def is_inside(ledger: Ledger, run: Run) -> bool:
    return not ledger.space.refusal(run.inputs) and bool(in_cube(ledger.space.cube.to_unit(run.x)))


def _require(run: Run, action: str, *statuses: str) -> None:
    if run.status not in statuses:
        wanted = "finished" if "done" in statuses else statuses[0]
        raise InputError(f"Only a {wanted} run can be {action}, and run {run.id} is {run.status}.")
