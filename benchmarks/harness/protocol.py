"""How an emulator is scored: the paper's protocol."""

from collections.abc import Callable

import numpy as np

from benchmarks.problems.tasks import Task
from vigf_torch.designs import latin_hypercube

INITIAL_RUNS_PER_INPUT = 3
# Far from the campaigns' seeds, so that no method draws the test points as its own candidates.
TEST_SEED = 987_654_321
# Nobody needs a smaller error, and below it the ratios would be those of rounding.
ERROR_FLOOR = 1e-4

Predictor = Callable[[np.ndarray], np.ndarray]
"""Maps `n x d` points of the unit cube to `n` predicted outputs."""


def starting_runs(task: Task, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A maximin Latin hypercube of 3d points of the unit cube, and its outputs."""
    X = latin_hypercube(INITIAL_RUNS_PER_INPUT * task.dim, task.dim, rng)
    return X, task.evaluate(X)


def held_out_runs(task: Task) -> tuple[np.ndarray, np.ndarray]:
    """The uniform test points of the unit cube that every method and seed shares, and their outputs."""
    X = np.random.default_rng(TEST_SEED).random((task.test_size, task.dim))
    return X, task.evaluate(X)


def nrmse(predicted: np.ndarray, truth: np.ndarray) -> float:
    """The root mean squared error, divided by the range of the truth."""
    if predicted.shape != truth.shape:
        raise ValueError(f"Expected predictions of shape {truth.shape}, got {predicted.shape}.")
    return float(np.sqrt(np.mean((predicted - truth) ** 2)) / np.ptp(truth))


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))
