"""vigf-torch with a cheap model beside the simulator, or without one for comparison."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.harness.protocol import Predictor
from benchmarks.methods import ours
from benchmarks.problems.tasks import Task

WAVES = 5


def emulate(task: Task, seed: int, *, cheap: str | None, budget_per_input: int, **options: Any) -> Predictor:
    """`cheap` is "coarse" for the task's own cheap model, "unrelated" for a useless one, or None."""
    task = replace(task, budget=budget_per_input * task.dim)
    if cheap is not None:
        lower = {"coarse": task.coarse, "unrelated": unrelated_model(task, seed)}[cheap]
        task = replace(task, simulator=[lower, task.simulator])
    return ours.emulate(task, seed, **options)


def unrelated_model(task: Task, seed: int) -> Callable[..., float]:
    """A sum of random plane waves, each of about one period across the box. Each seed draws its own."""
    rng = np.random.default_rng([seed, task.dim])
    frequencies, phases = rng.normal(0, task.dim**-0.5, (WAVES, task.dim)), rng.random(WAVES)
    low, high = task.from_unit(np.outer([0, 1], np.ones(task.dim)))

    def waves(x: np.ndarray | None = None, /, **named: float) -> float:
        point = np.array([named[name] for name in task.inputs]) if x is None else x
        return float(np.cos(2 * np.pi * (frequencies @ ((point - low) / (high - low)) + phases)).sum())

    return waves
