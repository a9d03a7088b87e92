"""Samples a likelihood on the unit cube by sequential Monte Carlo, with moves of differential evolution."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

# The sharpness rises until the weights are worth this share of the walkers.
KEPT = 0.65
# The steps after each rise and after the last, and the most rises.
STEPS, LAST_STEPS, MOST_RISES = 5, 25, 50
# The length of the steps is tuned towards this share of them being taken.
TAKEN = 0.25
# So often a step has that length, a third of it, or the whole distance between two walkers, which can
# cross a valley.
STEP_CHANCES = (0.6, 0.3, 0.1)
# A step's own scatter, beside its length. It parts the copies of a walker that had all the weight.
JITTER, LEAST_JITTER = 1e-3, 1e-12
# A rise is chosen by about so many of the walkers, to this accuracy in its logarithm.
PILOTS, TOLERANCE = 250, 0.15

# Maps a sharpness to the log likelihoods of some points. They are all 0 at 0, and the true ones at 1.
Path = Callable[[float], np.ndarray]


class Population(NamedTuple):
    """Equally weighted walkers, their log likelihoods and its mean over the cube, at a `sharpness`."""

    walkers: np.ndarray
    logs: np.ndarray
    log_evidence: float
    sharpness: float


def tempered(
    path_at: Callable[[np.ndarray], Path], starts: Sequence[np.ndarray], count: int, rng: np.random.Generator
) -> list[Population]:
    """`count` walkers from each set of uniform `starts`.

    The likelihood sets in by degrees, so each of its peaks keeps its share. The populations never mix, but
    they keep in step, so that one prediction serves them all.
    """
    walkers, sizes = np.vstack(starts), list(map(len, starts))
    logs, evidences, sharpness = np.zeros(len(walkers)), np.zeros(len(starts)), 0.0
    length = 1.7 / walkers.shape[1] ** 0.5

    def log_likelihood(unit: np.ndarray) -> np.ndarray:
        return path_at(unit)(sharpness)

    for _ in range(MOST_RISES):
        pilots = slice(None, None, max(1, count * len(starts) // PILOTS))
        kept_share = KEPT * min(1, count / np.mean(sizes))
        sharpness = _risen(path_at(walkers[pilots]), logs[pilots], sharpness, kept_share)

        risen_logs, firsts = log_likelihood(walkers), np.cumsum([0, *sizes[:-1]])
        gains = np.split(risen_logs - logs, firsts[1:])
        evidences += [special.logsumexp(own, b=1 / len(own)) for own in gains]
        chosen = np.concatenate(
            [first + _resampled(own, count, rng) for first, own in zip(firsts, gains, strict=True)]
        )
        walkers, logs, sizes = walkers[chosen], risen_logs[chosen], [count] * len(starts)

        for _ in range(LAST_STEPS // STEPS if sharpness == 1 else 1):
            taken = [
                _step(log_likelihood, walkers, logs, _strides(walkers, count, length, rng), rng)
                for _ in range(STEPS)
            ]
            length = min(1.0, length * np.clip(np.mean(taken) / TAKEN, 0.4, 1.5))
        if sharpness == 1:
            break
    parts = zip(np.split(walkers, len(starts)), np.split(logs, len(starts)), evidences.tolist(), strict=True)
    return [Population(*part, sharpness) for part in parts]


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


def _resampled(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rows, each about as often as its weight says."""
    return special.softmax(log_weights).cumsum()[:-1].searchsorted((np.arange(count) + rng.random()) / count)


def _strides(walkers: np.ndarray, count: int, length: float, rng: np.random.Generator) -> np.ndarray:
    """For each walker, a share of the way between two others of its population, which has `count` of them."""
    rows = np.arange(len(walkers))
    start, end = rows - rows % count + (rows + rng.integers(1, count, (2, len(rows)))) % count
    strides = rng.choice([length, length / 3, 1], (len(rows), 1), p=STEP_CHANCES) * (
        walkers[end] - walkers[start]
    )
    return strides + (JITTER * abs(strides) + LEAST_JITTER) * rng.standard_normal(strides.shape)


def _step(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    walkers: np.ndarray,
    logs: np.ndarray,
    strides: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Move the walkers in place by Metropolis's rule, and give the share of them that moved."""
    trials, trial_logs = walkers + strides, np.full(len(walkers), -np.inf)
    is_inside = ((trials > 0) & (trials < 1)).all(axis=1)
    if is_inside.any():
        trial_logs[is_inside] = log_likelihood(trials[is_inside])
    is_taken = trial_logs - logs > -rng.standard_exponential(len(walkers))
    walkers[is_taken], logs[is_taken] = trials[is_taken], trial_logs[is_taken]
    return float(is_taken.mean())
