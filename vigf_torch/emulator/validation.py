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

    def validation(self) -> Validation:
        if not (spread := float(np.ptp(self.values))):
            return Validation(nrmse=0.0, q2=1.0, coverage=1.0)
        deviation = root_mean_square(
            self.values - np.average(self.values, weights=self.weights), self.weights
        )
        inside = (self.low <= self.values) & (self.values <= self.high)
        return Validation(
            self.rmse / spread,
            1 - float(np.square(self.rmse / deviation)),
            float(np.average(inside, weights=self.weights)),
        )


def root_mean_square(values: np.ndarray, weights: np.ndarray | None = None) -> float:
    """It does not overflow, whatever the units."""
    largest = float(abs(values).max())
    return largest and largest * float(np.average((values / largest) ** 2, weights=weights)) ** 0.5
