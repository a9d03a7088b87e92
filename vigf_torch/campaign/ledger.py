"""A campaign's runs, and the rules by which their status may change."""

import numbers

import numpy as np

from vigf_torch.campaign.outcomes import Outcome
from vigf_torch.campaign.records import Run, Status
from vigf_torch.errors import InputError
from vigf_torch.space import Space


class Ledger:
    def __init__(self, space: Space, levels: int) -> None:
        self.space, self.levels = space, levels
        self.runs: list[Run] = []
        self.output_names: tuple[str, ...] = ()

    def having(self, *statuses: Status, level: int | None = None) -> list[Run]:
        return [run for run in self.runs if run.status in statuses and level in (None, run.level)]

    def points(self, runs: list[Run]) -> np.ndarray:
        return np.array([run.x for run in runs]).reshape(-1, self.space.dim)

    def find(self, run: Run | int) -> Run:
        number = run.id if isinstance(run, Run) else run
        if not isinstance(number, numbers.Integral) or not 0 <= number < len(self.runs):
            known = f"ids go from 0 to {len(self.runs) - 1}" if self.runs else "none has been asked for"
            raise InputError(f"There is no run {number!r}: {known}.")
        if isinstance(run, Run) and not np.array_equal(run.x, self.runs[number].x):
            raise InputError(f"Run {number} has other inputs here: this one belongs to another campaign.")
        return self.runs[number]

    def open(self, x: np.ndarray, level: int) -> Run:
        x = x.copy()
        x.flags.writeable = False
        self.runs.append(Run(len(self.runs), x, self.space.by_name(x), level))
        return self.runs[-1]

    def close(self, run: Run, outcome: Outcome) -> None:
        """Record a result. One that comes after a failure or a cancellation is too dear to refuse."""
        if run.status == "done" and outcome.outputs != run.outputs:
            raise InputError(
                f"Run {run.id} is already done, with {run.outputs}, "
                f"but got {outcome.error or outcome.outputs}. "
                "To record a second run at the same inputs, use add()."
            )
        if run.status == "failed" and outcome.failed:
            return
        run.status, run.outputs, run.error = "failed" if outcome.failed else "done", *outcome
        self.output_names = self.output_names or tuple(outcome.outputs)

    def cancel(self, run: Run) -> None:
        if run.status not in ("pending", "cancelled"):
            raise InputError(f"Only a pending run can be cancelled, and run {run.id} is {run.status}.")
        run.status = "cancelled"
