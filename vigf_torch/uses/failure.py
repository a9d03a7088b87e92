"""The probability that a system fails, with an interval for the emulator's doubt and for sampling."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from vigf_torch.errors import InputError
from vigf_torch.marginals import TAIL
from vigf_torch.uses import rare
from vigf_torch.uses.draws import DRAWS, correlated_normals, drawn_loudness
from vigf_torch.uses.limit_state import CHANCES, MISJUDGED, System
from vigf_torch.uses.propagation import BLOCKS, Estimate

LEVEL = 0.9
# The sample covers what fails, and what would if the emulator were off by so many standard deviations.
CAUTIONS = (0.0, 3.0)
# No smaller probability can be told from this one, since no distribution is followed further.
RESOLUTION = TAIL


class Effort(NamedTuple):
    """The points in a stage of the descent, in the importance sample, and at which errors are drawn."""

    stage: int
    sample: int
    doubtful: int


THOROUGH, QUICK = Effort(2**12, 2**17, 2**12), Effort(2**9, 2**13, 2**9)


class Failure(NamedTuple):
    """A probability, and the points at which the emulator's mean fails. There may be none."""

    probability: Estimate
    failing: rare.Weighted

    @property
    def precision(self) -> float:
        """Half the width of the interval, over the estimate. It is endless until a failure is found."""
        estimate, low, high = self.probability
        return (high - low) / 2 / estimate if len(self.failing.weights) else np.inf

    def in_words(self) -> str:
        return in_words(self.probability, found=len(self.failing.weights) > 0)


def assess(system: System, level: float, effort: Effort, rng: np.random.Generator) -> Failure:
    """`level` is the probability that the interval holds the simulator's own value."""
    scores, weights, blocks = _sample(system, effort, rng)
    outlooks = system.outlooks(scores)
    fails = system.fails({output: outlook.mean for output, outlook in outlooks.items()})
    estimate = min(1.0, float(weights @ fails))
    chance = np.sum([system.chance_of_error(each, outlooks) for each in system.thresholds], axis=0)

    # A point that is all but certain seldom turns, so it can stand for many.
    stakes = weights * chance**0.5
    rows, shares = rare.thinned(stakes, effort.doubtful, rng)
    draws = np.full(DRAWS, estimate)
    if len(rows):
        drawn = _drawn_values(system, scores[rows], rng)
        turned = system.fails(drawn).astype(float) - fails[rows]
        draws += turned @ (weights[rows] * shares / stakes[rows])
    if blocks.any():
        deviations = np.bincount(blocks, weights * (fails - estimate), BLOCKS) * BLOCKS
        draws += stats.sem(deviations) * rng.standard_t(BLOCKS - 1, DRAWS)

    tail = (1 - level) / 2
    low, high = np.quantile(draws, [tail, 1 - tail]).clip(0, 1).tolist()
    if not fails.any():  # The expected probability stands in, and Markov's inequality bounds the true one.
        estimate = min(1.0, max(float(weights @ chance), RESOLUTION))
        low, high = 0.0, min(1.0, estimate / tail)
    probability = Estimate(estimate, min(low, estimate), max(high, estimate))
    return Failure(probability, rare.Weighted(scores[fails], weights[fails]))


def in_words(probability: Estimate, *, found: bool) -> str:
    """Until a failure is `found`, only the upper end means much."""
    estimate, low, high = probability
    return f"{estimate:.3g} ({low:.3g} to {high:.3g})" if found else f"unknown, and perhaps up to {high:.2g}"


def _sample(system: System, effort: Effort, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Feasible scores, weights that sum to 1, and for each point its block. Blocks are independent.

    A table of samples is taken whole, as one block.
    """
    if system.distribution.is_listed and not system.luck_axes:
        rows = max(system.distribution.rows, 1)
        scores = stats.norm.ppf((np.arange(rows)[:, None] + 0.5) / rows)
        parts = [rare.Weighted(scores, np.ones(rows))]
    else:
        margins = [
            partial(system.margin, threshold, caution=caution)
            for threshold in system.thresholds
            for caution in CAUTIONS
        ]
        covers = [rare.cover(margin, system.dim, effort.stage, rng) for margin in margins]
        parts = [
            rare.importance_sample(covers, system.dim, effort.sample // BLOCKS, rng) for _ in range(BLOCKS)
        ]
    scores, weights = rare.joined(parts)
    blocks = np.repeat(range(len(parts)), [len(part.weights) for part in parts])
    if not (is_feasible := system.is_feasible(scores)).any():
        raise InputError(
            "feasible: it was false at every sample of the inputs. Check it and the distributions."
        )
    return scores[is_feasible], weights[is_feasible] / weights[is_feasible].sum(), blocks[is_feasible]


def _drawn_values(system: System, scores: np.ndarray, rng: np.random.Generator) -> Mapping[str, np.ndarray]:
    """By output, `DRAWS x n` values of simulators that could each have given the emulator's runs."""
    points = system.points(scores)
    misjudged = MISJUDGED[CHANCES.cumsum().searchsorted((np.arange(DRAWS) + 0.5) / DRAWS)]
    factors = np.tile(misjudged[::2], 2)[:, None]  # The draws come in pairs of opposite signs.
    values = {}
    for output, (scales, widening) in system.models.items():
        outlook = system.outlook(output, scores)
        errors = factors * correlated_normals(scales.parts[0].mixture, points, DRAWS, rng)
        loudness = drawn_loudness(len(scales.lead.runs), widening, rng)
        values[output] = outlook.at(errors) + (loudness - 1) * outlook.luck
    return values
