"""The error that comes of having only a sample: our own points, or a user's table."""

import numpy as np
from scipy import stats

from vigf_torch.uses.draws import DRAWS

# A sample comes in independent blocks, whose scatter shows its error.
BLOCKS = 16


def blocks_of_rows(rows: np.ndarray, count: int) -> np.ndarray:
    """The block of each point, from its row among `count`. Rows are shuffled, since a table may be sorted."""
    return np.random.default_rng(0).permutation(count)[rows] % BLOCKS


def error_of_a_mean(values: np.ndarray, weights: np.ndarray, blocks: np.ndarray) -> float:
    """The standard error of `weights @ values`. The weights add up to 1."""
    deviations = np.bincount(blocks, weights * (values - weights @ values))
    count = len(deviations)
    return float(np.linalg.norm(deviations) * (count / max(1, count - 1)) ** 0.5)


def drawn_errors(rng: np.random.Generator) -> np.ndarray:
    """`DRAWS` errors in a random order, in units of such a standard error."""
    return rng.permutation(stats.t.ppf((np.arange(DRAWS) + 0.5) / DRAWS, BLOCKS - 1))


def interval_of(draws: np.ndarray, tail: float) -> np.ndarray:
    """Its two ends, along the last axis. Hazen's rule suits draws that each stand for an equal share."""
    return np.quantile(draws, [tail, 1 - tail], axis=-1, method="hazen")


def unseen_share(count: float, chance: float) -> float:
    """The probability of an event that so many independent samples all miss with that chance."""
    return 1 - chance ** (1 / count)
