"""Changes to single runs. Each is made while the ledger is being written."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.revision import check_scales
from vigf_torch.campaign.runs import Run, having, results_of
from vigf_torch.errors import InputError
from vigf_torch.outcomes import OTHER_SHAPE, Outcome, Outputs, describe, flaw_in, outcome_of
from vigf_torch.space import in_cube


def tell(ledger: Ledger, run: Run, value: Any, error: Any) -> None:
    outcome = _outcome_for(ledger, run, results_of(run), value, error)
    if results_of(run):
        ledger.check_shapes(run, outcome.rejected)
    ledger.close(run, outcome)


def correct(ledger: Ledger, run: Run, value: Any) -> None:
    """Amend a run with what its user gives."""
    outcome = _outcome_for(ledger, run, known_values(ledger, run), value)
    ledger.check_shapes(run, outcome.rejected)
    amend(ledger, run, outcome)


def known_values(ledger: Ledger, run: Run) -> Outputs:
    """What a correction need not repeat: the run's results or, if it failed, its sound values."""
    if results := results_of(run):
        return results
    expected = ledger.expected
    return {
        name: value
        for name, value in run.rejected.items()
        if name in expected.names and not flaw_in(name, value, expected)
    }


def readmit(ledger: Ledger) -> None:
    """Take back the values that were rejected for their shape, once no run in use has another."""
    waiting = [run for run in ledger.runs if run.rejected and (run.status == "done" or _is_misshapen(run))]
    counts = Counter((name, np.shape(value)) for run in waiting for name, value in run.rejected.items())
    commonest = {name: shape for (name, shape), _ in reversed(counts.most_common()) if name in ledger.names}
    for run in waiting:
        expected = ledger.expected._replace(shapes={**commonest, **ledger.expected.shapes})
        try:
            outcome = outcome_of(run.rejected | results_of(run), expected=expected)
        except InputError:
            continue
        if outcome.outputs.keys() - results_of(run).keys():
            ledger.close(run, outcome)
            ledger.warn_of(run, "The values that had been rejected fit now, and are in use.")


def cancel(ledger: Ledger, run: Run) -> None:
    _require(run, "cancelled", "pending", "cancelled")
    ledger.change(run, status="cancelled")


def amend(ledger: Ledger, run: Run, outcome: Outcome, action: str = "amend") -> None:
    """An excluded run stays excluded."""
    _require(run, "amended", "done", "failed", "excluded")
    if run.status == "excluded":
        ledger.record(run, outcome, action, outputs=outcome.outputs)
        if action == "amend":
            ledger.warn_of(run, "It is still excluded. To use its new result, include it.")
    else:
        status = "failed" if outcome.failed else "done"
        was_in_use = run.status == "done"
        ledger.record(run, outcome, action, status=status, outputs=outcome.outputs, error=outcome.error)
        if was_in_use:
            readmit(ledger)


def exclude(ledger: Ledger, run: Run, reason: Any) -> None:
    _require(run, "excluded", "done", "failed", "excluded")
    if run.status != "excluded" or reason is not None:
        ledger.change(run, "exclude", status="excluded", error=None if reason is None else describe(reason))
        readmit(ledger)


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
        readmit(ledger)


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


def _outcome_for(ledger: Ledger, run: Run, known: Outputs, value: Any, error: Any = None) -> Outcome:
    """A dict may leave out the outputs that are `known`."""
    if isinstance(value, Mapping) and value:
        value = known | dict(value)
    outcome = outcome_of(value, error, ledger.expected_of(run))
    return outcome if outcome.failed else outcome._replace(outputs=run.dropped | outcome.outputs)


def _is_misshapen(run: Run) -> bool:
    return run.status == "failed" and OTHER_SHAPE in str(run.error)


def _require(run: Run, action: str, *statuses: str) -> None:
    if run.status not in statuses:
        wanted = "finished" if "done" in statuses else statuses[0]
        raise InputError(f"Only a {wanted} run can be {action}, and run {run.id} is {run.status}.")
