"""Samples a likelihood on the unit cube by sequential Monte Carlo, with emcee's moves."""

from collections.abc import Callable
from typing import NamedTuple

import emcee
import numpy as np
from scipy import optimize, special

# The likelihood's power rises until the weights are worth this share of the walkers.
KEPT = 0.65
# The steps after each rise and after the last, and the most rises.
STEPS, LAST_STEPS, MOST_RISES = 5, 25, 50
# The length of the steps is tuned towards this share of them being taken.
TAKEN = 0.25


class Population(NamedTuple):
    """Equally weighted walkers, their log likelihoods, its mean over the cube, and the power they reached."""

    walkers: np.ndarray
    logs: np.ndarray
    log_evidence: float
    power: float


def tempered(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    starts: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> Population:
    """From many uniform `starts`. The likelihood sets in by degrees, so each of its peaks keeps its share."""
    walkers, logs, evidence, power = starts, log_likelihood(starts), 0.0, 0.0
    length = 1.7 / starts.shape[1] ** 0.5
    for _ in range(MOST_RISES):
        rise = _rise(logs, KEPT * count, 1 - power)
        evidence += special.logsumexp(rise * logs, b=1 / len(logs))
        power = 1.0 if rise == 1 - power else power + rise
        chosen = (
            special.softmax(rise * logs).cumsum()[:-1].searchsorted((np.arange(count) + rng.random()) / count)
        )
        walkers, logs = walkers[chosen], logs[chosen]
        for _ in range(LAST_STEPS // STEPS if power == 1 else 1):
            walkers, logs, taken = _moved(log_likelihood, power, walkers, logs, length, rng)
            length = min(1.0, length * np.clip(taken / TAKEN, 0.4, 1.5))
        if power == 1:
            break
    return Population(walkers, logs, float(evidence), power)


def _rise(logs: np.ndarray, worth: float, most: float) -> float:
    def surplus(log_rise: float) -> float:
        return 1 / (special.softmax(np.exp(log_rise) * logs) ** 2).sum() - worth

    return most if surplus(np.log(most)) >= 0 else float(np.exp(optimize.brentq(surplus, -700, np.log(most))))


def _moved(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    power: float,
    walkers: np.ndarray,
    logs: np.ndarray,
    length: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Some steps of differential evolution, and the share that were taken. One in full can cross a valley."""

    def log_density(unit: np.ndarray) -> np.ndarray:
        found, inside = np.full(len(unit), -np.inf), ((unit > 0) & (unit < 1)).all(axis=1)
        found[inside] = power * log_likelihood(unit[inside]) if inside.any() else 0
        return found

    moves = [
        (emcee.moves.DEMove(gamma0=each), share)
        for each, share in ((length, 0.6), (length / 3, 0.3), (1, 0.1))
    ]
    sampler = emcee.EnsembleSampler(*walkers.shape, log_density, moves=moves, vectorize=True)
    start = emcee.State(
        walkers, power * logs, random_state=np.random.RandomState(rng.integers(2**32)).get_state()
    )
    end = sampler.run_mcmc(start, STEPS, skip_initial_state_check=True)
    return end.coords, end.log_prob / power, float(sampler.acceptance_fraction.mean())
