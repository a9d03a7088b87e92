"""A simulator's inputs: their kinds, their map to the unit cube, and the tables in which users give them."""

import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from vigf_torch.arrays import as_floats, by_label, check_aligned
from vigf_torch.errors import InputError, is_number, one_of, suggestion, warn
from vigf_torch.options import MAX_INPUTS, check_count

# A run this little beyond the unit cube, as rounding may leave it, still counts as inside.
NEARLY_INSIDE = 0.01

Array = TypeVar("Array", bound=Any)
Inputs = Mapping[str, Sequence[Any]] | Sequence[Sequence[Any]] | np.ndarray


@dataclass(frozen=True)
class Input:
    """An input that takes any value between its bounds. The other kinds derive from it."""

    name: str
    low: float
    high: float
    scale: ClassVar[str] = "linear"
    rule: ClassVar[str] = ""  # What is said of a value that it `refuses`.

    def refuses(self, values: Any, as_run: bool) -> Any:
        """Which finite values it cannot take: in a run or, if not `as_run`, in a prediction."""
        return False

    def plain(self, value: float) -> float:
        """As a simulator is given it."""
        return value

    def __str__(self) -> str:
        return f"{self.low:.12g} to {self.high:.12g}"


class Log(Input):
    scale, rule = "log", "a log scale needs values above 0"

    def refuses(self, values: Any, as_run: bool) -> Any:
        return values <= 0

    def __str__(self) -> str:
        return f"{super().__str__()}, log scale"


class Integer(Input):
    scale, rule = "int", "expected a whole number"

    def refuses(self, values: Any, as_run: bool) -> Any:
        return as_run & (values % 1 != 0)

    def plain(self, value: float) -> float:
        return int(value) if value.is_integer() else value

    def __str__(self) -> str:
        return f"{super().__str__()}, whole numbers"


KINDS = {kind.scale: kind for kind in (Input, Log, Integer)}


