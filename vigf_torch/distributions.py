"""The distribution of a simulator's inputs, as a map from uniform points of the unit cube."""

from collections.abc import Mapping
from functools import cached_property
from operator import length_hint
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from vigf_torch import marginals
from vigf_torch.errors import InputError, one_of, warn, whole_number
from vigf_torch.kinds import Category, Input
from vigf_torch.marginals import TAIL, Quantile, Record
from vigf_torch.options import MAX_CHOICES, MAX_STORED_SAMPLES, check_count
from vigf_torch.space import Space, in_cube
from vigf_torch.support.arrays import check_aligned
from vigf_torch.support.words import some

# More than the first share outside the box is warned of. A study with more than the second is refused.
MUCH, MOST = 0.01, 0.5
# Columns are dependent if their ranks have this correlation, and chance does not explain it.
DEPENDENT, CHANCE = 0.1, 1e-4
# Probabilities that were rounded, as thirds are to 0.33, add up to within this of 1.
ROUNDED_SUM = 0.015
TRIAL_POINTS = 1024


class Distribution:
    """Of all inputs, from what a user gave for some of them: see `propagate`.

    An input that is not `given` keeps the distribution that its space has for it, unless `given` is False.
    One that is `held`, by its column, has that value whatever is given.

    Attributes:
        held: By column, the inputs that have one value.
        table: By column, those that were given as samples. A row's values stay together.
        axes: The columns of the unit cube that matter. The table's first one picks its row.
        is_stated: Whether any input has a distribution other than its range.
        has_tails: For each input, whether it has a distribution of numbers that is not uniform.
    """

    def __init__(self, space: Space, given: Any = None, held: Mapping[int, float] | None = None) -> None:
        self.space, self._quantiles = space, dict[int, Quantile]()
        self.held, self.table = dict(held or {}), dict[int, np.ndarray]()
        records = {} if given is False else space.distributions
        stated = {name: marginals.from_record(record) for name, record in records.items()}
        stated |= by_name(space, given)
        self._stated, self.is_stated = stated, bool(stated)
        for name, marginal in stated.items():
            column = space.names.index(name)
            of = space.inputs[column]
            if column in self.held:
                continue
            if isinstance(marginal, Mapping) or marginals.is_distribution(marginal):
                self._quantiles[column] = marginals.quantile_of(of, marginal)
            elif (values := marginals.values_of(of, marginal)).ndim:
                self.table[column] = values
            else:
                self.held[column] = float(values)
        if len(lengths := {len(each) for each in self.table.values()}) > 1:
            raise InputError(f"distributions: expected samples of one length, got {sorted(lengths)}.")
        self.rows = max(lengths, default=0)
        self.has_tails = np.array([_has_tails(of, stated.get(of.name)) for of in space.inputs])
        self.axes = [each for each in range(space.dim) if each not in {*self.held, *[*self.table][1:]}]

    @property
    def is_listed(self) -> bool:
        """Whether it has no points but the rows of its table, or one point."""
        return set(self.axes) <= set(self.table)

    @cached_property
    def is_continuous(self) -> np.ndarray:
        """For each input, whether it takes other values than whole numbers or those of a short list."""
        points = self.even_points(TRIAL_POINTS)
        has_many_values = np.array([len(np.unique(values)) > MAX_CHOICES for values in points.T])
        is_sampled = np.isin(range(self.space.dim), list(self.table))
        return (points % 1).any(axis=0) & (has_many_values | is_sampled)

    def __reduce__(self) -> tuple[Any, ...]:
        """As plain data, since a user's distribution may be one that cannot be pickled."""
        space = self.space
        records = {
            of.name: marginals.record_of(of, self._stated[of.name])
            for of in space.inputs
            if of.name in self._stated
        }
        return _restored, (space.record() | {"distributions": records}, self.held)

    def at(self, unit: np.ndarray, independent: bool = False) -> np.ndarray:
        """`n x d` points in the user's units. If they are `independent`, each column picks its own row."""
        points = self.space.spread(unit)
        for column, quantile in self._quantiles.items():
            points[:, column] = quantile(unit[:, column].clip(TAIL, 1 - TAIL))
        for column, values in self.table.items():
            if independent:
                points[:, column] = np.sort(values)[self._rows_by(unit[:, column])]
            else:
                points[:, column] = values[self.rows_at(unit)]
        points[:, list(self.held)] = list(self.held.values())
        for each, values in zip(self.space.inputs, points.T, strict=True):
            for value in values[~np.isfinite(values) | each.refuses(values, False)][:1]:
                rule = each.rule if np.isfinite(value) else "expected finite numbers"
                raise InputError(f"distributions: {each.name} reaches {value:g}, but {rule}.")
        return points

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        return self.at(self.unit_at(scores))

    def rows_at(self, unit: np.ndarray) -> np.ndarray:
        """The row of the table that each point of the unit cube picks."""
        return self._rows_by(unit[:, next(iter(self.table))])

    def unit_at(self, scores: np.ndarray) -> np.ndarray:
        """The points of the unit cube that standard normal scores stand for, with one for each axis."""
        unit = np.full((len(scores), self.space.dim), 0.5)
        unit[:, self.axes] = special.ndtr(scores[:, : len(self.axes)])
        return unit

    def even_points(self, count: int) -> np.ndarray:
        """Points that stand for it evenly, and are always the same."""
        return self.at(sobol_points(count, self.space.dim, np.random.default_rng(0)))

    def share_outside(self, points: np.ndarray) -> float:
        """Of these samples. Much is warned of."""
        unit = self.space.cube.to_unit(points)
        if (share := float(np.mean(~in_cube(unit)))) > MUCH:
            names = [
                name
                for name, own in zip(self.space.names, unit.T, strict=True)
                if not in_cube(own[:, None]).all()
            ]
            warn(
                f"{share:.0%} of the distribution lies outside the bounds of {some(names)}, where the "
                "emulator only guesses. Widen the box and make runs there, or truncate the distribution."
            )
        return share

    def dependent(self) -> list[str]:
        """The inputs whose samples are plainly correlated with those of another."""
        columns = [column for column, values in self.table.items() if np.ptp(values)]
        if len(columns) < 2:
            return []
        ranks = np.corrcoef([stats.rankdata(self.table[each]) for each in columns]) - np.eye(len(columns))
        least = max(DEPENDENT, stats.norm.isf(CHANCE / len(columns) ** 2) / self.rows**0.5)
        return [self.space.names[each] for each in np.compress(abs(ranks).max(axis=0) > least, columns)]

    def _rows_by(self, shares: np.ndarray) -> np.ndarray:
        return (shares * self.rows).astype(int).clip(max=self.rows - 1)


