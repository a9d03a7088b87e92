"""How much of the inputs' distribution lies beyond all runs, where a failure would have left no trace."""

import numpy as np
from scipy import special

from vigf_torch.distributions import Distribution

SCORES = np.linspace(-7, 7, 561)
DIRECTIONS, STEPS = 256, 60


def unreached_probability(distribution: Distribution, X: np.ndarray, rng: np.random.Generator) -> float:
    """That of the likeliest half-space, in normal scores, that holds none of the runs `X`."""
    scores = scores_of(distribution, X)
    if not scores.size:
        return 0.0
    directions = rng.standard_normal((DIRECTIONS, scores.shape[1]))
    least_reach = np.inf
    for step in range(STEPS):  # Each direction turns away from the run that lies furthest along it.
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        reaches = directions @ scores.T
        least_reach = min(least_reach, reaches.max(axis=1).min())
        furthest = scores[reaches.argmax(axis=1)]
        directions -= furthest / np.linalg.norm(furthest, axis=1, keepdims=True).clip(1) / (step + 2)
    return float(special.ndtr(-least_reach))


def scores_of(distribution: Distribution, X: np.ndarray) -> np.ndarray:
    """The normal scores of points, in each input that has an order and a distribution of its own."""
    quantiles = distribution.at_scores(np.tile(SCORES[:, None], len(distribution.axes)))
    categories = distribution.space.cube.categories
    columns = [
        np.interp(X[:, column], quantiles[:, column], SCORES)
        for column in distribution.axes
        if column not in (*categories, *distribution.table) and (np.diff(quantiles[:, column]) >= 0).all()
    ]
    return np.transpose(columns)
