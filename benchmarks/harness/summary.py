"""From trials to the figures that are reported."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.harness.protocol import geometric_mean
from benchmarks.harness.trials import Trial


def median_of_known(values: Sequence[float]) -> float:
    """The median of those that are not NaN, or NaN if there are none."""
    known = [value for value in values if not np.isnan(value)]
    return float(np.median(known)) if known else np.nan


@dataclass(frozen=True)
class Summary:
    """Figures for one method over a set of tasks."""

    trials: Sequence[Trial]

    def nrmse(self, method: str, tasks: Sequence[str], floor: float = 0.0) -> float:
        """The geometric mean over tasks of the median over seeds, which counts as at least `floor`."""
        medians = [float(np.median([t.nrmse for t in self._select(method, [task])])) for task in tasks]
        return geometric_mean([max(median, floor) for median in medians])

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

    def coverage(self, method: str, task: str) -> float:
        """The median share of test points inside their 95% interval."""
        return float(np.median([t.coverage for t in self._select(method, [task])]))

    def over_stated(self, method: str, task: str) -> float:
        """The median of the true error over the stated one, or NaN if no trial states one."""
        trials = self._select(method, [task])
        return median_of_known([t.nrmse / t.stated if t.stated else np.inf for t in trials])

    def share_to_match(self, method: str, task: str, error: float) -> float:
        """The share of the budget from which on the median error is at most `error`, or infinity."""
        curves = np.median([[*t.curve, (1.0, t.nrmse)] for t in self._select(method, [task])], axis=0)
        if not (worse := np.flatnonzero(curves[:, 1] > error)).size:
            return float(curves[0, 0])
        if worse[-1] == len(curves) - 1:
            return np.inf
        shares, errors = np.log(curves[worse[-1] : worse[-1] + 2][::-1]).T
        return float(np.exp(np.interp(np.log(error), errors, shares)))

    def covers(self, method: str, tasks: Sequence[str]) -> bool:
        """Whether the method was run on all of these tasks."""
        return {t.task for t in self._select(method, tasks)} == set(tasks)

    def _select(self, method: str, tasks: Sequence[str]) -> list[Trial]:
        return [t for t in self.trials if t.method == method and t.task in tasks]
