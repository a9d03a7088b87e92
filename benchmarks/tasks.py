"""What is emulated: a simulator, its inputs and a budget of runs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vigf_torch.problems import PAPER, Problem

RUNS_PER_INPUT = 30
PAPER_TASKS = tuple(problem.name for problem in PAPER)
TASKS = (*PAPER_TASKS, "ignition")


@dataclass(frozen=True)
class Task:
    """The arguments of `emulate`, with a view from the unit cube for the peers and the test points.

    The scaling is written here, not taken from the package, so that a fault there shows as a large error.
    """

    simulator: Callable[..., Any]
    inputs: Mapping[str, tuple[Any, ...]] | Sequence[tuple[Any, ...]]
    budget: int

    @classmethod
    def from_problem(cls, problem: Problem) -> "Task":
        return cls(problem, problem.inputs, RUNS_PER_INPUT * problem.dim)

    @property
    def dim(self) -> int:
        return len(self.inputs)

    def from_unit(self, points: np.ndarray) -> np.ndarray:
        """Take `n x d` points of the unit cube to the simulator's units."""
        ranges = self.inputs.values() if isinstance(self.inputs, Mapping) else self.inputs
        columns = [
            low * (high / low) ** u if "log" in scale else low + (high - low) * u
            for u, (low, high, *scale) in zip(points.T, ranges, strict=True)
        ]
        return np.column_stack(columns)

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """Run the simulator once at each of `n x d` points of the unit cube."""
        X = self.from_unit(points)
        if isinstance(self.inputs, Mapping):
            return np.array([self.simulator(**dict(zip(self.inputs, x, strict=True))) for x in X])
        return np.array([self.simulator(x) for x in X])


def load_task(name: str) -> Task:
    """The task called `name`. Cantera is imported only for the one that needs it."""
    if name == "ignition":
        from examples.ignition import INPUTS, log_ignition_delay

        return Task(log_ignition_delay, INPUTS, RUNS_PER_INPUT * len(INPUTS))
    return Task.from_problem({problem.name: problem for problem in PAPER}[name])
