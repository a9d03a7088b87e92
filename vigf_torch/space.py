"""A simulator's inputs: their map to the unit cube, and the tables in which users give them."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import compress
from types import MappingProxyType
from typing import Any, Generic, Self, TypeVar

import numpy as np

from vigf_torch.errors import InputError, is_number, one_of, warn
from vigf_torch.kinds import Category, Input, Integer, Listed, from_row, label_of, parse_input
from vigf_torch.marginals import Record
from vigf_torch.options import MAX_INPUTS, check_count
from vigf_torch.support.arrays import (
    as_array_if_nameless,
    as_floats,
    as_objects,
    by_label,
    check_aligned,
    is_tensor,
    library_of,
)

# A run this little beyond the unit cube, as rounding may leave it, still counts as inside.
NEARLY_INSIDE = 0.01

Array = TypeVar("Array", bound=Any)
# Each input has a range, a list of text, a `Choice` or a distribution.
Inputs = Mapping[str, Any] | Sequence[Any] | np.ndarray


class Cube(Generic[Array]):
    """Maps a box onto [0, 1]ᵈ. It works on NumPy arrays or on tensors, whichever `bounds` is.

    Args:
        bounds: `2 x d`, lows then highs. An input whose two are equal is only shifted.
        log_inputs: The columns that are spaced by their logarithm.
        integers: The columns that take whole numbers.
        categories: The columns whose whole numbers have no order.
        lists: For the columns that take only some numbers, those numbers in rising order.

    Attributes:
        probable: Points of the unit cube that stand for the inputs' distribution, unless that is uniform.
    """

    probable: Array | None = None

    def __init__(
        self,
        bounds: Array,
        log_inputs: Sequence[int] = (),
        integers: Sequence[int] = (),
        categories: Sequence[int] = (),
        lists: Mapping[int, Sequence[float]] | None = None,
    ) -> None:
        self.bounds, self.log_inputs, self.categories = bounds, tuple(log_inputs), tuple(categories)
        self._is_log, self.is_whole = self._marked(log_inputs), self._marked([*integers, *categories])
        self._origin, far = self._warp(bounds)
        self._width = far - self._origin + (far == self._origin)
        places = {each: range(int(bounds[0, each]), int(bounds[1, each]) + 1) for each in categories}
        # For each column that has choices, the lowest corner of the box with each of them in its place.
        self._choices = {
            column: self._library.where(self._marked([column]), self._like(values)[:, None], bounds[0])
            for column, values in {**places, **(lists or {})}.items()
        }
        self.choices = {column: self.to_unit(rows)[:, column] for column, rows in self._choices.items()}
        self.is_category, self.is_discrete = (
            self._marked(categories),
            self.is_whole | self._marked(self.choices),
        )

    def to_unit(self, x: Array) -> Array:
        return (self._warp(x) - self._origin) / self._width

    def from_unit(self, unit: Array) -> Array:
        """The inverse of `to_unit`, which may leave the bounds by a rounding error: see `inside`."""
        x = self._origin + unit * self._width
        if not self.log_inputs:
            return x
        return self._library.where(self._is_log, self._library.exp(x * self._is_log), x)

    def stretch(self, x: Array) -> Array:
        """The derivative of each input in its own coordinate of the unit cube."""
        return self._width * self._library.where(self._is_log, x, 1.0)

    def inside(self, unit: Array) -> Array:
        """`from_unit`, as the points would be run: whole where they must be, and within the bounds."""
        where, (low, high) = self._library.where, self.bounds
        x = where(unit <= 0, low, where(unit >= 1, high, self.from_unit(unit).clip(low, high)))
        x = where(self.is_whole, x.round(), x)
        for column, rows in self._choices.items():
            x[..., column] = rows[:, column][self.choice(unit, column)]
        return x

    def snap(self, unit: Array) -> Array:
        """Move points onto the values that each input can take, giving each of them an equal share."""
        width = self.bounds[1] - self.bounds[0]
        steps = self._library.floor(unit * (width + 1)) / width.clip(min=1)
        snapped = self._library.where(self.is_whole, steps, unit * (width > 0)).clip(0, 1)
        for column, values in self.choices.items():
            borders = self._like(range(1, len(values))) / len(values)
            snapped[..., column] = values[(unit[..., column, None] >= borders).sum(-1)]
        return snapped

    def nearest(self, x: Array) -> Array:
        """In the unit cube, the points that can be run and are nearest to these in the user's units."""
        return self.to_unit(self.inside(self.to_unit(x)))

    def choice(self, unit: Array, column: int) -> Array:
        """The place, among a column's choices, of the one that is nearest to each point."""
        return abs(unit[..., column, None] - self.choices[column]).argmin(-1)

    def embed(self, unit: Array) -> Array:
        """Coordinates in which to take distances. Any two values of a category are one unit apart."""
        if not self.categories:
            return unit
        marks = [
            self.choice(unit, each)[..., None] == self._like(range(len(self.choices[each])))
            for each in self.categories
        ]
        parts = [unit * ~self.is_category, *(each * self._like([0.5**0.5]) for each in marks)]
        return self._library.concatenate(parts, -1)

    def locate(self, x: Array) -> Array:
        """The same, for points in the user's units."""
        return self.embed(self.to_unit(x))

    def outside(self, x: Array) -> Array:
        """Which entries of `x` lie beyond the bounds, by more than float32's rounding."""
        return abs(self.to_unit(x) - 0.5) > 0.5 + 1e-5

    def _like(self, values: Sequence[float]) -> Any:
        return np.array(values, dtype=float) if self._library is np else self.bounds.new_tensor(values)

    def _marked(self, columns: Iterable[int]) -> Array:
        marks = self._library.zeros_like(self.bounds[0], dtype=bool)
        for column in columns:
            marks[column] = True
        return marks

    def _warp(self, x: Array) -> Array:
        if not self.log_inputs:
            return x
        where = self._library.where
        return where(self._is_log, self._library.log(where(self._is_log, x, 1.0)), x)

    @property
    def _library(self) -> Any:
        return library_of(self.bounds)


