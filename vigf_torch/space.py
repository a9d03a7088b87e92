"""A simulator's inputs: their names, ranges and scales, and the tables in which users give them."""

import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from vigf_torch.cube import Cube
from vigf_torch.errors import InputError, is_number, one_of, suggestion
from vigf_torch.limits import MAX_INPUTS, check_count

Inputs = Mapping[str, Sequence[Any]] | Sequence[Sequence[Any]] | np.ndarray
SCALES = ("linear", "log", "int")


class Input(NamedTuple):
    name: str
    low: float
    high: float
    scale: str


class Space:
    """The box of a simulator's inputs.

    Args:
        inputs: A mapping from names to `(low, high)`, `(low, high, "log")` or `(low, high, "int")`, or a
            sequence of such tuples, which are then named `x0`, `x1`, ….
    """

    def __init__(self, inputs: Inputs) -> None:
        if "torch" in sys.modules and isinstance(inputs, sys.modules["torch"].Tensor):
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
        self.inputs = tuple(_parse_input(name, spec) for name, spec in ranges.items())
        self.names = tuple(ranges)
        self.dim = len(self.inputs)
        self.bounds = np.array([(each.low, each.high) for each in self.inputs]).T
        self.integers = [i for i, each in enumerate(self.inputs) if each.scale == "int"]
        self.cube = Cube(self.bounds, [i for i, each in enumerate(self.inputs) if each.scale == "log"])

    def by_name(self, x: np.ndarray) -> dict[str, float]:
        pairs = zip(self.inputs, x.tolist(), strict=True)
        return {each.name: round(value) if each.scale == "int" else value for each, value in pairs}

    def call(self, function: Callable[..., Any], x: np.ndarray) -> Any:
        """Call a user's function at `x`: with keywords if the inputs have names, else with one array."""
        return function(**self.by_name(x)) if self.named else function(x.copy())

    def points(self, X: Any, whole: bool = False) -> np.ndarray:
        """An `n x d` array from an array, a DataFrame or a dict of columns. `whole` checks the integers."""
        points = self._from_columns(X) if hasattr(X, "keys") else as_floats("X", X)
        if points.ndim < 2 and (self.dim == 1 or points.size in (0, self.dim)):
            points = points.reshape(-1, self.dim)
        if points.ndim != 2 or points.shape[1] != self.dim:
            raise InputError(
                f"X: expected n x {self.dim} values ({', '.join(self.names)}), got shape {points.shape}."
            )
        self._refuse(points, ~np.isfinite(points), "expected a finite number")
        scales = np.array([each.scale for each in self.inputs])
        self._refuse(points, (scales == "log") & (points <= 0), "a log scale needs values above 0")
        if whole:
            self._refuse(points, (scales == "int") & (points != points.round()), "expected a whole number")
        return points

    def outside(self, points: np.ndarray) -> list[str]:
        """The names of the inputs in which some point lies beyond the bounds."""
        extremes = np.array([points.min(axis=0), points.max(axis=0)]) if len(points) else points
        return [self.names[column] for column in np.flatnonzero(self.cube.outside(extremes).any(axis=0))]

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
        columns = [as_floats(name, table[name]) for name in self.names]
        if len({column.shape for column in columns if column.ndim}) > 1 or max(c.ndim for c in columns) > 1:
            shapes = ", ".join(f"{name} {c.shape}" for name, c in zip(self.names, columns, strict=True))
            raise InputError(f"X: expected flat columns of one length, or single numbers, got {shapes}.")
        return np.column_stack(np.broadcast_arrays(*columns))

    def _refuse(self, points: np.ndarray, wrong: np.ndarray, expected: str) -> None:
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise InputError(f"{self.names[column]}: {expected}, got {points[row, column]} in row {row}.")


def as_floats(what: str, values: Any) -> np.ndarray:
    """A float64 copy of numbers in any container, tensors included."""
    try:
        array = np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)
        if array.dtype.kind == "c":
            raise TypeError("they are complex")
        return array.astype(float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what}: expected real numbers, but {error}.") from None


def _parse_input(name: Any, spec: Any) -> Input:
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"inputs: a name must be text that is not empty, got {name!r}.")
    if isinstance(spec, str) or not isinstance(spec, Sequence | np.ndarray) or len(spec) not in (2, 3):
        raise InputError(f'{name}: expected (low, high) or (low, high, "log" or "int"), got {spec!r}.')
    low, high, scale = spec[0], spec[1], spec[2] if len(spec) == 3 else "linear"
    if not (is_number(low) and is_number(high)):
        raise InputError(f"{name}: low and high must be finite numbers, got ({low!r}, {high!r}).")
    if low >= high:
        raise InputError(f"{name}: low must be below high, got ({low}, {high}).")
    if scale not in SCALES:
        raise InputError(f"{name}: unknown scale {scale!r}. {suggestion(scale, SCALES)}")
    if scale == "log" and low <= 0:
        raise InputError(f'{name}: a log scale needs low > 0, got ({low}, {high}). Raise low, or drop "log".')
    if scale == "int" and not (low == int(low) and high == int(high)):
        raise InputError(f'{name}: "int" needs whole numbers for low and high, got ({low}, {high}).')
    return Input(name, float(low), float(high), scale)
