"""vigf-torch, called as a user calls it."""

from typing import Any

import vigf_torch as vt
from benchmarks.protocol import Predictor
from benchmarks.tasks import Task


def emulate(task: Task, seed: int, **options: Any) -> Predictor:
    campaign = vt.emulate(
        task.simulator, task.inputs, budget=task.budget, seed=seed, progress=False, **options
    )
    return lambda points: campaign.predict(task.from_unit(points)).mean
