"""The probability that an output passes a threshold, at each of some points."""

import numpy as np
from scipy import special

from vigf_torch.aims import Threshold
from vigf_torch.bounds import UNBOUNDED
from vigf_torch.distributions import Distribution
from vigf_torch.outputs.output import Output
from vigf_torch.uses.ties import Ties

# A normal distribution has no probability that a float can hold beyond so many standard deviations.
FARTHEST = 40.0
BISECTIONS = 45


def exceedance(output: Output, threshold: Threshold, points: np.ndarray, noise: bool = False) -> np.ndarray:
    """It agrees with the output's bands at every level, however lopsided they are."""
    scales, widening = output.scales.within(UNBOUNDED), output.widening()
    beliefs = [part.belief(points, noise) for part in scales.parts]
    mean = scales.band(beliefs, 0.0, widening).mean

    def errors_to(value: float) -> np.ndarray:
        """How many standard deviations the band must have for an end of it to reach the value."""
        is_above, short, long = value > mean, np.zeros_like(mean), np.full_like(mean, FARTHEST)
        for _ in range(BISECTIONS if np.isfinite(value) else 0):
            middle = (short + long) / 2
            _, below, above = scales.band(beliefs, middle, widening)
            reaches = np.where(is_above, above, below) >= abs(value - mean)
            short, long = np.where(reaches, short, middle), np.where(reaches, middle, long)
        return np.where(is_above, long, -long)[:, 0]

    # What rests on a bound is on neither side of it, and stands for all that the model has beyond it.
    least, most = output.bounds
    if threshold.low >= most or threshold.high <= least:
        return np.zeros(len(points))
    moved = Ties(scales, output.data, output.name, Distribution(output.data.space)).past(threshold)
    low = moved.low if threshold.low >= least else -np.inf
    high = moved.high if threshold.high <= most else np.inf
    return normal_between(errors_to(low), errors_to(high))


def normal_between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The difference is taken in the nearer tail, where it keeps its digits."""
    return np.where(low > 0, special.ndtr(-low) - special.ndtr(-high), special.ndtr(high) - special.ndtr(low))
