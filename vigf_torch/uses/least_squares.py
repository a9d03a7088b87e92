"""Least squares from many starts at once, so that one prediction serves them all."""

from collections.abc import Callable

import numpy as np

# So many of the best starts are each moved so many times, by Levenberg and Marquardt's method.
SEARCHES, STEPS = 48, 8
# Slopes are taken over this step in the unit cube.
STEP = 1e-4
FIRST_DAMPING, DAMPING_FACTOR = 1e-2, 5.0


def best_fits(residuals: Callable[[np.ndarray], np.ndarray], starts: np.ndarray) -> np.ndarray:
    """Points of the unit cube at which the sum of the squared `residuals` is least nearby, best first."""
    at_starts = residuals(starts)
    best = np.argsort((at_starts**2).sum(axis=1), kind="stable")[:SEARCHES]
    unit, misses = starts[best], at_starts[best]
    count, dim = unit.shape
    damping = np.full(count, FIRST_DAMPING)
    for _ in range(STEPS):
        steps = np.where(unit < 0.5, STEP, -STEP)
        nudged = unit[:, None] + steps[:, None] * np.eye(dim)
        slopes = (residuals(nudged.reshape(-1, dim)).reshape(count, dim, -1) - misses[:, None]) / steps[
            ..., None
        ]
        curvature = slopes @ slopes.transpose(0, 2, 1)
        ridge = damping * np.trace(curvature, axis1=1, axis2=2) / dim + 1e-100
        moves = np.linalg.solve(curvature + ridge[:, None, None] * np.eye(dim), slopes @ misses[..., None])
        trials = (unit - moves[..., 0]).clip(0, 1)
        at_trials = residuals(trials)
        is_better = (at_trials**2).sum(axis=1) < (misses**2).sum(axis=1)
        unit[is_better], misses[is_better] = trials[is_better], at_trials[is_better]
        damping = np.where(is_better, damping / DAMPING_FACTOR, damping * DAMPING_FACTOR)
    return unit[np.argsort((misses**2).sum(axis=1), kind="stable")]