class Space:
    """The box of a simulator's inputs.

    Args:
        inputs: A mapping from names to `(low, high)`, `(low, high, "log")`, `(low, high, "int")`, a list of
            text or a `Choice`, or a sequence of those, which are then named `x0`, `x1`, ….
        distributions: By name, the records of those inputs that are not uniform: see `marginals`.
    """

    distributions: Mapping[str, Record] = MappingProxyType({})  # An old pickle has none of its own.

    def __init__(self, inputs: Inputs, distributions: Mapping[str, Record] | None = None) -> None:
        if is_tensor(inputs):
            raise InputError(
                "inputs: expected a (low, high) pair for each input, got a tensor. "
                "BoTorch's 2 x d bounds are the transpose: pass bounds.T.tolist()."
            )
        if (
            isinstance(inputs, str)
            or not isinstance(inputs, Mapping | Sequence | np.ndarray)
            or not len(inputs)
        ):
            raise InputError(f"inputs: expected names with ranges, as in {{'x': (0, 1)}}, got {inputs!r}.")
        check_count("inputs", len(inputs), MAX_INPUTS)
        self.named = isinstance(inputs, Mapping)
        ranges = inputs if isinstance(inputs, Mapping) else {f"x{i}": spec for i, spec in enumerate(inputs)}
        self.inputs = tuple(parse_input(name, spec) for name, spec in ranges.items())
        self.names = tuple(ranges)
        self.dim = len(self.inputs)
        self.bounds = np.array([(each.low, each.high) for each in self.inputs]).T
        self.cube = self.cube_on(self.bounds)
        self.distributions = dict(distributions or {})

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        specs = {each.name: each.spec() for each in map(from_row, record["inputs"])}
        return cls(specs if record["named"] else list(specs.values()), record.get("distributions"))

    def cube_on(self, bounds: Array) -> Cube[Array]:
        """The map to the unit cube, for the kind of array in which its `bounds` are given."""
        integers, categories, lists = (
            [i for i, each in enumerate(self.inputs) if type(each) is kind]
            for kind in (Integer, Category, Listed)
        )
        logs = [i for i, each in enumerate(self.inputs) if each.is_logged]
        return Cube(bounds, logs, integers, categories, {i: self.inputs[i].choices for i in lists})

    @property
    def size(self) -> float:
        """How many different runs there can be."""
        return math.prod(
            len(each.choices) or (each.high - each.low + 1 if type(each) is Integer else math.inf)
            for each in self.inputs
        )

    def record(self) -> dict[str, Any]:
        """What a file holds, and `from_record` reads."""
        rows = [each.row() for each in self.inputs]
        return {"inputs": rows, "named": self.named, "distributions": dict(self.distributions)}

    def by_name(self, x: np.ndarray) -> dict[str, Any]:
        return {each.name: each.plain(value) for each, value in zip(self.inputs, x.tolist(), strict=True)}

    def columns(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """`n x d` points by name, with each category's values in place of their numbers."""
        return {
            each.name: np.take(each.choices, values.round().astype(int)) if type(each) is Category else values
            for each, values in zip(self.inputs, points.T, strict=True)
        }

    def encode(self, values: Mapping[str, Any]) -> list[float]:
        """The inverse of `by_name`."""
        return [float(each.encode(values[each.name])) for each in self.inputs]

    def held(self, at: Mapping[str, Any]) -> dict[int, float]:
        """By column, the values of some inputs that are given by name."""
        held = {}
        for name, value in at.items():
            of = self.inputs[column := self.names.index(one_of("input in at:", name, self.names))]
            held[column] = float(of.encode(value))
            if of.refuses(held[column], True):
                raise InputError(f"at: {name}: {of.rule}, got {value!r}.")
        return held

    def spread(self, unit: np.ndarray) -> np.ndarray:
        """Points that are uniform in the unit cube, as points that are uniform on each input's own scale."""
        return self.cube.inside(self.cube.snap(unit))

    def call(self, function: Callable[..., Any], x: np.ndarray) -> Any:
        """Call a user's function at `x`: with keywords if the inputs have names, else with one array."""
        if self.named:
            return function(**self.by_name(x))
        return function(
            np.array([*self.by_name(x).values()], dtype=object) if self.cube.categories else x.copy()
        )

    def passing(self, test: Callable[..., Any], points: np.ndarray) -> np.ndarray:
        """Which points pass a user's test. One that `takes_columns` is asked about all of them at once."""
        if getattr(test, "takes_columns", False):
            return np.reshape(test(**self.columns(points)), -1)
        return np.array([bool(self.call(test, x)) for x in points], dtype=bool)

    def points(self, X: Any, whole: bool = False) -> np.ndarray:
        """An `n x d` array from an array, a DataFrame or a dict of columns. `whole` checks the integers."""
        if (rows := by_label(X, self.names)) is not X:
            X = {name: [row.get(name) for row in rows] for name in self.names}
        if self.dim == 1 and _is_named_column(X, self.names[0]):
            X = {X.name: X}
        X = as_array_if_nameless("X", X)
        points = self._from_columns(X) if hasattr(X, "keys") else self._from_rows(X)
        is_finite = np.isfinite(points).all()
        for each, values in zip(self.inputs, points.T, strict=True):
            _refuse(each, values, not is_finite and ~np.isfinite(values), "expected a finite number")
            _refuse(each, values, each.refuses(values, whole), each.rule)
            values[:] = each.exact(values) if whole else values
        return points

    def refusal(self, values: Mapping[str, Any]) -> str:
        """Why a point, given by name, cannot lie on these scales. It is empty if it can."""
        wrong = (
            each for each in self.inputs if each.name in values and each.refuses(values[each.name], False)
        )
        return next((f"{each.name}: {each.rule}, got {values[each.name]:g}" for each in wrong), "")

    def warn_if_outside(self, points: np.ndarray, are_runs: bool = False) -> None:
        extremes = np.array([points.min(axis=0), points.max(axis=0)]) if len(points) > 2 else points
        if names := ", ".join(compress(self.names, self.cube.outside(extremes).any(axis=0).flat)):
            what, result = (
                ("runs", ". They are used all the same")
                if are_runs
                else ("points", ", so the emulator extrapolates")
            )
            warn(f"Some {what} lie outside the bounds of {names}{result}.")

    def _from_rows(self, X: Any) -> np.ndarray:
        rows = as_objects(X) if self.cube.categories else as_floats("X", X)
        if rows.ndim < 2 and (self.dim == 1 or rows.size in (0, self.dim)):
            rows = rows.reshape(-1, self.dim)
        if rows.ndim != 2 or rows.shape[1] != self.dim:
            raise InputError(
                f"X: expected n x {self.dim} values ({', '.join(self.names)}), got shape {rows.shape}."
            )
        if not self.cube.categories:
            return rows
        return np.column_stack([_encoded(*each) for each in zip(self.inputs, rows.T, strict=True)])

    def _from_columns(self, table: Any) -> np.ndarray:
        given = Counter(table.keys())
        if isinstance(table, Mapping):  # A DataFrame may well hold outputs and notes too.
            for name in given:
                one_of("input", name, self.names)
        for name in self.names:
            if given[name] != 1:
                raise InputError(
                    f"X: expected one column for each of {', '.join(self.names)}, "
                    f"got {given[name]} for {name!r} among {list(given)}."
                )
        check_aligned(X=table)
        columns = [each.encode(table[each.name]) for each in self.inputs]
        if len({column.shape for column in columns if column.ndim}) > 1 or max(c.ndim for c in columns) > 1:
            shapes = ", ".join(f"{name} {c.shape}" for name, c in zip(self.names, columns, strict=True))
            raise InputError(f"X: expected flat columns of one length, or single numbers, got {shapes}.")
        return np.column_stack(np.broadcast_arrays(*columns))


def in_cube(unit: Array) -> Array:
    """Which of `n x d` runs speak of the unit cube."""
    return (abs(unit - 0.5) <= 0.5 + NEARLY_INSIDE).all(-1)


def _is_named_column(X: Any, input_name: str) -> bool:
    """Whether it is a Series with a name. A table's row may have one too, but is labelled by input."""
    return (
        hasattr(X, "keys") and getattr(X, "ndim", 0) == 1 and isinstance(X.name, str) and input_name not in X
    )


def _refuse(of: Input, values: np.ndarray, wrong: Any, rule: str) -> None:
    for row in () if wrong is False else np.flatnonzero(wrong):
        raise InputError(f"{of.name}: {rule}, got {values[row]} in row {row}.")


def _encoded(of: Input, values: np.ndarray) -> np.ndarray:
    """In rows, a category may be given by its place, as `Run.x` has it."""
    if type(of) is not Category or not all(
        is_number(each) and each in range(len(of.choices)) for each in values
    ):
        return of.encode(values)
    for value in values:
        if (label := label_of(value)) in of.choices and label != of.plain(value):
            raise InputError(
                f"{of.name}: {label} may be the value {label!r}, or the place of {of.plain(value)!r} among "
                "the choices. Give it as text, or give the inputs by name."
            )
    return values.astype(float)
