"""Finds the inputs whose effects the runs cannot tell apart. Runs are `n x d`, in the unit cube."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

# Values this close, for the width of the box, are one setting of an input.
SAME = 1e-3
# An input follows others if they explain this share of its variance, which by chance they seldom would.
FOLLOWS, BY_CHANCE = 0.95, 1e-3
# The curve on which two inputs may lie is a polynomial of at most this degree.
DEGREE = 5
# An interaction shows in the product of two inputs' moves. Below this share of its largest, it is lost.
JOINT = 0.05


def constant(runs: np.ndarray) -> list[int]:
    return np.flatnonzero(np.ptp(runs, axis=0) <= SAME).tolist()


def linked(runs: np.ndarray, columns: list[int], categories: Sequence[int] = ()) -> list[list[int]]:
    """Groups whose last input follows from the others: from a category, on a curve, or as a sum."""
    groups: list[list[int]] = []
    marks = {each: 1.0 * (runs[:, [each]] == np.unique(runs[:, each])) for each in categories}
    for leader in (each for each in columns if each in categories):
        for other in columns:
            is_free = other != leader and not {leader, other} & {group[-1] for group in groups}
            if (
                is_free
                and _follows(
                    marks.get(other, runs[:, [other]]), marks[leader][:, 1:], len(columns) ** 2
                ).all()
            ):
                groups.append([leader, other])
    ordered = [each for each in columns if each not in (*categories, *(group[-1] for group in groups))]
    return groups + _linked_numbers(runs, ordered)


def _linked_numbers(runs: np.ndarray, columns: list[int]) -> list[list[int]]:
    groups, free = [], columns[:1]
    ranks = stats.rankdata(runs, axis=0) / len(runs) - 0.5
    powers = ranks[..., None] ** np.arange(1, 1 + min(DEGREE, max(1, len(runs) // 5)))
    on_curve = {
        (own, other)
        for other in columns
        for values in (ranks, runs)
        for own in np.compress(_follows(values[:, columns], powers[:, other], 2 * len(columns) ** 2), columns)
    }
    for column in columns[1:]:
        if partner := [each for each in free if {(column, each), (each, column)} & on_curve][:1]:
            groups.append([*partner, column])
        elif _follows(runs[:, [column]], runs[:, needed := free], len(columns)):
            for each in free:
                fewer = [other for other in needed if other != each]
                needed = fewer if _follows(runs[:, [column]], runs[:, fewer], len(columns)) else needed
            groups.append([*needed, column])
        else:
            free = [*free, column]
    return groups


def never_together(
    runs: np.ndarray, columns: list[int], categories: Sequence[int] = ()
) -> list[tuple[int, int]]:
    """The pairs of inputs that no run moves both far from their usual values, as if one at a time."""
    moves = np.array([_moves(runs[:, column]) for column in columns]).reshape(-1, len(runs))
    moves = np.where(np.isin(columns, categories)[:, None], moves > 0, moves)
    joint = np.array([(own * moves).max(axis=1) for own in moves]).reshape(len(moves), len(moves))
    return [(columns[first], columns[second]) for first, second in np.argwhere(np.triu(joint < JOINT, k=1))]


def _moves(values: np.ndarray) -> np.ndarray:
    """From the commonest value, as shares of the largest."""
    ordered = np.sort(values)
    moves = abs(values - ordered[(ordered.searchsorted(ordered + SAME) - np.arange(len(values))).argmax()])
    return moves / (moves.max() or 1)


def _follows(values: np.ndarray, terms: np.ndarray, trials: int) -> np.ndarray:
    """For each column of `values`, whether a sum of the `terms` explains it."""
    if not terms.size or (spare := len(terms) - terms.shape[1] - 1) < 1:
        return np.zeros(values.shape[1], bool)
    values, terms = values - values.mean(axis=0), terms - terms.mean(axis=0)
    residuals = values - terms @ np.linalg.lstsq(terms, values, rcond=None)[0]
    left = np.square(residuals).sum(axis=0) / np.square(values).sum(axis=0).clip(1e-300)
    by_chance = trials * stats.beta.cdf(left, spare / 2, terms.shape[1] / 2)
    return (1 - left * (len(terms) - 1) / spare > FOLLOWS) & (by_chance < BY_CHANCE)
