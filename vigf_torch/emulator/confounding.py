"""Finds the inputs whose effects the runs cannot tell apart. Runs are `n x d`, in the unit cube."""

import numpy as np
from scipy import stats

# Values this close, for the width of the box, are one setting of an input.
SAME = 1e-3
# An input follows others if they explain this share of its variance, which by chance they seldom would.
FOLLOWS, BY_CHANCE = 0.95, 1e-3


def constant(runs: np.ndarray) -> list[int]:
    return np.flatnonzero(np.ptp(runs, axis=0) <= SAME).tolist()


def linked(runs: np.ndarray, columns: list[int]) -> list[list[int]]:
    """Groups whose last input follows from the others: in its rank from one, or as a sum of several."""
    groups, free = [], columns[:1]
    ranks = stats.rankdata(runs, axis=0)
    for column in columns[1:]:
        closest = free[abs(np.corrcoef(ranks[:, [column, *free]].T)[0, 1:]).argmax()]
        if _follows(ranks, column, [closest], len(columns) ** 2):
            groups.append([closest, column])
        elif _follows(runs, column, needed := free, len(columns)):
            for each in free:
                fewer = [other for other in needed if other != each]
                needed = fewer if _follows(runs, column, fewer, len(columns)) else needed
            groups.append([*needed, column])
        else:
            free = [*free, column]
    return groups


def never_together(runs: np.ndarray, columns: list[int]) -> list[tuple[int, int]]:
    """The pairs of inputs that no run moves both from their usual values, as when one is varied at a time."""
    moved = np.array([_is_moved(runs[:, column]) for column in columns], dtype=float).reshape(-1, len(runs))
    pairs = np.argwhere(np.triu(moved @ moved.T == 0, k=1))
    return [(columns[first], columns[second]) for first, second in pairs]


def _is_moved(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values)
    usual = ordered[(ordered.searchsorted(ordered + SAME) - np.arange(len(values))).argmax()]
    return abs(values - usual) > SAME


def _follows(runs: np.ndarray, column: int, others: list[int], trials: int) -> bool:
    if not others or (spare := len(runs) - len(others) - 1) < 1:
        return False
    centred = runs - runs.mean(axis=0)
    own, terms = centred[:, column], centred[:, others]
    left = np.square(own - terms @ np.linalg.lstsq(terms, own, rcond=None)[0]).sum() / (own @ own)
    adjusted = 1 - left * (len(runs) - 1) / spare
    return bool(adjusted > FOLLOWS and trials * stats.beta.cdf(left, spare / 2, len(others) / 2) < BY_CHANCE)
