"""From trials to the figures that are reported."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.protocol import geometric_mean
from benchmarks.trials import Trial


@dataclass(frozen=True)
class Summary:
    """Figures for one method over a set of tasks."""

    trials: Sequence[Trial]

    def nrmse(self, method: str, tasks: Sequence[str]) -> float:
        """The geometric mean over tasks of the median over seeds."""
        medians = [float(np.median([t.nrmse for t in self._select(method, [task])])) for task in tasks]
        return geometric_mean(medians)

    def seconds(self, method: str, tasks: Sequence[str]) -> float:
        """The time for one campaign on each task, averaged over seeds."""
        trials = self._select(method, tasks)
        return sum(t.seconds for t in trials) / len({t.seed for t in trials})

    def megabytes(self, method: str, tasks: Sequence[str]) -> float:
        """The largest peak memory of any campaign."""
        return max(t.peak_bytes for t in self._select(method, tasks)) / 1e6

    def runs(self, method: str, task: str) -> float:
        """The median number of runs of the costly simulator."""
        return float(np.median([t.runs for t in self._select(method, [task])]))

    def covers(self, method: str, tasks: Sequence[str]) -> bool:
        """Whether the method was run on all of these tasks."""
        return {t.task for t in self._select(method, tasks)} == set(tasks)

    def _select(self, method: str, tasks: Sequence[str]) -> list[Trial]:
        return [t for t in self.trials if t.method == method and t.task in tasks]
