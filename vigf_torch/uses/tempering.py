"""Samples a likelihood on the unit cube by sequential Monte Carlo, with emcee's moves."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import emcee
import numpy as np
from scipy import optimize, special

# The sharpness rises until the weights are worth this share of the walkers.
KEPT = 0.65
# The steps after each rise and after the last, and the most rises.
STEPS, LAST_STEPS, MOST_RISES = 5, 25, 50
# The length of the steps is tuned towards this share of them being taken.
TAKEN = 0.25
# A rise is chosen by about so many of the walkers, to this accuracy in its logarithm.
PILOTS, TOLERANCE = 250, 0.15

# Maps a sharpness to the log likelihoods of some points. They are all 0 at 0, and the true ones at 1.
Path = Callable[[float], np.ndarray]


class Population(NamedTuple):
    """Equally weighted walkers, their log likelihoods and its mean over the cube, at the `sharpness` reached."""

    walkers: np.ndarray
    logs: np.ndarray
    log_evidence: float
    sharpness: float


def tempered(
    path_at: Callable[[np.ndarray], Path], starts: np.ndarray, count: int, rng: np.random.Generator
) -> Population:
    """From many uniform `starts`. The likelihood sets in by degrees, so each of its peaks keeps its share."""
    walkers, logs, evidence, sharpness = starts, np.zeros(len(starts)), 0.0, 0.0
    length = 1.7 / starts.shape[1] ** 0.5

    def log_likelihood(unit: np.ndarray) -> np.ndarray:
        return path_at(unit)(sharpness)

    for _ in range(MOST_RISES):
        pilots = slice(None, None, max(1, count // PILOTS))
        kept_share = KEPT * min(1, count / len(walkers))
        sharpness = _risen(path_at(walkers[pilots]), logs[pilots], sharpness, kept_share)
        risen_logs = log_likelihood(walkers)
        gains = risen_logs - logs
        evidence += special.logsumexp(gains, b=1 / len(gains))
        chosen = special.softmax(gains).cumsum()[:-1].searchsorted((np.arange(count) + rng.random()) / count)
        walkers, logs = walkers[chosen], risen_logs[chosen]
        for _ in range(LAST_STEPS // STEPS if sharpness == 1 else 1):
            walkers, logs, taken = _moved(log_likelihood, walkers, logs, length, rng)
            length = min(1.0, length * np.clip(taken / TAKEN, 0.4, 1.5))
        if sharpness == 1:
            break
    return Population(walkers, logs, float(evidence), sharpness)


def _risen(path: Path, logs: np.ndarray, sharpness: float, kept_share: float) -> float:
    """The sharpness at which the weights are worth that share of the walkers."""

    @cache
    def surplus(log_sharpness: float) -> float:
        weights = special.softmax(path(float(np.exp(log_sharpness))) - logs)
        return -np.log(kept_share * len(logs) * (weights**2).sum())

    low = high = float(np.log(sharpness or 1.0))
    step = 1.0
    while not sharpness and surplus(low) < 0:
        high, low, step = low, low - 4 * step, 2 * step
    while high < 0 and (high == low or surplus(high) > 0):
        low, high, step = high, min(0.0, high + step), 2 * step
    if surplus(high) >= 0:
        return 1.0
    found = optimize.brentq(surplus, low, high, xtol=TOLERANCE)
    return float(np.clip(np.exp(found), sharpness * (1 + TOLERANCE), 1.0))


def _moved(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    walkers: np.ndarray,
    logs: np.ndarray,
    length: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Some steps of differential evolution, and the share that were taken. One in full can cross a valley."""

    def log_density(unit: np.ndarray) -> np.ndarray:
        found, inside = np.full(len(unit), -np.inf), ((unit > 0) & (unit < 1)).all(axis=1)
        found[inside] = log_likelihood(unit[inside]) if inside.any() else 0
        return found

    moves = [
        (emcee.moves.DEMove(gamma0=each), share)
        for each, share in ((length, 0.6), (length / 3, 0.3), (1, 0.1))
    ]
    sampler = emcee.EnsembleSampler(*walkers.shape, log_density, moves=moves, vectorize=True)
    start = emcee.State(walkers, logs, random_state=np.random.RandomState(rng.integers(2**32)).get_state())
    end = sampler.run_mcmc(start, STEPS, skip_initial_state_check=True)
    return end.coords, end.log_prob, float(sampler.acceptance_fraction.mean())
