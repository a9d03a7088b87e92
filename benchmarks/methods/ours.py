"""vigf-torch, called as a user calls it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import vigf_torch as vt
from benchmarks.harness.protocol import nrmse
from benchmarks.problems.tasks import Task

# The shares of the budget at which the error is also measured.
SHARES = (0.2, 0.3, 0.4, 0.5, 0.7)


@dataclass
class Emulator:
    campaign: vt.Campaign
    task: Task
    with_curve: bool

    def __call__(self, points: np.ndarray) -> np.ndarray:
        X = self.task.from_unit(points)  # The first release has no `emulator`.
        return self.campaign.emulator.mean(X) if hasattr(vt, "Emulator") else self.campaign.predict(X).mean

    def details(self, points: np.ndarray, truth: np.ndarray) -> dict[str, Any]:
        """The coverage of the 95% intervals, the stated error, and the errors had it stopped sooner."""
        X = self.task.from_unit(points)
        mean, std = self.campaign.predict(X)
        details: dict[str, Any] = {"coverage": float(np.mean(np.abs(mean - truth) <= 1.96 * std))}
        # An error in the output's units cannot be set against one that is scored on another scale.
        if hasattr(vt, "Emulator") and self.task.scored is np.asarray:
            details["stated"] = self._stated_rmse() / float(np.ptp(truth))
        if self.with_curve:
            details["curve"] = [
                (share, nrmse(self._stopped(share).emulator.mean(X), truth)) for share in SHARES
            ]
        return details

    def _stated_rmse(self) -> float:
        """In the output's units. `validate` gives it over the range of the top level's runs."""
        finished = [run for run in self.campaign.runs if run.status == "done"]
        top_level = max(run.level for run in finished)
        outputs = [run.outputs["y"] for run in finished if run.level == top_level]
        return float(self.campaign.emulator.validate().nrmse * np.ptp(outputs))

    def _stopped(self, share: float) -> vt.Campaign:
        runs, earlier = self.campaign.runs[: round(share * self.task.budget)], vt.Campaign(self.task.inputs)
        earlier.add([run.x for run in runs], [run.outputs.get("y", np.nan) for run in runs])
        return earlier


def emulate(task: Task, seed: int, with_curve: bool = False, **options: Any) -> Emulator:
    campaign = vt.emulate(
        task.simulator, task.inputs, budget=task.budget, seed=seed, progress=False, **options
    )
    return Emulator(campaign, task, with_curve)
