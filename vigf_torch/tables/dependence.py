"""How far a column of a table of runs follows from other columns, as a result does from the inputs."""

import numpy as np

# Few runs may fit by chance. Below the first count nothing is judged, and below the second it takes more.
MIN_RUNS, AMPLE_RUNS, MAX_RUNS_USED = 6, 16, 100
# Runs that are nearer than this in every column, as shares of its range, count as one. Otherwise any column
# would follow from the others in a table of repeats.
MIN_DISTANCE = 0.04
LENGTH_SCALES = (0.25, 0.5, 1, 2, 4)
NUGGETS = (1e-7, 1e-4, 1e-2)
# Shares that were rounded add up to their total within this part of a column's range.
SUM_TOLERANCE = 0.02


def unexplained_share(column: np.ndarray, others: np.ndarray) -> float:
    """1 − Q² of kriging the column from the `n x d` others, with a penalty for few runs."""
    table = np.column_stack([others, column])
    table = (table - table.min(axis=0)) / np.ptp(table, axis=0)
    table = table[_distinct_rows(table)]
    if len(table) < MIN_RUNS:
        return 1.0
    X, y = table[:, :-1], table[:, -1] - table[:, -1].mean()
    weightings = (np.ones(X.shape[1]), _relevance(X, y))
    error = min(_least_error(X * weights / np.linalg.norm(weights), y) for weights in weightings)
    penalty = max(1, AMPLE_RUNS / len(table)) ** 3
    return penalty * error / y.var()


def completes_a_sum(column: np.ndarray, others: np.ndarray) -> bool:
    """Whether it and some of the others have the same total in every run, as the shares of a mixture do."""
    slopes = np.linalg.lstsq(others - others.mean(axis=0), column - column.mean(), rcond=None)[0]
    total = column + others[:, slopes.round() == -1].sum(axis=1)
    return bool(total.std() < SUM_TOLERANCE * np.ptp(column))


def _distinct_rows(table: np.ndarray) -> list[int]:
    """Each is the furthest from those before it."""
    rows: list[int] = []
    distances = np.full(len(table), np.inf)
    while len(rows) < MAX_RUNS_USED and distances.max() > MIN_DISTANCE:
        rows.append(int(distances.argmax()))
        distances = np.minimum(distances, abs(table - table[rows[-1]]).max(axis=1))
    return rows


def _relevance(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each column of `X`, the size of its effect in an additive quadratic fit."""
    centred = X - X.mean(axis=0)
    squares = centred**2 - centred.var(axis=0)
    slopes, curvatures = np.split(np.linalg.lstsq(np.hstack([centred, squares]), y, rcond=None)[0], 2)
    return (slopes * centred + curvatures * squares).std(axis=0) + 1e-3 * y.std()


def _least_error(X: np.ndarray, y: np.ndarray) -> float:
    """The mean square of the leave-one-out errors (K⁻¹y)ᵢ / K⁻¹ᵢᵢ, for a Gaussian kernel."""
    squared_distances = np.square(X[:, None] - X).sum(axis=-1)
    errors = []
    for length_scale in LENGTH_SCALES:
        eigenvalues, eigenvectors = np.linalg.eigh(1 + np.exp(-squared_distances / length_scale**2))
        for nugget in NUGGETS:
            scaled = eigenvectors / (eigenvalues + nugget)
            residuals = scaled @ (eigenvectors.T @ y) / (scaled * eigenvectors).sum(axis=1)
            errors.append(np.mean(residuals**2))
    return float(min(errors))
