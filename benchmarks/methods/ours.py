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
        """The coverage of the 95% intervals, and the errors had the campaign stopped sooner."""
        X = self.task.from_unit(points)
        mean, std = self.campaign.predict(X)
        curve = [
            (share, nrmse(self._stopped(share).emulator.mean(X), truth)) for share in SHARES * self.with_curve
        ]
        return {"coverage": float(np.mean(np.abs(mean - truth) <= 1.96 * std)), "curve": curve}

    def _stopped(self, share: float) -> vt.Campaign:
        runs, earlier = self.campaign.runs[: round(share * self.task.budget)], vt.Campaign(self.task.inputs)
        earlier.add([run.x for run in runs], [run.outputs.get("y", np.nan) for run in runs])
        return earlier


def emulate(task: Task, seed: int, with_curve: bool = False, **options: Any) -> Emulator:
    campaign = vt.emulate(
        task.simulator, task.inputs, budget=task.budget, seed=seed, progress=False, **options
    )
    return Emulator(campaign, task, with_curve)
