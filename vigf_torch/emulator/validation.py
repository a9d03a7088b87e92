"""How well an emulator predicts runs that it has not seen."""

from typing import NamedTuple

import numpy as np

# With fewer folds, each model lacks so many runs that it overstates the error.
FOLDS = 8
# The factors by which the bands may be scaled.
WIDENINGS = np.geomspace(0.5, 50, 120)
COVERAGE = 0.95


class Validation(NamedTuple):
    """How well runs are predicted by an emulator that has not seen them.

    Attributes:
        nrmse: The root mean squared error, over the range of the outputs.
        q2: The share of the outputs' variance that is explained.
        coverage: The share of runs inside their 95% interval.
    """

    nrmse: float
    q2: float
    coverage: float

    def in_words(self) -> str:
        return (
            f"NRMSE {self.nrmse:.2g}, Q² {self.q2:.4f}, {self.coverage:.0%} of runs inside their 95% interval"
        )

    @classmethod
    def worst(cls, several: "list[Validation]") -> "Validation":
        nrmse, q2, coverage = zip(*several, strict=True)
        return cls(max(nrmse), min(q2), min(coverage))


class HeldOut(NamedTuple):
    """Runs' outputs, the `mean` and 95% band that were predicted without them, and how much each counts."""

    values: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    weights: np.ndarray

    @property
    def rmse(self) -> float:
        return root_mean_square(self.values - self.mean, self.weights)

    def validation(self, like: np.ndarray | None = None) -> Validation:
        """Errors are set against the spread of the values or, if they have none, of those they are `like`."""
        if not self.rmse:
            return Validation(nrmse=0.0, q2=1.0, coverage=1.0)
        values, weights = (self.values, self.weights) if like is None or np.ptp(self.values) else (like, None)
        deviation = root_mean_square(values - np.average(values, weights=weights), weights)
        inside = np.average((self.low <= self.values) & (self.values <= self.high), weights=self.weights)
        with np.errstate(divide="ignore", over="ignore"):
            nrmse, share = np.divide(self.rmse, [np.ptp(values), deviation])
            return Validation(float(nrmse), float(1 - share**2), float(inside))


def folds_of(X: np.ndarray, values: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Each run's fold. A group goes together, and each fold has outputs of all sizes, in whatever order they came."""
    leaders, places = np.unique(np.arange(len(X)) if groups is None else groups, return_inverse=True)
    return np.lexsort([*X[leaders].T, values[leaders]]).argsort()[places] % FOLDS


def judged(held: HeldOut, widenings: np.ndarray, folds: np.ndarray) -> tuple[HeldOut, float]:
    """The widening that the runs call for, from their bands at each of the `widenings`, which have a row each.

    Each run is then given the band that the other folds call for, so that its coverage is a test.
    """
    needed = np.minimum(
        ((held.values < held.low) | (held.values > held.high)).sum(axis=0), len(widenings) - 1
    )
    rows = np.empty(len(folds), int)
    for fold in np.unique(folds):
        rows[folds == fold] = _enough(needed[folds != fold], held.weights[folds != fold])
    low, high = (side[rows, np.arange(len(rows))] for side in (held.low, held.high))
    return held._replace(low=low, high=high), float(widenings[_enough(needed, held.weights)])


def _enough(needed: np.ndarray, weights: np.ndarray) -> int:
    """The least that 95% of new runs should need. As in conformal prediction, a new run counts as the worst."""
    order = needed.argsort()
    held = weights[order].cumsum() / (weights.sum() + weights @ weights / weights.sum())
    return int(needed[order][min(int(np.searchsorted(held, COVERAGE)), len(held) - 1)])


def root_mean_square(values: np.ndarray, weights: np.ndarray | None = None) -> float:
    """It does not overflow, whatever the units."""
    largest = float(abs(values).max())
    return largest and largest * float(np.average((values / largest) ** 2, weights=weights)) ** 0.5
