"""How well an emulator predicts runs that it has not seen."""

from typing import NamedTuple

import numpy as np

from vigf_torch.data import Dataset
from vigf_torch.support.arrays import root_mean_square

# The factors by which the bands may be scaled.
WIDENINGS = np.geomspace(0.25, 50, 120)
COVERAGE = 0.95
# With so few runs, all folds may be lucky. They then have half of the say, and the bands are doubled.
FEW_RUNS = 15


class Validation(NamedTuple):
    """How well runs are predicted by an emulator that has not seen them.

    Attributes:
        nrmse: The root mean squared error, over the range of the outputs. For an array, that is the range at
            the place where it varies most.
        q2: The share of the outputs' variance that is explained.
        coverage: The share of runs inside their 95% interval.
    """

    nrmse: float
    q2: float
    coverage: float

    @classmethod
    def of(cls, rmse: float, values: np.ndarray, weights: np.ndarray | None, coverage: float) -> "Validation":
        """For an error that is set against the spread of these runs' values."""
        if not rmse:
            return cls(nrmse=0.0, q2=1.0, coverage=1.0)
        deviation = root_mean_square(values - np.average(values, axis=0, weights=weights), weights)
        with np.errstate(divide="ignore", over="ignore"):
            nrmse, share = np.divide(
                rmse, [range_of(values if weights is None else values[weights > 0]), deviation]
            )
            return cls(float(nrmse), float(1 - share**2), coverage)

    def in_words(self) -> str:
        return (
            f"NRMSE {self.nrmse:.2g}, Q² {self.q2:.4f}, {self.coverage:.0%} of runs inside their 95% interval"
        )

    @classmethod
    def worst(cls, several: "list[Validation]") -> "Validation":
        nrmse, q2, coverage = zip(*several, strict=True)
        return cls(max(nrmse), min(q2), min(coverage))


class HeldOut(NamedTuple):
    """Runs' outputs, the `mean` and 95% band that were predicted without them, and how much each counts.

    For an array, all but the `weights` have a second axis, for its places.
    """

    values: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    weights: np.ndarray

    @property
    def rmse(self) -> float:
        return root_mean_square(self.values - self.mean, self.weights)

    @property
    def range(self) -> float:
        """Of the values that count, so that runs outside the box cannot make an error look small."""
        return range_of(self.values[self.weights > 0])

    @property
    def coverage(self) -> float:
        is_covered = (self.low <= self.values) & (self.values <= self.high)
        return min(1.0, float(np.average(is_covered, axis=0, weights=self.weights).mean()))

    def validation(self, like: np.ndarray | None = None) -> Validation:
        """Errors are set against the spread of the values or, if they have none, of those they are `like`."""
        values, weights = (self.values, self.weights) if like is None or self.range else (like, None)
        return Validation.of(self.rmse, values, weights, self.coverage)


class Checked(NamedTuple):
    """What the folds predicted, the error that they foretell, and the factor that the bands need."""

    held_out: HeldOut
    rmse: float
    widening: float


def range_of(values: np.ndarray) -> float:
    """Of runs' values. For an array it is that of the place that varies most."""
    return float(np.ptp(values, axis=0).max())


def judged(
    held: HeldOut, widenings: np.ndarray, folds: np.ndarray, groups: np.ndarray
) -> tuple[HeldOut, float]:
    """The widening that the runs call for, given their bands for each of the `widenings` along a first axis.

    Each run then gets the band that the other folds call for, so that its coverage is a test.
    """
    misses = ((held.values < held.low) | (held.values > held.high)).sum(axis=0)
    needed = widenings[misses.clip(max=len(widenings) - 1)]
    chosen = np.empty(len(folds), int)
    for fold in np.unique(folds):
        others = folds != fold
        widening = _widening(needed[others], held.weights[others], groups[others])
        chosen[~others] = abs(widenings - widening).argmin()
    rows = np.arange(len(folds))
    tested = held._replace(low=held.low[chosen, rows], high=held.high[chosen, rows])
    return tested, _widening(needed, held.weights, groups)


def _widening(needed: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> float:
    """What 95% of the runs need. From few runs that is a poor guess, so it is drawn towards 1, and raised."""
    n = max(1, len(np.unique(groups[weights > 0])))
    weights, needed = weights.repeat(needed.shape[1]), needed.ravel()
    order = needed.argsort()
    found = needed[order][np.searchsorted(weights[order].cumsum(), COVERAGE * weights.sum())]
    return float(found ** _trust(n) * (1 + (FEW_RUNS / n) ** 2))


def error_of_new_points(rmse: float, runs: int, ease: float, std: float) -> float:
    """The folds' `rmse`, lowered by the model's own word for how much easier a new point is.

    A good design puts each run where the others leave the widest hole, so its folds overstate the error. That
    word is taken only as far as the runs have a say, and never below the typical `std` of the bands.
    """
    eased = rmse * max(ease, 1 - _trust(runs))
    return min(rmse, max(eased, std))


def _trust(runs: int) -> float:
    """How much say so many runs have, from 0 to 1."""
    return runs / (runs + FEW_RUNS)


def with_least_width(widening: float, runs: Dataset, rmse: float, std: np.ndarray) -> float:
    """The widening, raised until the `std` between the n runs is at least the folds' error over n².

    A kernel can bend itself to put a handful of runs on a line. The folds, with a run less, cannot show that.
    """
    if runs.fills_the_box or not std.any():
        return widening
    return max(widening, rmse / len(runs) ** 2 / root_mean_square(std))
