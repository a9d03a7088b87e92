"""The distribution of a simulator's inputs, as a map from uniform points of the unit cube."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from vigf_torch.errors import InputError, one_of, warn, whole_number
from vigf_torch.kinds import Category, Input, Integer
from vigf_torch.options import MAX_CHOICES
from vigf_torch.space import Space, in_cube
from vigf_torch.support.arrays import as_floats, check_aligned
from vigf_torch.support.words import some

# More than this share outside the box is warned of.
MUCH = 0.01
# Columns are dependent if their ranks have this correlation, and chance does not explain it.
DEPENDENT, CHANCE = 0.1, 1e-4
TAIL = 1e-12
# Probabilities that were rounded, as thirds are to 0.33, add up to within this of 1.
ROUNDED_SUM = 0.015

Quantile = Callable[[np.ndarray], np.ndarray]


class Distribution:
    """Of all inputs, from what a user gave for some of them: see `propagate`.

    Attributes:
        held: By column, the inputs that have one value.
        table: By column, those that were given as samples. A row's values stay together.
        axes: The columns of the unit cube that matter. The table's first one picks its row.
    """

    def __init__(self, space: Space, given: Any) -> None:
        self.space, self._quantiles = space, dict[int, Quantile]()
        self.held, self.table = dict[int, float](), dict[int, np.ndarray]()
        for name, own in _by_name(space, given).items():
            of = space.inputs[
                column := space.names.index(one_of("input in distributions:", name, space.names))
            ]
            if isinstance(own, Mapping):
                self._quantiles[column] = _weighted(of, own)
            elif quantile := getattr(own, "ppf", getattr(own, "icdf", None)):
                self._quantiles[column] = _checked(of, quantile)
            elif (values := _values(of, own)).ndim:
                self.table[column] = values
            else:
                self.held[column] = float(values)
        if len(lengths := {len(each) for each in self.table.values()}) > 1:
            raise InputError(f"distributions: expected samples of one length, got {sorted(lengths)}.")
        self.rows = max(lengths, default=0)
        self.axes = [each for each in range(space.dim) if each not in {*self.held, *[*self.table][1:]}]

    @property
    def is_listed(self) -> bool:
        """Whether it has no points but the rows of its table, or one point."""
        return set(self.axes) <= set(self.table)

    def at(self, unit: np.ndarray, independent: bool = False) -> np.ndarray:
        """`n x d` points in the user's units. If they are `independent`, each column picks its own row."""
        points = self.space.spread(unit)
        for column, quantile in self._quantiles.items():
            points[:, column] = quantile(unit[:, column].clip(TAIL, 1 - TAIL))
        for column, values in self.table.items():
            rows = (unit[:, column if independent else next(iter(self.table))] * self.rows).astype(int)
            points[:, column] = (np.sort(values) if independent else values)[rows.clip(max=self.rows - 1)]
        points[:, list(self.held)] = list(self.held.values())
        for each, values in zip(self.space.inputs, points.T, strict=True):
            for value in values[~np.isfinite(values) | each.refuses(values, False)][:1]:
                rule = each.rule if np.isfinite(value) else "expected finite numbers"
                raise InputError(f"distributions: {each.name} reaches {value:g}, but {rule}.")
        return points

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


def generator(seed: Any) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))


def sobol_points(count: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """The first points of a freshly scrambled sequence."""
    return stats.qmc.Sobol(dim, rng=rng).random_base2(int(np.ceil(np.log2(count))))[:count]


def _by_name(space: Space, given: Any) -> Mapping[str, Any]:
    if given is None or isinstance(given, Mapping):
        check_aligned(distributions=given)
        for of in space.inputs:
            if given and _may_be_probabilities(of, given.get(of.name)):
                raise InputError(
                    f"{of.name}: this Series may hold samples, or the probabilities of its labels. Say "
                    "which: pass its to_numpy() for samples, or its to_dict() for probabilities."
                )
        return given or {}
    if hasattr(given, "columns") and (names := [name for name in space.names if name in given]):
        return {name: given[name] for name in names}
    if np.ndim(given) == 2:
        return space.columns(space.points(given))
    raise InputError(
        f"distributions: expected names with distributions, as in {{{space.names[0]!r}: "
        f"scipy.stats.norm(5, 1)}}, or a table of samples, got {type(given).__name__}."
    )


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


def _values(of: Input, given: Any) -> np.ndarray:
    if hasattr(given, "rvs"):
        raise InputError(f"{of.name}: expected a distribution of one number. Give a joint one as samples.")
    values = of.encode(given)
    if values.shape == (2,) and type(of) is not Category:
        raise InputError(
            f"{of.name}: two numbers may be a range, or a mean and a deviation. Say which, as with "
            "scipy.stats.uniform(low, high - low)."
        )
    if values.ndim > 1 or not values.size:
        raise InputError(f"{of.name}: expected one value or a column of samples, got shape {values.shape}.")
    return values


def _weighted(of: Input, weights: Mapping[Any, Any]) -> Quantile:
    values, shares = of.encode(list(weights)), as_floats(of.name, list(weights.values()))
    if not (shares.ndim == 1 and (shares >= 0).all() and 0 < shares.sum() < np.inf):
        raise InputError(f"{of.name}: expected a probability of 0 or more for each value, got {weights}.")
    return lambda u: values[(shares.cumsum() / shares.sum()).searchsorted(u)]


def _checked(of: Input, quantile: Quantile) -> Quantile:
    if type(of) is Category:
        raise InputError(
            f"{of.name} is a category. Give a probability for each value, as in {{{of.choices[0]!r}: 0.7, "
            f"{of.choices[1]!r}: 0.3}}."
        )
    try:
        is_valid = np.isfinite(median := quantile(np.array(0.5))).all() and not np.ndim(median)
    except TypeError:
        is_valid = False
    if not is_valid:
        raise InputError(f"{of.name}: expected a distribution of one number, with valid parameters.")
    if type(of) is Integer:
        return lambda u: np.round(quantile(u))
    return quantile
