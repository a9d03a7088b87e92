"""Results that lie exactly on a threshold, as counts and plateaus do. They are on neither side of it.

An emulator is never exact, so left to itself it would put about half of them on each side.
"""

import math
from functools import cached_property

import numpy as np

from vigf_torch.aims import Threshold
from vigf_torch.bounds import ROUNDING
from vigf_torch.data import Dataset
from vigf_torch.distributions import Distribution
from vigf_torch.outputs.scales import Scales

# A prediction this near a limit, as a share of the runs' usual distance from it, may lie on it.
TOLERANCE = 1e-5
# The steps to which people and programs round, largest first. One above 1 needs so many different results.
STEPS = sorted((size * 10.0**power for size in (1, 2, 2.5, 5) for power in range(-9, 7)), reverse=True)
LEAST_LEVELS = 8
# About so many of an array's values sift the steps, before all are tried.
SIFTING_VALUES = 100
# A step under this share of the results makes no difference, and neither does a miss by this share of a step.
FINEST = 1e-6
# An input with no more digits than this was chosen by hand, and any simulator may give it a round result.
ROUND_DIGITS = 6
LEAST_UNROUND_RUNS = 4
# No plausible simulator is further from a run than so many of a model's own standard deviations.
WIDEST_ERROR = 50
# So many runs on a limit show a plateau there. A model hovers about it by up to their LOO errors.
LEAST_RESTING = 2


class Ties:
    """Those that the runs show of one output, wherever the inputs of a `distribution` may lie."""

    def __init__(self, scales: Scales, data: Dataset, output: str, distribution: Distribution) -> None:
        self._scales, self._distribution = scales, distribution
        self._runs, self._output = data.of(output).top, output
        self._results = self._runs.table(output)

    @cached_property
    def step(self) -> float:
        return step_of(self._runs, self._output, self._distribution)

    def past(self, threshold: Threshold) -> Threshold:
        """That of a number, with its limits moved as by `moved`."""
        above = None if threshold.above is None else self.moved(threshold.above, 1)
        below = None if threshold.below is None else self.moved(threshold.below, -1)
        if above is not None and below is not None and above >= below:  # No result lies between them.
            below = math.nextafter(above, math.inf)
        return Threshold(threshold.output, above=above, below=below)

    def moved(self, limit: float, direction: int, place: int = 0) -> float:
        """The limit, moved up or down just past all that the models may make of a tie."""
        if not math.isfinite(limit):
            return limit
        if self.step:
            return direction * self.step * (math.floor(direction * limit / self.step + FINEST) + 0.5)
        values = self._results[:, place]
        is_tied, is_discrete = is_on(limit, values), not self._distribution.is_continuous.any()
        if not (is_tied.any() or is_discrete):
            return limit
        distances = abs(values[~is_tied] - limit)
        slack = TOLERANCE * (np.median(distances) if len(distances) else abs(limit) or 1)
        if is_tied.any() and is_discrete and not self._is_noisy:
            mean, std = self._scales.moments(self._runs.X[is_tied], 1.0, places=np.array([place]))
            reach = (abs(mean - limit) + WIDEST_ERROR * std).max()
            slack += min(reach, distances.min(initial=np.inf) / 2)
        return limit + direction * (slack + self.hover(limit, place))

    def hover(self, limit: float, place: int = 0) -> float:
        """How far from a limit the models may put a plateau on it. It is 0 if they go on past it."""
        lead = self._scales.lead
        if self.step or not math.isfinite(limit) or not self._distribution.is_continuous.any():
            return 0.0
        resting = np.count_nonzero(is_on(limit, self._results[:, place]))
        is_fitted_there = is_on(limit, lead.values[:, place])
        if resting < LEAST_RESTING or 2 * is_fitted_there.sum() <= resting:
            return 0.0
        hover = abs(self._loo_errors[is_fitted_there, place]).max()
        if self._is_noisy:
            stds = lead.belief(lead.runs.X[is_fitted_there], True, np.array([place])).spread()
            hover += 2 * np.median(stds)
        return float(hover)

    def caveat(self, limit: float) -> str:
        return (
            f"{self._output} rests on {limit:g} in several runs, and the emulator cannot tell that from a "
            "result just beside it. The interval allows for both. Move the limit off that value, or have the "
            "simulator return the quantity from before it is cut off."
        )

    @property
    def _is_noisy(self) -> bool:
        return bool(self._scales.lead.mixture.training.stochastic)

    @cached_property
    def _loo_errors(self) -> np.ndarray:
        return self._scales.lead.loo_errors()


def step_of(runs: Dataset, output: str, distribution: Distribution) -> float:
    """That to which the simulator's results are rounded, such as 1 for counts, or else 0."""
    values = runs.table(output)
    size = abs(values).max()
    steps = np.array([step for step in STEPS if FINEST * size < step <= size])
    for value in values.flat[:: 1 + values.size // SIFTING_VALUES]:
        steps = steps[_is_multiple(value, steps)]
        if not len(steps):
            return 0.0
    levels = np.unique(values)
    steps = steps if len(levels) >= LEAST_LEVELS else steps[steps <= 1]
    step = next((step for step in steps if _is_multiple(levels, step).all()), 0.0)
    if len(levels) < 2 or not step:
        return 0.0
    inputs = runs.X[:, distribution.is_continuous]
    unround_runs = sum(not all(map(_is_round, run)) for run in inputs.tolist())
    return float(step) if not inputs.size or unround_runs >= LEAST_UNROUND_RUNS else 0.0


def is_on(limit: float, values: np.ndarray) -> np.ndarray:
    distances = abs(values - limit)
    return distances <= ROUNDING * np.median(distances) + 4 * np.spacing(abs(limit))


def _is_multiple(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return abs(values / steps - np.round(values / steps)) < FINEST


def _is_round(number: float) -> bool:
    return math.isclose(float(f"{number:.{ROUND_DIGITS}g}"), number, rel_tol=1e-12)