class Cube(Generic[Array]):
    """Maps a box onto [0, 1]ᵈ. It works on NumPy arrays or on tensors, whichever `bounds` is.

    Args:
        bounds: `2 x d`, lows then highs. An input whose two are equal is only shifted.
        log_inputs: The columns that are spaced by their logarithm.
        integers: The columns that take whole numbers.
    """

    def __init__(self, bounds: Array, log_inputs: Sequence[int] = (), integers: Sequence[int] = ()) -> None:
        self.bounds = bounds
        self.log_inputs = tuple(log_inputs)
        self._is_log, self.is_whole = self._marked(log_inputs), self._marked(integers)
        self._origin, far = self._warp(bounds)
        self._width = far - self._origin + (far == self._origin)

    def to_unit(self, x: Array) -> Array:
        return (self._warp(x) - self._origin) / self._width

    def from_unit(self, unit: Array) -> Array:
        """The inverse of `to_unit`, which may leave the bounds by a rounding error: see `inside`."""
        x = self._origin + unit * self._width
        if not self.log_inputs:
            return x
        return self._library.where(self._is_log, self._library.exp(x * self._is_log), x)

    def inside(self, unit: Array) -> Array:
        """`from_unit`, as the points would be run: whole where they must be, and within the bounds."""
        where, (low, high) = self._library.where, self.bounds
        x = where(unit <= 0, low, where(unit >= 1, high, self.from_unit(unit).clip(low, high)))
        return where(self.is_whole, x.round(), x)

    def snap(self, unit: Array) -> Array:
        """Move points onto the values that each input can take, giving each whole number an equal share."""
        width = self.bounds[1] - self.bounds[0]
        steps = self._library.floor(unit * (width + 1)) / width.clip(min=1)
        return self._library.where(self.is_whole, steps, unit * (width > 0)).clip(0, 1)

    def outside(self, x: Array) -> Array:
        """Which entries of `x` lie beyond the bounds, by more than float32's rounding."""
        return abs(self.to_unit(x) - 0.5) > 0.5 + 1e-5

    def _marked(self, columns: Sequence[int]) -> Array:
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
        return np if isinstance(self.bounds, np.ndarray) else sys.modules["torch"]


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
        logs, self.integers = (
            [i for i, each in enumerate(self.inputs) if type(each) is k] for k in (Log, Integer)
        )
        self.cube = Cube(self.bounds, logs, self.integers)

    def record(self) -> dict[str, Any]:
        """What a file holds, and `from_record` reads."""
        return {
            "inputs": [[each.name, each.low, each.high, each.scale] for each in self.inputs],
            "named": self.named,
        }

    def by_name(self, x: np.ndarray) -> dict[str, float]:
        return {each.name: each.plain(value) for each, value in zip(self.inputs, x.tolist(), strict=True)}

    def spread(self, unit: np.ndarray) -> np.ndarray:
        """Points that are uniform in the unit cube, as points that are uniform on each input's own scale."""
        return self.cube.inside(self.cube.snap(unit))

    def call(self, function: Callable[..., Any], x: np.ndarray) -> Any:
        """Call a user's function at `x`: with keywords if the inputs have names, else with one array."""
        return function(**self.by_name(x)) if self.named else function(x.copy())

    def points(self, X: Any, whole: bool = False) -> np.ndarray:
        """An `n x d` array from an array, a DataFrame or a dict of columns. `whole` checks the integers."""
        if (rows := by_label(X, self.names)) is not X:
            X = {name: [row.get(name) for row in rows] for name in self.names}
        points = self._from_columns(X) if hasattr(X, "keys") else as_floats("X", X)
        if points.ndim < 2 and (self.dim == 1 or points.size in (0, self.dim)):
            points = points.reshape(-1, self.dim)
        if points.ndim != 2 or points.shape[1] != self.dim:
            raise InputError(
                f"X: expected n x {self.dim} values ({', '.join(self.names)}), got shape {points.shape}."
            )
        for each, values in zip(self.inputs, points.T, strict=True):
            _refuse(each, values, ~np.isfinite(values), "expected a finite number")
            _refuse(each, values, each.refuses(values, whole), each.rule)
        return points

    def refusal(self, values: Mapping[str, float]) -> str:
        """Why a point, given by name, cannot lie on these scales. It is empty if it can."""
        wrong = (
            each for each in self.inputs if each.name in values and each.refuses(values[each.name], False)
        )
        return next((f"{each.name}: {each.rule}, got {values[each.name]:g}" for each in wrong), "")

    def warn_if_outside(self, points: np.ndarray, are_runs: bool = False) -> None:
        extremes = np.array([points.min(axis=0), points.max(axis=0)]) if len(points) else points
        if names := ", ".join(np.array(self.names)[self.cube.outside(extremes).any(axis=0)]):
            what, result = (
                ("runs", ". They are used all the same")
                if are_runs
                else ("points", ", so the emulator extrapolates")
            )
            warn(f"Some {what} lie outside the bounds of {names}{result}.")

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
        columns = [as_floats(name, table[name]) for name in self.names]
        if len({column.shape for column in columns if column.ndim}) > 1 or max(c.ndim for c in columns) > 1:
            shapes = ", ".join(f"{name} {c.shape}" for name, c in zip(self.names, columns, strict=True))
            raise InputError(f"X: expected flat columns of one length, or single numbers, got {shapes}.")
        return np.column_stack(np.broadcast_arrays(*columns))


def in_cube(unit: Array) -> Array:
    """Which of `n x d` runs speak of the unit cube."""
    return (abs(unit - 0.5) <= 0.5 + NEARLY_INSIDE).all(-1)


def from_record(record: Mapping[str, Any]) -> Inputs:
    ranges = {name: tuple(rest) for name, *rest in record["inputs"]}
    return ranges if record["named"] else list(ranges.values())


def _refuse(of: Input, values: np.ndarray, wrong: Any, rule: str) -> None:
    for row in np.flatnonzero(wrong):
        raise InputError(f"{of.name}: {rule}, got {values[row]} in row {row}.")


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
    if not isinstance(scale, str) or scale not in KINDS:
        raise InputError(f"{name}: unknown scale {scale!r}. {suggestion(scale, KINDS)}")
    if scale == "log" and low <= 0:
        raise InputError(f'{name}: a log scale needs low > 0, got ({low}, {high}). Raise low, or drop "log".')
    if scale == "int" and not (low == int(low) and high == int(high)):
        raise InputError(f'{name}: "int" needs whole numbers for low and high, got ({low}, {high}).')
    return KINDS[scale](name, float(low), float(high))
