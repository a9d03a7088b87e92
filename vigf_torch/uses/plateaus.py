"""Levels on which an output comes to rest, and which an answer may take for bounds that were not stated."""

import numpy as np

from vigf_torch.aims import Thresholds, limits_of, outputs_of
from vigf_torch.bounds import UNBOUNDED, Bounds
from vigf_torch.data import Dataset
from vigf_torch.distributions import Distribution
from vigf_torch.options import Modelling
from vigf_torch.outputs.core import EmulatorCore
from vigf_torch.uses.ties import LEAST_RESTING, is_on, step_of

# So many runs that share the lowest or the highest result show a plateau there.
AT_THE_END = 3
# It is taken to end the results only if it has this share of the runs, at so many values of one input. A
# symmetric simulator gives one result a few times too.
SATURATED_SHARE, SATURATED_VALUES = 0.15, 4


def with_plateaus(
    modelling: Modelling, thresholds: Thresholds, data: Dataset, distribution: Distribution
) -> Modelling:
    """With a bound wherever an output rests at its outermost limit, or beyond. Or else the same object.

    Only the side of a limit matters, and past a bound a model goes on smoothly, and does not hover.
    """
    if modelling.noisy:
        return modelling
    bounds = dict(modelling.bounds)
    for name in outputs_of(thresholds):
        runs, stated = data.of(name).top, bounds.get(name, UNBOUNDED)
        if not len(runs) or step_of(runs, name, distribution):
            continue
        own, limits = [each for each in thresholds if each.output == name], limits_of(thresholds, name)
        values = runs.values(name)
        low = _plateau(runs.X, values, limits[0], any(each.below == limits[0] for each in own))
        high = -_plateau(runs.X, -values, -limits[-1], any(each.above == limits[-1] for each in own))
        found = Bounds(max(low, stated.low), min(high, stated.high))
        if found != stated and found.low < found.high:
            bounds[name] = found
    if bounds == modelling.bounds:
        return modelling
    # A model that goes on past a plateau may go where no logarithm can.
    transform = modelling.transform and "auto"
    return modelling.changed(
        output_bounds={name: own.record() for name, own in bounds.items()}, transform=transform
    )


def past_plateaus(emulator: EmulatorCore, thresholds: Thresholds, distribution: Distribution) -> EmulatorCore:
    """The emulator or, if an output has such a plateau, one whose models go on past it."""
    modelling = with_plateaus(emulator.modelling, thresholds, emulator.data, distribution)
    return emulator if modelling is emulator.modelling else emulator.fitted_for(emulator.aim, modelling)


def saturation_of(runs: Dataset, output: str, stated: Bounds) -> Bounds:
    """The `stated` bounds, narrowed to the lowest or the highest result if many runs rest on that."""
    values, ends = runs.table(output), []
    for extreme, bound in zip((values.min(), values.max()), stated, strict=True):
        resting = runs.X[(values == extreme).any(axis=1)]
        varied = max(len(np.unique(column)) for column in resting.T)
        is_saturated = varied >= SATURATED_VALUES and len(resting) >= SATURATED_SHARE * len(runs)
        ends.append(float(stated.clip(extreme)) if is_saturated and np.ptp(values) else bound)
    return Bounds(*ends)


def _plateau(X: np.ndarray, values: np.ndarray, limit: float, fails_below: bool) -> float:
    """The level of one at the `limit` or else at the lowest value, below which nothing need be told apart."""
    for level, least_runs in ((limit, LEAST_RESTING), (min(values.min(), limit), AT_THE_END)):
        if len(np.unique(X[is_on(level, values)], axis=0)) >= least_runs and not (
            fails_below and level == limit
        ):
            return float(level)
    return -np.inf