def records_of(space: Space, given: Any) -> dict[str, Record]:
    """By the inputs' names and in their order, the plain data for what a user gave."""
    named = by_name(space, given)
    samples = sum(map(length_hint, named.values()))
    check_count("values in the samples", samples, MAX_STORED_SAMPLES, "Give a random part of the rows.")
    return {of.name: marginals.record_of(of, named[of.name]) for of in space.inputs if of.name in named}


def check_for_a_study(space: Space) -> None:
    """Refuse a space's own distributions, if no runs in its box could follow them."""
    distribution = Distribution(space)
    if not distribution.axes:
        raise InputError("distributions: every input is held, so there is only one run to make.")
    extremes = np.array([[0.0], [1.0]]).repeat(space.dim, axis=1)
    distribution.at(extremes, independent=True)
    points = distribution.even_points(TRIAL_POINTS)
    for of, unit in zip(space.inputs, space.cube.to_unit(points).T, strict=True):
        if (share := np.mean(~in_cube(unit[:, None]))) > MOST:
            raise InputError(
                f"distributions: {share:.0%} of {of.name} lies outside its bounds, which are {of}. Check the "
                "units of both, or widen the bounds."
            )
    distribution.share_outside(points)


def generator(seed: Any) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))


def sobol_points(count: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """The first points of a freshly scrambled sequence."""
    return stats.qmc.Sobol(dim, rng=rng).random_base2(int(np.ceil(np.log2(count))))[:count]


def by_name(space: Space, given: Any) -> dict[str, Any]:
    """What a user gave, for each input that it speaks of."""
    if given is None or given is False:
        return {}
    if isinstance(given, Mapping):
        check_aligned(distributions=given)
        for of in space.inputs:
            if _may_be_probabilities(of, given.get(of.name)):
                raise InputError(
                    f"{of.name}: this Series may hold samples, or the probabilities of its labels. Say "
                    "which: pass its to_numpy() for samples, or its to_dict() for probabilities."
                )
        return {one_of("input in distributions:", name, space.names): given[name] for name in given}
    if hasattr(given, "columns") and (names := [name for name in space.names if name in given]):
        return {name: given[name] for name in names}
    if np.ndim(given) == 2:
        return space.columns(space.points(given))
    raise InputError(
        f"distributions: expected names with distributions, as in {{{space.names[0]!r}: "
        f"scipy.stats.norm(5, 1)}}, or a table of samples, got {type(given).__name__}."
    )


def _restored(space: dict[str, Any], held: dict[int, float]) -> Distribution:
    return Distribution(Space.from_record(space), held=held)


def _has_tails(of: Input, marginal: Any) -> bool:
    if not marginals.is_distribution(marginal):
        return False
    steps = np.diff(marginals.quantile_of(of, marginal)(np.linspace(0.01, 0.99, 5)))
    return bool(np.ptp(steps) > steps.mean() / 2)


def _may_be_probabilities(of: Input, given: Any) -> bool:
    """Whether it is a Series that adds up to 1, or whose labels suit the input better than its values."""
    if not isinstance(given, pd.Series) or given.dtype.kind not in "fiu" or not (given >= 0).all():
        return False
    if len(given) <= MAX_CHOICES and abs(given.sum() - 1) < ROUNDED_SUM:
        return True
    if type(of) is Category:
        return bool(given.index.isin(of.choices).all())
    labels = given.index
    if isinstance(labels, pd.RangeIndex) or labels.dtype.kind not in "fiu":
        return False
    return bool(of.low <= labels.min() and labels.max() <= of.high and not of.low <= given.mean() <= of.high)
