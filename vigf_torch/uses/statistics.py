"""An output's mean, quantiles and probabilities, each with an interval for all that is not known."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import stats

from vigf_torch.uses import sampling
from vigf_torch.uses.sampled import Sample, Sampled

# Maps `… x samples` results to `figures x …`.
Figures = Callable[[np.ndarray], np.ndarray]
Limits = tuple[float, float]


class Coverage(NamedTuple):
    """What a sample leaves out.

    Attributes:
        may_crash: For each of its points, whether the simulator may give no result there.
        draws: How many independent points it is worth. It is endless if it reaches everything.
        runs: How many runs have shown a random simulator's noise.
    """

    may_crash: np.ndarray
    draws: float
    runs: int


class Statistics:
    """Those of one output at one sample. Each figure has an estimate, a low end and a high end.

    A `tail` is the probability that an interval misses on one side.
    """

    def __init__(self, sample: Sample, output: Sampled, coverage: Coverage) -> None:
        self.sample, self.output, self._coverage = sample, output, coverage
        self.places = range(output.values.shape[1])
        self._weights, self._blocks = sample.weights, sample.blocks
        self._is_even = not np.ptp(sample.weights)
        self._crash_share = float(sample.weights @ coverage.may_crash)
        self._sampling_errors = sampling.drawn_errors(np.random.default_rng(0))

    def summary(self, shares: Sequence[float], tail: float) -> np.ndarray:
        """At each place, the mean, the standard deviation and then the quantiles at some `shares`."""
        return np.array([self._summary_at(place, shares, tail) for place in self.places])

    def _summary_at(self, place: int, shares: Sequence[float], tail: float) -> np.ndarray:
        results = self._results(place)
        mean, std = self._moments(results)
        quantiles = self._quantiles(results, np.array(shares))
        # A quantile's rank is unsure by the error of the share below it, and by all that the sample lacks.
        errors = np.array([self._error(results < quantile) for quantile in quantiles])
        slack = (
            errors * stats.t.isf(tail, sampling.BLOCKS - 1) + self._unseen(place, tail) + self._crash_share
        )
        lowest, highest = np.subtract(shares, slack), np.add(shares, slack)

        def figures(drawn: np.ndarray) -> np.ndarray:
            return np.concatenate([self._moments(drawn), self._quantiles(drawn, np.r_[lowest, highest])])

        variance_error = self._error((results - mean) ** 2)
        errors = np.r_[self._error(results), variance_error / (2 * std or 1), np.zeros(2 * len(shares))]
        _, low, high = self._intervals(place, figures, errors, tail).T
        low = np.r_[low[:2], np.where(lowest < 0, -np.inf, low[2 : 2 + len(shares)])]
        high = np.r_[high[:2], np.where(highest > 1, np.inf, high[2 + len(shares) :])]
        for extreme in (results.min(), results.max()):  # What a crash hides may be as far out as anything.
            moved = self._moments(np.where(self._coverage.may_crash, extreme, results)) - [mean, std]
            low[:2] += moved.clip(max=0)
            high[:2] += moved.clip(min=0)
        found = np.column_stack([np.r_[mean, std, quantiles], low, high])
        stds = found[1].clip(0)
        found = self.output.bounds.clip(found)
        found[1] = stds
        return found

    def probabilities(self, place: int, limits: Sequence[Limits], tail: float) -> np.ndarray:
        """Those of lying between each pair of `limits`."""

        def figures(drawn: np.ndarray) -> np.ndarray:
            return np.array([((low < drawn) & (drawn < high)) @ self._weights for low, high in limits])

        results, crashing = self._results(place), self._weights * self._coverage.may_crash
        events = np.array([(low < results) & (results < high) for low, high in limits])
        estimate, low, high = self._intervals(
            place, figures, np.array(list(map(self._error, events))), tail
        ).T
        unseen = self._unseen(place, tail)
        low, high = low - events @ crashing - unseen, high + ~events @ crashing + unseen
        return np.column_stack([estimate, low, high]).clip(0, 1)

    def share_beyond(self, place: int, share: float, is_marked: np.ndarray) -> float:
        """Of the probability in the tail beyond a quantile, the part that some marked points have."""
        results = self._results(place)
        (quantile,) = self._quantiles(results, np.array([share]))
        weights = self._weights * (results >= quantile if share > 0.5 else results <= quantile)
        return float(weights @ is_marked / weights.sum())

    @cached_property
    def _errors(self) -> np.ndarray:
        return np.asarray(self.output.errors)

    def _results(self, place: int) -> np.ndarray:
        return self.output.results(self.output.values[:, place])

    def _intervals(self, place: int, figures: Figures, errors: np.ndarray, tail: float) -> np.ndarray:
        """Over the plausible simulators, and the standard `errors` of sampling."""
        estimate = figures(self._results(place))
        draws = np.hstack([figures(drawn) for drawn in self.output.draws(place, self._errors)])
        draws += np.outer(errors, self._sampling_errors)
        low, high = sampling.interval_of(draws, tail)
        # Doubt widens every drawn distribution, though the simulator's need not be wider than the mean's.
        shift = estimate - np.median(draws, axis=-1)
        return np.column_stack([estimate, low + shift.clip(max=0), high + shift.clip(min=0)])

    def _error(self, values: np.ndarray) -> float:
        return sampling.error_of_a_mean(values, self._weights, self._blocks)

    def _unseen(self, place: int, tail: float) -> float:
        """The probability of what no point shows. A tail of the noise counts as far as the noise matters."""
        _, std = self._moments(self._results(place))
        _, noise = self._moments(self.output.noise[:, place])
        noise_share = min(1, noise / (std or 1)) ** 2
        of_noise = noise_share**2 * sampling.unseen_share(self._coverage.runs, tail)
        return sampling.unseen_share(self._coverage.draws, tail) + of_noise

    def _moments(self, results: np.ndarray) -> np.ndarray:
        mean = results @ self._weights
        return np.array([mean, ((results - mean[..., None]) ** 2 @ self._weights) ** 0.5])

    def _quantiles(self, results: np.ndarray, shares: np.ndarray) -> np.ndarray:
        shares = shares.clip(0, 1)
        if not self._is_even:
            return np.quantile(results, shares, axis=-1, weights=self._weights, method="inverted_cdf")
        ordered = np.sort(results, axis=-1)  # That is several times as quick as NumPy's own quantiles.
        ranks = shares * (results.shape[-1] - 1)
        lower, upper = (ordered[..., side(ranks).astype(int)] for side in (np.floor, np.ceil))
        return np.moveaxis(lower + (upper - lower) * (ranks % 1), -1, 0)
