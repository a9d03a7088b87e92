"""How well an emulator predicts runs that it has not seen."""

from typing import NamedTuple

import numpy as np


class Validation(NamedTuple):
    """How well each run is predicted from the others.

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


def root_mean_square(values: np.ndarray, weights: np.ndarray | None = None) -> float:
    """It does not overflow, whatever the units."""
    largest = float(abs(values).max())
    return largest and largest * float(np.average((values / largest) ** 2, weights=weights)) ** 0.5
