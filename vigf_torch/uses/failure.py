"""The probability that a system fails, with an interval for all that is not known of it."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from vigf_torch.errors import InputError
from vigf_torch.marginals import TAIL
from vigf_torch.outputs.crashes import Crashes
from vigf_torch.uses import rare, sampling
from vigf_torch.uses.draws import DRAWS, correlated_normals
from vigf_torch.uses.limit_state import CHANCES, MISJUDGED, System
from vigf_torch.uses.propagation import Estimate
from vigf_torch.uses.sampling import BLOCKS
from vigf_torch.uses.unreached import unreached_probability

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


THOROUGH, FAIR, QUICK = Effort(2**12, 2**17, 2**12), Effort(2**10, 2**15, 2**10), Effort(2**9, 2**13, 2**9)


class Failure(NamedTuple):
    """A probability, and the points at which the emulator's mean fails. There may be none.

    Attributes:
        emulator_error: Half the interval's width, were there no crashes and were any table endless.
        table_error: About how much the chance in a table of samples adds to the upper end.
        crash_share: The probability of the inputs at which the simulator may give no result.
        tied_share: That of the others at which a plateau on a limit cannot be told from a result beside it.
    """

    probability: Estimate
    failing: rare.Weighted
    emulator_error: float
    table_error: float
    crash_share: float
    tied_share: float

    @property
    def precision(self) -> float:
        """Half the width of the interval, over the estimate. It is endless until a failure is found."""
        return self._over_the_estimate((self.probability.high - self.probability.low) / 2)

    @property
    def emulator_precision(self) -> float:
        """The part of that which more runs can remove."""
        return self._over_the_estimate(self.emulator_error)

    def in_words(self) -> str:
        return in_words(self.probability, found=len(self.failing.weights) > 0)

    def _over_the_estimate(self, error: float) -> float:
        return error / self.probability.estimate if len(self.failing.weights) else np.inf


def assess(
    system: System, crashes: Crashes, level: float, effort: Effort, rng: np.random.Generator
) -> Failure:
    """`level` is the probability that the interval holds the simulator's own value."""
    scores, weights, blocks = _sample(system, effort, rng)
    outlooks = {output: outlook.with_unsure_luck() for output, outlook in system.outlooks(scores).items()}
    fails = system.fails({output: outlook.mean for output, outlook in outlooks.items()})
    chance = np.sum([system.chance_of_error(each, outlooks) for each in system.thresholds], axis=0)
    may_crash = crashes.are_possible(system.points(scores))
    is_unknown = may_crash | system.may_tie(outlooks)
    known = rare.Weighted(scores, np.where(is_unknown, 0, weights))
    tail = (1 - level) / 2

    draws = _drawn_probabilities(system, known, fails, chance, effort, rng)
    if blocks.any():
        draws += sampling.error_of_a_mean(fails & ~is_unknown, weights, blocks) * sampling.drawn_errors(rng)
    emulator_ends = sampling.interval_of(draws, tail).clip(0, 1)
    low, high = emulator_ends
    table_error = 0.0
    if (distribution := system.distribution).table:
        rows = distribution.rows_at(distribution.unit_at(scores))
        error = sampling.error_of_a_mean(fails, weights, sampling.blocks_of_rows(rows, distribution.rows))
        unseen = sampling.unseen_share(distribution.rows, tail)
        draws += error * sampling.drawn_errors(rng)
        low, high = sampling.interval_of(draws, tail)
        high += unseen
        table_error = error * stats.norm.isf(tail) + unseen

    estimate = float(weights @ fails)
    if not fails.any():  # The expected probability stands in, and Markov's inequality bounds the true one.
        estimate = max(float(weights @ chance), RESOLUTION)
        low, high = 0.0, max(high, estimate / tail)
    if not system.has_a_failing_run and not (system.noises and fails.any()):
        high = max(high, unreached_probability(system.distribution, system.data.X, rng))
    unknown_share, crash_share = float(weights @ is_unknown), float(weights @ may_crash)
    ends = [estimate, min(low, estimate), max(high + unknown_share, estimate)]
    return Failure(
        probability=Estimate(*np.clip(ends, 0, 1).tolist()),
        failing=rare.Weighted(scores[fails], weights[fails]),
        emulator_error=float(np.ptp(emulator_ends)) / 2,
        table_error=table_error,
        crash_share=crash_share,
        tied_share=unknown_share - crash_share,
    )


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


def _drawn_probabilities(
    system: System,
    sample: rare.Weighted,
    fails: np.ndarray,
    chance_of_error: np.ndarray,
    effort: Effort,
    rng: np.random.Generator,
) -> np.ndarray:
    """Those of `DRAWS` simulators that could each have given the emulator's runs."""
    draws = np.full(DRAWS, sample.weights @ fails)
    # A point that is all but certain seldom turns, so it can stand for many.
    stakes = sample.weights * chance_of_error**0.5
    rows, shares = rare.thinned(stakes, effort.doubtful, rng)
    if len(rows):
        turned = system.fails(_drawn_values(system, sample.scores[rows], rng)).astype(float) - fails[rows]
        draws += turned @ (sample.weights[rows] * shares / stakes[rows])
    return draws


def _drawn_values(system: System, scores: np.ndarray, rng: np.random.Generator) -> Mapping[str, np.ndarray]:
    """By output, the `DRAWS x n` values of those simulators."""
    points = system.points(scores)
    misjudged = MISJUDGED[CHANCES.cumsum().searchsorted((np.arange(DRAWS) + 0.5) / DRAWS)]
    factors = np.tile(misjudged[::2], 2)[:, None]  # The draws come in pairs of opposite signs.
    values = {}
    for output, (scales, widening) in system.models.items():
        noise = system.noises.get(output)
        outlook = system.outlook(output, scores, noise.drawn_shapes(DRAWS, rng) if noise else None)
        values[output] = outlook.at(factors * correlated_normals(scales.parts[0].mixture, points, DRAWS, rng))
        if noise:
            values[output] += (noise.drawn_sizes(DRAWS, widening, rng) - 1) * outlook.luck
    return values
