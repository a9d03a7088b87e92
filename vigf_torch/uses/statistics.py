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


class Coverage(NamedTuple):
    """What a sample leaves out.

    Attributes:
        may_crash: For each of its points, whether the simulator may give no result there.
        rows: Those of the table that it was drawn from, or 0.
        draws: How many independent points it is worth at most. It is endless if it reaches everything.
    """

    may_crash: np.ndarray
    rows: int
    draws: float


class Statistics:
    """Those of one output at one sample. Each method gives `figures x 3` for a place: estimate, low and high.

    Their `tail` is the probability that an interval misses on one side.
    """

    def __init__(self, sample: Sample, output: Sampled, coverage: Coverage) -> None:
        self._output, self._coverage = output, coverage
        self._weights, self._blocks = sample.weights, sample.blocks
        self._is_even = not np.ptp(sample.weights)
        self._crash_share = float(sample.weights @ coverage.may_crash)
        self._sampling_errors = sampling.drawn_errors(np.random.default_rng(0))

    def summary(self, place: int, shares: Sequence[float], tail: float) -> np.ndarray:
        """The mean, the standard deviation and then the quantiles at some `shares`."""
        results = self._results(place)
        mean, std = self._moments(results)
        quantiles = self._quantiles(results, np.array(shares))
        # A quantile's rank is unsure by the error of the share below it, and by all that the sample lacks.
        errors = np.array([self._error(results < quantile) for quantile in quantiles])
        slack = (
            errors * stats.t.isf(tail, sampling.BLOCKS - 1) + self._unseen(results, tail) + self._crash_share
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
        found = self._output.bounds.clip(found)
        found[1] = stds
        return found

    def probabilities(self, place: int, limits: Sequence[tuple[float, float]], tail: float) -> np.ndarray:
        """Those of lying between each pair of `limits`."""

        def figures(drawn: np.ndarray) -> np.ndarray:
            return np.array([((low < drawn) & (drawn < high)) @ self._weights for low, high in limits])

        results, crashing = self._results(place), self._weights * self._coverage.may_crash
        events = np.array([(low < results) & (results < high) for low, high in limits])
        estimate, low, high = self._intervals(
            place, figures, np.array(list(map(self._error, events))), tail
        ).T
        unseen = self._unseen(results, tail)
        low, high = low - events @ crashing - unseen, high + ~events @ crashing + unseen
        return np.column_stack([estimate, low, high]).clip(0, 1)

    @cached_property
    def _errors(self) -> np.ndarray:
        return np.asarray(self._output.errors)

    def _results(self, place: int) -> np.ndarray:
        return self._output.results(self._output.values[:, place])

    def _intervals(self, place: int, figures: Figures, errors: np.ndarray, tail: float) -> np.ndarray:
        """Over the plausible simulators, and the standard `errors` of sampling."""
        estimate = figures(self._results(place))
        draws = np.hstack([figures(drawn) for drawn in self._output.draws(place, self._errors)])
        draws += np.outer(errors, self._sampling_errors)
        low, high = sampling.interval_of(draws, tail)
        # Doubt widens every drawn distribution, though the simulator's need not be wider than the mean's.
        shift = estimate - np.median(draws, axis=-1)
        return np.column_stack([estimate, low + shift.clip(max=0), high + shift.clip(min=0)])

    def _error(self, values: np.ndarray) -> float:
        return sampling.error_of_a_mean(values, self._weights, self._blocks)

    def _unseen(self, results: np.ndarray, tail: float) -> float:
        """The probability of what no point shows. A table limits that as far as the results depend on it."""
        rows, draws = self._coverage.rows, self._coverage.draws
        if rows and (error := self._error(results)):
            draws = min(draws, max(rows, (self._moments(results)[1] / error) ** 2))
        return sampling.unseen_share(draws, tail)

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
