"""Results that lie exactly on a threshold, as counts and plateaus do. They are on neither side of it.

An emulator is never exact, so left to itself it would put about half of them on each side.
"""

import math

import numpy as np

from vigf_torch.aims import Threshold, Thresholds, limits_of
from vigf_torch.bounds import ROUNDING, UNBOUNDED
from vigf_torch.data import Dataset
from vigf_torch.distributions import Distribution
from vigf_torch.options import Modelling
from vigf_torch.outputs.core import EmulatorCore
from vigf_torch.outputs.scales import Scales

# A prediction this near a limit, as a share of the runs' usual distance from it, may lie on it.
TOLERANCE = 1e-5
# An input with no more digits than this was chosen by hand, and any simulator may give it a whole result.
ROUND_DIGITS = 6
LEAST_UNROUND_RUNS = 4
# No plausible simulator is further from a run than so many of a model's own standard deviations.
WIDEST_ERROR = 50
# So many runs with one result show a plateau, if that is the limit, and if it is the safest of all results.
ON_THE_LIMIT, AT_THE_END = 2, 3


def gives_whole_numbers(runs: Dataset, output: str, distribution: Distribution) -> bool:
    """Whether the simulator's results are whole wherever these inputs may lie."""
    values = runs.table(output)
    if not np.ptp(values) or (values % 1).any() or abs(values).max() > 1 / ROUNDING:
        return False
    if not distribution.is_continuous.any():
        return True
    unround_runs = sum(not all(map(_is_round, run)) for run in runs.X[:, distribution.is_continuous].tolist())
    return unround_runs >= LEAST_UNROUND_RUNS


def past_ties(threshold: Threshold, scales: Scales, data: Dataset, distribution: Distribution) -> Threshold:
    """With its limits moved into the failing values, just past all that the models may make of a tie."""
    runs = data.of(threshold.output).top
    values = runs.values(threshold.output)

    def moved(limit: float | None, direction: int) -> float | None:
        if limit is None:
            return None
        if gives_whole_numbers(runs, threshold.output, distribution):
            return direction * (math.floor(direction * limit) + 0.5)
        is_tied, is_discrete = _is_on(limit, values), not distribution.is_continuous.any()
        if not (is_tied.any() or is_discrete):
            return limit
        distances = abs(values[~is_tied] - limit)
        slack = TOLERANCE * (np.median(distances) if len(distances) else abs(limit) or 1)
        if is_tied.any() and is_discrete and not scales.lead.mixture.training.stochastic:
            mean, std = scales.moments(runs.X[is_tied], 1.0)
            reach = (abs(mean - limit) + WIDEST_ERROR * std).max()
            slack += min(reach, distances.min(initial=np.inf) / 2)
        return limit + direction * slack

    above, below = moved(threshold.above, 1), moved(threshold.below, -1)
    if above is not None and below is not None and above >= below:  # No result lies between them.
        below = math.nextafter(above, math.inf)
    return Threshold(threshold.output, above=above, below=below)


def with_plateaus(
    modelling: Modelling, thresholds: Thresholds, data: Dataset, distribution: Distribution
) -> Modelling:
    """With a bound where an output comes to rest, at a limit or short of it. Or else the same object.

    Only the side of the limit matters, and past a bound a model goes on smoothly, and does not hover.
    """
    if modelling.noisy or modelling.transform == "log":
        return modelling
    bounds = dict(modelling.bounds)
    for threshold in thresholds:
        name, runs = threshold.output, data.of(threshold.output).top
        limit, *others = limits_of(thresholds, name)
        if others or not len(runs) or gives_whole_numbers(runs, name, distribution):
            continue
        own, is_below = bounds.get(name, UNBOUNDED), threshold.below is None
        level = _plateau(runs, name, limit, is_below)
        if level is not None and own.low < level < own.high:
            bounds[name] = own._replace(low=level) if is_below else own._replace(high=level)
    if bounds == modelling.bounds:
        return modelling
    return modelling.changed(output_bounds={name: own.record() for name, own in bounds.items()})


def past_plateaus(emulator: EmulatorCore, thresholds: Thresholds, distribution: Distribution) -> EmulatorCore:
    """The emulator or, if an output has such a plateau, one whose models go on past it."""
    modelling = with_plateaus(emulator.modelling, thresholds, emulator.data, distribution)
    return emulator if modelling is emulator.modelling else emulator.fitted_for(emulator.aim, modelling)


def _plateau(runs: Dataset, output: str, limit: float, is_below: bool) -> float | None:
    """Its level, if there is one on the safe side of the limit, which `is_below` it or else above."""
    values = runs.values(output)
    safest = float(values.clip(max=limit).min() if is_below else values.clip(min=limit).max())
    for level, least_runs in ((limit, ON_THE_LIMIT), (safest, AT_THE_END)):
        if len(np.unique(runs.X[_is_on(level, values)], axis=0)) >= least_runs:
            return level
    return None


def _is_on(limit: float, values: np.ndarray) -> np.ndarray:
    distances = abs(values - limit)
    return distances <= ROUNDING * np.median(distances) + 4 * np.spacing(abs(limit))


def _is_round(number: float) -> bool:
    return float(f"{number:.{ROUND_DIGITS}g}") == number
