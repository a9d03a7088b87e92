"""The figures of a propagation for which its even sample is not enough: those of far tails, and of ties."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vigf_torch.aims import Threshold
from vigf_torch.distributions import Distribution
from vigf_torch.errors import warn
from vigf_torch.outputs.core import EmulatorCore
from vigf_torch.space import in_cube
from vigf_torch.uses.plateaus import past_plateaus
from vigf_torch.uses.sampled import Sample, Sampled
from vigf_torch.uses.statistics import Coverage, Limits, Statistics
from vigf_torch.uses.ties import Ties

# A quantile with less than this share beyond it is computed as a rare event is.
FAR = 0.004
# So are the mean and the deviation, from tails of this share, if the tails are heavy.
HEAVY_TAIL = 1e-5
# The outer end of a far quantile is open if this share of the tail beyond it lies outside the box.
OUTSIDE = 0.2
LEAST_TAIL_SAMPLES = 2**11
# The last axis of a figure has these.
ESTIMATE, LOW, HIGH = range(3)


class Source(NamedTuple):
    """What a spread was drawn from. Figures are `places x figures x 3`, and `tail` is as for `Statistics`."""

    emulator: EmulatorCore
    distribution: Distribution
    seed: int

    def sampled(self, output: str, sample: Sample) -> Sampled:
        seed = self.seed + self.emulator.data.outputs.index(output)
        return Sampled.of(self.emulator, output, self.distribution, sample, seed)

    def coverage(self, sample: Sample) -> Coverage:
        is_endless = np.ptp(sample.weights) or not self.distribution.axes
        draws = min(np.inf if is_endless else len(sample.points), self.distribution.rows or np.inf)
        return Coverage(self.emulator.crashes.are_possible(sample.points), draws, len(self.emulator.data.top))

    def summary(self, output: str, even: Statistics, shares: Sequence[float], tail: float) -> np.ndarray:
        """The figures that rest on a few of the `even` samples get samples of their own."""
        figures = even.summary(shares, tail)
        if self.distribution.is_listed:
            return figures
        of_moments = HEAVY_TAIL if even.output.has_heavy_tails(FAR) else 0.5
        beyond = np.array([of_moments, of_moments, *(min(share, 1 - share) for share in shares)])
        decades, size = np.log10(beyond).round(), max(len(even.sample.points), LEAST_TAIL_SAMPLES)
        for decade in np.unique(decades[beyond < FAR]):
            rows = np.flatnonzero((beyond < FAR) & (decades == decade))
            sample = Sample.of_tails(self.emulator, output, self.distribution, 10**decade, size, self.seed)
            of_tails = self.statistics(output, sample)
            figures[:, rows] = of_tails.summary(shares, tail)[:, rows]
            for row in rows[rows >= 2]:
                self._open_outside_the_box(figures[:, row], output, of_tails, shares[row - 2])
        return figures

    def probabilities(
        self, output: str, even: Statistics, pairs: Sequence[Limits], tail: float
    ) -> np.ndarray:
        """A result that lies on a limit is not between the two."""
        rows_of: dict[EmulatorCore, list[int]] = {}
        for row, pair in enumerate(pairs):
            rows_of.setdefault(self._emulator_for(output, pair), []).append(row)
        figures = np.empty((len(even.places), len(pairs), 3))
        for emulator, rows in rows_of.items():
            source = self._replace(emulator=emulator)
            statistics = even if emulator is self.emulator else source.statistics(output, even.sample)
            figures[:, rows] = source.past_ties(output, statistics, [pairs[row] for row in rows], tail)
        return figures

    def statistics(self, output: str, sample: Sample) -> Statistics:
        return Statistics(sample, self.sampled(output, sample), self.coverage(sample))

    def _open_outside_the_box(
        self, quantiles: np.ndarray, output: str, of_tails: Statistics, share: float
    ) -> None:
        """In place, for one quantile at each place."""
        is_outside = ~in_cube(self.distribution.space.cube.to_unit(of_tails.sample.points))
        is_open = [of_tails.share_beyond(place, share, is_outside) > OUTSIDE for place in of_tails.places]
        if not any(is_open):
            return
        if share > 0.5:
            quantiles[is_open, HIGH] = of_tails.output.bounds.high
        else:
            quantiles[is_open, LOW] = of_tails.output.bounds.low
        warn(
            f"The {100 * share:.12g}% quantile of {output} rests on a tail of the inputs that lies outside "
            "the bounds, where the emulator only guesses. Widen the box and make runs there."
        )

    def _emulator_for(self, output: str, pair: Limits) -> EmulatorCore:
        if self.emulator.data.shape(output):
            return self.emulator
        above, below = (float(limit) if np.isfinite(limit) else None for limit in pair)
        return past_plateaus(self.emulator, (Threshold(output, above=above, below=below),), self.distribution)

    def past_ties(self, output: str, statistics: Statistics, pairs: list[Limits], tail: float) -> np.ndarray:
        ties = Ties(self.emulator[output].scales, self.emulator.data, output, self.distribution)
        figures, unclear_limits = [], set[float]()
        for place in statistics.places:
            moved = [(ties.moved(low, 1, place), ties.moved(high, -1, place)) for low, high in pairs]
            figures.append(statistics.probabilities(place, moved, tail))
            hovers = np.array([[ties.hover(limit, place) for limit in pair] for pair in pairs])
            if hovers.any():
                widest = np.add(pairs, hovers * [-1, 1]).tolist()
                figures[-1][:, HIGH] = statistics.probabilities(place, widest, tail)[:, HIGH]
                unclear_limits.update(np.array(pairs)[hovers > 0].tolist())
        for limit in unclear_limits:
            warn(ties.caveat(limit))
        return np.array(figures)
