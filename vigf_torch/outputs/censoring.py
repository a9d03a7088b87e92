"""Where an output would have been, had it not come to rest on a bound. docs/method.md gives the method."""

import numpy as np
import torch
from scipy import special
from scipy.spatial import distance

from vigf_torch.bounds import Bounds
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.tensors import on_host

# Only so many runs move the model: those that it is least sure lie beyond their bound.
MOST_BINDING = 500
# A run that lies so many standard deviations beyond its bound has nothing more to say.
SETTLED = 3.0


@torch.no_grad()
def values_beyond(mixture: Mixture, points: np.ndarray, sides: np.ndarray, bounds: Bounds) -> np.ndarray:
    """The mean at some points, given that each lies beyond the bound on its side.

    The points are taken in one at a time, the most surprising first, and the belief stays a Gaussian.
    """
    X, scale = on_host(points).to(mixture.device), float(mixture.training.scale)
    limits = np.where(sides > 0, bounds.high, bounds.low)
    at = mixture.project(X)
    least_variance = float(mixture.noise_variance + mixture.floor)

    # How far beyond its bound each point lies, in the model's own units.
    depths = sides * (mixture.training.restore(at.mean).cpu().numpy() - limits) / scale
    stds = (at.variance.cpu().numpy().clip(0) + least_variance) ** 0.5
    binding = np.argsort(depths / stds, kind="stable")[:MOST_BINDING]
    covariance = mixture.covariance(at, mixture.project(X[binding.tolist()])).cpu().numpy()
    covariance = sides[:, None] * covariance * sides[binding]

    is_taken = np.zeros(len(binding), bool)
    for _ in range(2 * len(binding)):
        stds = (covariance[binding].diagonal().clip(0) + least_variance) ** 0.5
        scores = np.where(is_taken & (depths[binding] >= 0), np.inf, depths[binding] / stds)
        worst = int(scores.argmin())
        if scores[worst] > SETTLED:
            break
        rise, loss = _truncation(scores[worst])
        loadings = covariance[:, worst] / stds[worst]
        depths = depths + rise * loadings
        covariance = covariance - loss * np.outer(loadings, loadings[binding])
        is_taken[worst] = True
    return limits + sides * depths.clip(0) * scale


def guessed_beyond(places: np.ndarray, values: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The same for all runs, from too few free ones for a model. `values` has the bound of each that rests.

    The output is taken to reach its bound half-way to the nearest resting run, and to go on at that slope.
    """
    is_free = sides == 0
    apart = distance.cdist(places[is_free], places[~is_free]).clip(1e-12)
    heights = abs(values[is_free] - values[~is_free][apart.argmin(axis=1)])
    slope = np.median(heights / apart.min(axis=1))
    guessed = values.copy()
    guessed[~is_free] += sides[~is_free] * slope * apart.min(axis=0)
    return guessed


def _truncation(score: float) -> tuple[float, float]:
    """How far the mean of a standard normal rises, and its variance falls, given that it exceeds -score."""
    rise = (2 / np.pi) ** 0.5 / special.erfcx(-score / 2**0.5)
    return rise, float(np.clip(rise * (rise + score), 0, 1))
