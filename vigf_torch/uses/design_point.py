"""The likeliest failure: the nearest to the centre of the inputs' distribution, in normal scores."""

import numpy as np
from scipy import optimize, stats

from vigf_torch.aims import Threshold
from vigf_torch.distributions import Distribution
from vigf_torch.uses.limit_state import System

# Slopes are taken over this step in a score. A moved point ends this share further out, so that it fails.
STEP, BEYOND = 1e-4, 1e-5
COUNTED_POINTS = 4096


def design_point(system: System, failing: np.ndarray) -> np.ndarray:
    """Its scores, from those of some `failing` points."""
    remoteness = _remoteness(system, failing)
    found = [failing[remoteness.argmin()]]
    for threshold in system.thresholds:
        if (is_own := system.margin(threshold, failing) < 0).any():
            found += _moved_in(system, threshold, failing[is_own][remoteness[is_own].argmin()])
    return found[_remoteness(system, np.array(found)).argmin()]


def _moved_in(system: System, threshold: Threshold, start: np.ndarray) -> list[np.ndarray]:
    """The point with its smooth inputs as near to the centre as will still fail, if that can be found."""
    distribution = system.distribution
    is_discrete = distribution.space.cube.is_discrete
    smooth = [
        axis
        for axis, column in enumerate(distribution.axes)
        if column not in distribution.table and not is_discrete[column]
    ]
    if not (free := [*smooth, *system.luck_axes.values()]):
        return []

    def placed(moves: np.ndarray) -> np.ndarray:
        scores = np.tile(start, (len(moves), 1))
        scores[:, free] = moves
        return scores

    def margins(moves: np.ndarray) -> np.ndarray:
        return threshold.margin(system.values(threshold.output, placed(moves)))

    def slopes(move: np.ndarray) -> np.ndarray:
        steps = STEP * np.eye(len(free))
        return (margins(move + steps) - margins(move - steps)) / (2 * STEP)

    size = np.linalg.norm(slopes(start[free])) or 1.0
    failing = {
        "type": "ineq",
        "fun": lambda move: -margins(move[None]) / size,
        "jac": lambda move: -slopes(move) / size,
    }
    result = optimize.minimize(
        lambda move: (move @ move / 2, move), start[free], jac=True, method="SLSQP", constraints=[failing]
    )
    scores = placed(result.x[None] * (1 + BEYOND))
    return list(scores[system.margin(threshold, scores) < 0])


def _remoteness(system: System, scores: np.ndarray) -> np.ndarray:
    """The squared distance from the centre. A category's values have no order, so their rarity stands in."""
    distribution, points = system.distribution, system.points(scores)
    categories = distribution.space.cube.categories
    ordered = [
        axis
        for axis, column in enumerate(distribution.axes)
        if column not in (*categories, *distribution.table)
    ]
    remoteness = (scores[:, [*ordered, *system.luck_axes.values()]] ** 2).sum(axis=1)
    for column in categories:
        usual = distribution.even_points(COUNTED_POINTS)[:, column].astype(int)
        counts = np.bincount(usual, minlength=len(distribution.space.inputs[column].choices))
        remoteness -= 2 * np.log(counts[points[:, column].astype(int)] + 0.5)
    return remoteness + _among_the_samples(distribution, points)


def _among_the_samples(distribution: Distribution, points: np.ndarray) -> np.ndarray | float:
    """The squared Mahalanobis distance in the normal scores of the ranks, for inputs given as samples."""
    columns = [each for each in distribution.table if each not in distribution.space.cube.categories]
    if not columns:
        return 0.0

    def scores(values: np.ndarray, column: int) -> np.ndarray:
        ordered = np.sort(distribution.table[column])
        ranks = (ordered.searchsorted(values, "left") + ordered.searchsorted(values, "right")) / 2
        return stats.norm.ppf(ranks / len(ordered))

    of_samples = np.array([scores(distribution.table[column], column) for column in columns])
    of_points = np.array([scores(points[:, column], column) for column in columns])
    precision = np.linalg.pinv(of_samples @ of_samples.T / distribution.rows)
    return (of_points * (precision @ of_points)).sum(axis=0)
