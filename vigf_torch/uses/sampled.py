"""What an emulator and its plausible simulators give at samples of the inputs."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from vigf_torch.bounds import UNBOUNDED, Bounds
from vigf_torch.distributions import Distribution
from vigf_torch.outputs.core import EmulatorCore
from vigf_torch.uses import rare
from vigf_torch.uses.draws import DRAWS, Reach, correlated_normals
from vigf_torch.uses.local_widening import LocalWidening
from vigf_torch.uses.noise import Noise, Shape
from vigf_torch.uses.plateaus import saturation_of
from vigf_torch.uses.sampling import BLOCKS, blocks_of_rows
from vigf_torch.uses.ties import step_of

# The drawn simulators are evaluated so many values at a time.
VALUES_AT_ONCE = 2**20
# The tails of an array are sought at so many of its places, with so many points in each stage of a descent.
SOUGHT_PLACES, STAGE_POINTS = 4, 1024
# A tail is heavy if it holds this share of the variance.
HEAVY_SHARE = 0.4


class Sample(NamedTuple):
    """Points of the inputs, and for each of them the rest.

    Attributes:
        weights: The probability that it stands for.
        luck: The normal score of a random simulator's noise.
        blocks: Its block. Blocks are independent, and each row of a table is in one.
    """

    points: np.ndarray
    weights: np.ndarray
    luck: np.ndarray | None
    blocks: np.ndarray

    @classmethod
    def even(cls, distribution: Distribution, parts: list[np.ndarray]) -> Self:
        """From independent `parts` of equally weighted points of the unit cube."""
        unit = np.vstack(parts)
        weights = np.full(len(unit), 1 / len(unit))
        return cls(distribution.at(unit), weights, None, _blocks(distribution, parts))

    @classmethod
    def of_tails(
        cls,
        emulator: EmulatorCore,
        output: str,
        distribution: Distribution,
        share: float,
        size: int,
        seed: int,
    ) -> Self:
        """An importance sample that reaches both tails of the output, as far as that `share`."""
        rng, fitted = np.random.default_rng(seed), emulator[output]
        dim = len(distribution.axes) + 1
        sought = np.linspace(0, len(fitted.places) - 1, SOUGHT_PLACES).astype(int)
        noise = fitted.noise() if fitted.is_noisy else 0.0

        def margin(place: int, side: int, scores: np.ndarray) -> np.ndarray:
            means = fitted.scales.within(UNBOUNDED).mean(distribution.at_scores(scores), np.array([place]))
            return side * (means[:, 0] + noise * scores[:, -1])

        covers = [
            rare.cover_of_least(partial(margin, place, side), share, dim, STAGE_POINTS, rng)
            for place in np.unique(fitted.places[sought])
            for side in (-1, 1)
        ]
        parts = [rare.importance_sample(covers, dim, size // BLOCKS, rng) for _ in range(BLOCKS)]
        scores, weights = rare.joined(parts)
        blocks = _blocks(distribution, [distribution.unit_at(part.scores) for part in parts])
        return cls(distribution.at_scores(scores), weights / weights.sum(), scores[:, -1], blocks)


@dataclass(frozen=True)
class Errors:
    """An output's errors at the samples, which `np.asarray` draws. All outputs' would fill the memory."""

    emulator: EmulatorCore
    output: str
    points: np.ndarray
    seed: int

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        rng = np.random.default_rng(self.seed)
        return correlated_normals(self.emulator[self.output].mixture, self.points, DRAWS, rng)


class Luck(NamedTuple):
    """A random simulator's noise at the samples: its `scatter`, its normal scores, and each draw's shape."""

    scatter: Reach
    scores: np.ndarray
    shapes: Shape

    def drawn(self, place: int, draws: slice) -> np.ndarray:
        scatter = Reach(*(table[:, place] for table in self.scatter))
        return scatter.at(self.shapes.rows(draws).at(self.scores))


class Sampled(NamedTuple):
    """What is known of an output at the samples. The first four are `samples x places`, less any masked.

    Attributes:
        noise: The part of the `values` that is a random simulator's noise.
        below: How far one standard deviation of the emulator's doubt reaches down. So for `above`.
        errors: `draws x samples`, its errors in standard deviations.
        loudness: `draws x 1`, the factors by which the noise may be larger or smaller.
        bounds: The `values` may lie beyond them, but no result does.
        step: That to which the results are rounded, though the `values` are not, or 0.
    """

    values: np.ndarray
    noise: np.ndarray
    below: np.ndarray
    above: np.ndarray
    errors: Errors | np.ndarray
    loudness: np.ndarray
    bounds: Bounds = UNBOUNDED
    step: float = 0.0
    luck: Luck | None = None

    @classmethod
    def of(
        cls, emulator: EmulatorCore, output: str, distribution: Distribution, sample: Sample, seed: int
    ) -> Self:
        fitted, points, rng = emulator[output], sample.points, np.random.default_rng([seed, 1])
        doubt = Reach.of(fitted, points)
        noise, loudness, luck = np.zeros_like(doubt.mean), np.ones((DRAWS, 1)), None
        if fitted.is_noisy:
            known = Noise(fitted.scales.lead)
            scatter = doubt.of_noise(Reach.of(fitted, points, noise=True), fitted.widening())
            scores = rng.standard_normal(len(points)) if sample.luck is None else sample.luck
            noise = scatter.at(known.shape.at(scores)[:, None])
            loudness = known.drawn_sizes(DRAWS, fitted.widening(), rng)
            luck = Luck(scatter, scores, known.drawn_shapes(DRAWS, rng))
        elif not fitted.shape and len(fitted.runs) > 1:
            widening = LocalWidening(fitted.scales.lead, fitted.widening(), fitted.data, output)
            below, above = widening.widened(points, doubt.below[:, 0], doubt.above[:, 0])
            doubt = Reach(doubt.mean, below[:, None], above[:, None])
        errors = Errors(emulator, output, points, seed)
        step, bounds = (
            step_of(fitted.runs, output, distribution),
            saturation_of(fitted.runs, output, fitted.bounds),
        )
        values = doubt.mean + noise
        return cls(values, noise, doubt.below, doubt.above, errors, loudness, bounds, step, luck)

    def results(self, values: np.ndarray) -> np.ndarray:
        """Those that the simulator could give, and that are nearest to these values."""
        if self.step:
            values = (values / self.step).round() / (1 / self.step)  # So that three tenths are 0.3.
        return self.bounds.clip(values)

    def has_heavy_tails(self, share: float) -> bool:
        """Whether that `share` of the samples, the farthest out, holds much of the variance at any place."""
        results = self.results(self.values)
        squares = np.sort((results - results.mean(axis=0)) ** 2, axis=0)
        farthest = squares[len(squares) - int(share * len(squares)) :]
        return bool((farthest.sum(axis=0) > HEAVY_SHARE * squares.sum(axis=0)).any())

    def draws(self, place: int, errors: np.ndarray) -> Iterator[np.ndarray]:
        """The results that the drawn simulators have at a place, for a few of those at a time."""
        values, noise, below, above = (
            np.ascontiguousarray(table[:, place])
            for table in (self.values, self.noise, self.below, self.above)
        )
        at_once = VALUES_AT_ONCE // len(values)
        for start in range(0, DRAWS, at_once):
            rows = slice(start, start + at_once)
            reach = np.where(errors[rows] > 0, above, below)
            drawn_noise = self.loudness[rows] * (self.luck.drawn(place, rows) if self.luck else noise)
            yield self.results(values - noise + errors[rows] * reach + drawn_noise)


def _blocks(distribution: Distribution, parts: list[np.ndarray]) -> np.ndarray:
    """For independent `parts` of points of the unit cube."""
    if distribution.table:
        return blocks_of_rows(distribution.rows_at(np.vstack(parts)), distribution.rows)
    return np.repeat(range(len(parts)), list(map(len, parts)))
