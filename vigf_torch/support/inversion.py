"""Quantile functions for the distributions for which SciPy has none, and searches for each quantile alone.

Each is read from a table that is made once. It is as exact in a far tail as near the median.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

# The tables reach this normal score, whose tail holds less than 1e-12.
MAX_SCORE = 7.04
# The error allowed in a quantile's normal score. At the `MAX_SCORE`, a cdf's rounding is half of it.
SCORE_TOLERANCE = 3e-5
# A curve may cross its chord in the middle, so no step is longer than this, however straight it seems.
MAX_SCORE_STEP = 0.25
# A float has about so many powers of 2, in either direction.
MAX_DOUBLINGS = 1000
# A pmf is evaluated at every number, if there are at most so many. Otherwise it is sampled in blocks, whose
# spacing is 1 at first, and doubles from the third block on.
MAX_LISTED, BLOCK_SIZE = 2**20, 2**12
# A block with less probability than this is the last.
NEGLIGIBLE_MASS = 1e-18
# The probabilities of all blocks must add up to within this of 1.
MASS_TOLERANCE = 1e-6
# The method that SciPy's manual tells a subclass to override, if it knows its own quantiles.
PPF_HOOK = "_ppf"

Quantile = Callable[[np.ndarray], np.ndarray]


def lacks_quantile_function(distribution: Any) -> bool:
    """Whether it is one of SciPy's, frozen or not, whose class has not overridden the generic search."""
    family = getattr(distribution, "dist", distribution)
    generic = [getattr(base, PPF_HOOK) for base in (stats.rv_continuous, stats.rv_discrete)]
    return getattr(type(family), PPF_HOOK, None) in generic


def inverted_cdf(distribution: Any) -> Quantile:
    """Of a continuous distribution. Steps are halved until the normal score is linear along each."""
    values = _spanning_values(distribution)
    median = values[0]
    values = np.unique(values)
    scores = _normal_scores(distribution, values, median)
    is_rough = np.ones(len(values) - 1, dtype=bool)
    while is_rough.any():
        steps = np.flatnonzero(is_rough)
        middles = values[steps] / 2 + values[steps + 1] / 2
        before, after = scores[steps], scores[steps + 1]
        between = _normal_scores(distribution, middles, median)
        is_curved = abs(between - (before + after) / 2) > SCORE_TOLERANCE
        is_needed = (before < MAX_SCORE) & (after > -MAX_SCORE)
        # Where a cdf does not rise, or a step has no middle, rounding has taken over.
        is_resolved = (before <= between) & (between <= after)
        is_resolved &= (values[steps] < middles) & (middles < values[steps + 1])
        is_rough[steps] = (is_curved | (after - before > MAX_SCORE_STEP)) & is_needed & is_resolved
        is_rough = np.insert(is_rough, steps + 1, is_rough[steps])
        values = np.insert(values, steps + 1, middles)
        scores = np.insert(scores, steps + 1, between)
    scores = _rising(scores, middle=values.searchsorted(median))
    return lambda probability: np.interp(special.ndtri(probability), scores, values)


def summed_pmf(distribution: Any) -> Quantile:
    """Of a distribution of whole numbers. Each tail is summed from its far end, so nothing cancels."""
    low, high = distribution.support()
    if np.ndim(low) or not low <= high:  # Its parameters are not valid.
        return distribution.ppf
    edges, masses = _stretches(distribution, low, high)
    if not abs(masses.sum() - 1) < MASS_TOLERANCE:  # The pmf is too uneven to be known from a sample.
        return distribution.ppf
    cdf = np.append(0, masses.cumsum())
    sf = np.append(masses[::-1].cumsum()[::-1], 0)

    def quantile(probability: np.ndarray) -> np.ndarray:
        from_below = _first_reaching(np.minimum(probability, 0.5), cdf, edges)
        from_above = _first_reaching(np.maximum(probability, 0.5) - 1, -sf, edges)
        return np.where(probability <= 0.5, from_below, from_above)

    return quantile


def _spanning_values(distribution: Any) -> np.ndarray:
    """The median, and then values ever further from it, until both tails are spent."""
    lower, median, upper = distribution.ppf([0.25, 0.5, 0.75])
    values = [median]
    for step in (lower - median, upper - median):
        reached = 0.0
        for doublings in range(MAX_DOUBLINGS):
            value = np.clip(median + step * 2.0**doublings, *distribution.support())
            (score,) = abs(_normal_scores(distribution, np.array([value]), median))
            if not score >= reached:  # A cdf that is integrated numerically fails somewhere far out.
                break
            values.append(value)
            reached = score
            if score > MAX_SCORE or value in distribution.support():
                break
    return np.array(values)


def _normal_scores(distribution: Any, values: np.ndarray, median: float) -> np.ndarray:
    """From the nearer tail. A circular distribution's cdf goes on below 0 and above 1."""
    is_lower = values <= median
    tails = np.empty(len(values))
    tails[is_lower] = distribution.cdf(values[is_lower])
    tails[~is_lower] = distribution.sf(values[~is_lower])
    scores = special.ndtri(tails.clip(np.finfo(float).tiny, 1))
    return np.where(is_lower, scores, -scores)


def _rising(scores: np.ndarray, middle: int) -> np.ndarray:
    """Without the dips and the NaNs that rounding leaves in the tails."""
    lower = np.fmin.accumulate(scores[middle::-1])[:0:-1]
    return np.concatenate([lower, np.fmax.accumulate(scores[middle:])])


def _stretches(distribution: Any, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Rising edges, and the probability of the numbers above each of them, up to and with the next."""
    if high - low < MAX_LISTED:
        edges = np.arange(low - 1.0, high + 1)
        return edges, distribution.pmf(edges[1:])
    begins_at_low = np.isfinite(low) and distribution.pmf(low) > NEGLIGIBLE_MASS
    start = float(low if begins_at_low else distribution.ppf(0.5))
    ends_below, masses_below = _blocks(distribution, start - 1, direction=-1)
    ends_above, masses_above = _blocks(distribution, start, direction=1)
    edges = np.concatenate([ends_below[::-1] - 1, [start - 1], ends_above])
    return edges, np.concatenate([masses_below[::-1], masses_above])


def _blocks(distribution: Any, start: float, direction: int) -> tuple[np.ndarray, np.ndarray]:
    """Stretches of whole numbers from `start` outwards: the far end of each, and its probability."""
    ends, masses, distance = [], [], 0.0
    for _ in range(MAX_DOUBLINGS):
        width = max(1.0, distance / BLOCK_SIZE)
        nearest = start + direction * (distance + width * np.arange(BLOCK_SIZE))
        furthest = nearest + direction * (width - 1)
        ends.append(furthest)
        masses.append(width * (distribution.pmf(nearest) + distribution.pmf(furthest)) / 2)
        distance += width * BLOCK_SIZE
        if not masses[-1].sum() > NEGLIGIBLE_MASS:
            break
    return np.concatenate(ends), np.concatenate(masses)


def _first_reaching(targets: np.ndarray, totals: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The least whole numbers at which a rising sum, which is known at the `edges`, reaches each target."""
    after = totals.searchsorted(targets).clip(1, len(totals) - 1)
    share = (targets - totals[after - 1]) / (totals[after] - totals[after - 1])
    return edges[after - 1] + np.ceil(share * (edges[after] - edges[after - 1]))
