"""Runs of a few functions, at any size, for the benchmarks of speed."""

import numpy as np


def smooth(X: np.ndarray) -> np.ndarray:
    """Every input matters, and the runs never learn it exactly."""
    return np.sin(3 * X + np.roll(X, 1, axis=-1)).sum(axis=-1)


def growing(X: np.ndarray) -> np.ndarray:
    """Positive over two decades, so that several scales compete."""
    return np.exp(3 * X[..., 0] * X[..., 1]) * (1 + X[..., 2:].sum(axis=-1))


def rough(X: np.ndarray) -> np.ndarray:
    """With a kink, and detail too fine to learn, as real outputs have. That makes for the largest blends."""
    return 1 + abs(X[..., 0] - X[..., 1]) + X.mean(axis=-1) ** 2 + np.sin(1e3 * X.sum(axis=-1)) / 30


FUNCTIONS = (smooth, growing, rough)


def points(n: int, dim: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).random((n, dim))


def outputs(X: np.ndarray, count: int) -> np.ndarray:
    """`n x count`: the functions in turn, each time of the inputs in another order."""
    return np.column_stack(
        [FUNCTIONS[k % 3](np.roll(X, k // 3, axis=1) ** (1 + k / 50)) for k in range(count)]
    )
