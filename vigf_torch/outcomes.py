"""What a simulator gave back, as outputs or as the reason for a failure."""

import math
import reprlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from vigf_torch.coordinates import Axes, Labelled, axes_of
from vigf_torch.errors import InputError, one_of
from vigf_torch.gradients import Sources
from vigf_torch.layout import mask_of
from vigf_torch.options import MAX_OUTPUTS, MAX_VALUES, check_count
from vigf_torch.support.arrays import as_floats, by_label, is_tuple_of_tensors
from vigf_torch.support.numbering import numbered_columns

DEFAULT_OUTPUT = "y"
OTHER_SHAPE = "but other runs gave"
KEPT = "The values are kept in `run.rejected` and in the history."
# NaNs are a mask once so many runs have them at the very same places, and no run has fewer.
MASK_WITNESSES = 2

# By name, each a float or an array that cannot be written to.
Outputs = dict[str, Any]


class Outcome(NamedTuple):
    """What came of a run.

    Attributes:
        rejected: The values that it gave and that cannot be used. They are kept all the same.
        warning: What the user must be told of those. A NaN needs none, since it is how a failure is told.
        coordinates: Those that came with its arrays.
    """

    outputs: Outputs
    error: str | None = None
    rejected: Mapping[str, Any] = {}
    warning: str = ""
    coordinates: Mapping[str, Axes] = {}

    @property
    def failed(self) -> bool:
        return self.error is not None


class Expected(NamedTuple):
    """The outputs that a result should have. Until the first result there may be no `names`.

    Attributes:
        optional: Those that were added to a campaign later, and that a run may lack.
        dropped: Those that the campaign no longer emulates. A result may still have them.
        shapes: Of those that some run has. That of a number is ().
        errors: For each output whose noise is known, the output that holds its standard deviation.
        masks: For each array that has them, the places that are NaN in every run.
        gradients: The outputs that hold derivatives. A run may lack any of those.
    """

    names: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()
    shapes: Mapping[str, tuple[int, ...]] = {}
    errors: Mapping[str, str] = {}
    masks: Mapping[str, np.ndarray] = {}
    gradients: Sources = Sources()

    @property
    def results(self) -> list[str]:
        """The names but for those of derivatives, which are no result by themselves."""
        return [name for name in self.names if name not in self.gradients.names]

    @property
    def required(self) -> list[str]:
        return [name for name in self.results if name not in self.optional]


ANY = Expected()


def describe(reason: Any) -> str:
    """The reason for a failure, as text that any file can hold."""
    text = f"{type(reason).__name__}: {reason}" if isinstance(reason, BaseException) else str(reason)
    return text.encode(errors="backslashreplace").decode()


def plain(value: Any) -> float | np.ndarray | Labelled | Outputs | None:
    """A simulator's result, in floats and arrays of them, which need no other library."""
    if _is_named_series(value):
        value = value.to_dict()
    if not isinstance(value, Mapping):
        if _may_be_several_outputs(value):
            raise InputError(
                f"Expected one number, got {reprlib.repr(value)}. Give several outputs as a dict, and a "
                "curve as an array."
            )
        return None if value is None else _value(DEFAULT_OUTPUT, value)
    if not value or not all(isinstance(name, str) and name.strip() for name in value):
        raise InputError(f"Expected a number, or names with numbers, got {reprlib.repr(value)}.")
    check_count("outputs", len(value), MAX_OUTPUTS, "Give a curve or a field as one array, under one name.")
    return {name: _value(name, each) for name, each in value.items()}


def outcome_of(value: Any, error: Any = None, expected: Expected = ANY) -> Outcome:
    """Read a simulator's result."""
    if (result := plain(value)) is None:
        return Outcome({}, describe("The simulator gave no value." if error is None else error))
    values, sources = _by_name(result, expected), expected.gradients
    values = values | {name: sources.in_order(name, values[name]) for name in sources.names if name in values}
    if not expected.names:
        sources.check_names({name: np.shape(each) for name, each in named(values, expected).items()})
    coordinates = {name: each.axes for name, each in values.items() if isinstance(each, Labelled)}
    values = without_empty_derivatives(named(values, expected), expected)
    return _judged(values, error, expected)._replace(coordinates=coordinates)


def without_empty_derivatives(values: Outputs, expected: Expected) -> Outputs:
    sources = expected.gradients.names
    return {name: each for name, each in values.items() if name not in sources or np.isfinite(each).any()}


def _judged(values: Outputs, error: Any, expected: Expected) -> Outcome:
    names, spare = expected.names, (*expected.optional, *expected.dropped, *expected.gradients.names)
    for name in values:
        if np.ndim(values[name]) and expected.shapes.get(name) == ():
            size = in_words(np.shape(values[name]))
            raise InputError(f"{name}: expected one number. This run gave {size}, {OTHER_SHAPE} one.")
    flaws = {name: flaw for name in values if (flaw := flaw_in(name, values[name], expected))}
    has_a_result = any(name in values and name not in flaws for name in expected.results)
    if fatal := [flaw for name, flaw in flaws.items() if name not in spare or not has_a_result]:
        reason = f"The simulator gave {', '.join(fatal)}." if error is None else error
        return failure(describe(reason), values)
    if error is not None:
        raise InputError(f"Got both a value and the error {error!r}. For a failed run, the value is None.")
    sound = [name for name in values if name not in flaws]
    if names and not ({*expected.required} <= {*sound} <= {*names, *spare} and has_a_result):
        raise InputError(f"Expected the outputs {list(names)}, as in earlier runs, got {sound}.")
    shapes = {name: np.shape(values[name]) for name in sound}
    check_errors(expected.errors, dict.fromkeys(names, ()) | shapes)
    expected.gradients.check(dict.fromkeys(expected.results, ()) | shapes)
    return success({name: values[name] for name in (*names, *values) if name in values}, flaws)


def flaw_in(name: str, value: Any, expected: Expected) -> str:
    """What makes a run with this value a failure, if anything does."""
    if name in expected.gradients.names:
        return ""
    shape, usual = np.shape(value), expected.shapes.get(name)
    if not shape and not math.isfinite(value):
        return f"{name} = {value}"
    if usual not in (None, shape):
        return f"{name} as {in_words(shape)}, {OTHER_SHAPE} {in_words(usual or ())}"
    if shape:
        is_wrong = ~np.isfinite(value)
        if name in expected.masks and expected.masks[name].shape == shape:
            is_wrong &= ~(expected.masks[name] & np.isnan(value))
        if is_wrong.any():
            place = np.argwhere(is_wrong)[0].tolist()
            return f"{name}{place} = {value[tuple(place)]}"
    if name in expected.errors.values() and np.nanmin(value) < 0:
        return f"{name} = {np.nanmin(value)}, but a standard deviation cannot be negative"
    return ""


def failure(error: str, values: Outputs) -> Outcome:
    """Of a run that gave these values, which cannot be used together."""
    rejected = _worth_keeping(values)
    is_misshapen = bool(rejected) and OTHER_SHAPE in error
    return Outcome({}, error, rejected, _rejection(error) if is_misshapen else "")


def success(values: Outputs, flaws: Mapping[str, str]) -> Outcome:
    """Of a run that counts without those of its values that have `flaws`."""
    outputs = {name: value for name, value in values.items() if name not in flaws}
    rejected = _worth_keeping({name: values[name] for name in flaws})
    if not rejected:
        return Outcome(outputs)
    reasons = ", ".join(flaws[name] for name in rejected)
    warning = _rejection(f"Only the other outputs are used, since the simulator gave {reasons}.")
    return Outcome(outputs, None, rejected, warning)


def named(result: Any, expected: Expected) -> Outputs:
    """A `plain` result by name, without its coordinates."""
    values = _by_name(result, expected)
    return {name: each.values if isinstance(each, Labelled) else each for name, each in values.items()}


def _by_name(result: Any, expected: Expected) -> dict[str, Any]:
    """A bare value is that of the only output."""
    if isinstance(result, dict):
        return result
    return {expected.results[0] if len(expected.results) == 1 else DEFAULT_OUTPUT: result}


def check_errors(errors: Mapping[str, str], shapes: Mapping[str, tuple[int, ...]]) -> None:
    """`shapes` has all of the outputs. An array's noise may be one number, for every place."""
    for name, source in errors.items():
        own, of_noise = (shapes[one_of("output in noisy:", each, shapes)] for each in (name, source))
        if of_noise not in ((), own):
            raise InputError(
                f"noisy: {name} has {in_words(own)}, but its standard deviation {source} has "
                f"{in_words(of_noise)}. Give one for each value, or one for all."
            )


def in_words(shape: tuple[int, ...]) -> str:
    return f"{' x '.join(f'{size:,}' for size in shape)} values" if shape else "one number"


def outcomes_of(y: Any, count: int, expected: Expected) -> list[Outcome]:
    """Read the results of `count` runs, from an array, a dict of columns, a DataFrame or a list of dicts."""
    y = by_label(y, expected.names)
    if isinstance(y, list | tuple) and len(y) == count and any(isinstance(row, Mapping) for row in y):
        rows = list(y)
    else:
        columns = {name: _cells(name, each, count, expected) for name, each in _columns(y, expected).items()}
        table = zip(*columns.values(), strict=True)
        rows = [row[0] if None in columns else dict(zip(columns, row, strict=True)) for row in table]
    new_shapes = {
        name: shape for name, shape in _commonest_shapes(rows).items() if name not in expected.shapes
    }
    expected = expected._replace(
        shapes={**new_shapes, **expected.shapes}, masks={**_masks(rows, new_shapes), **expected.masks}
    )
    outcomes = []
    for row in rows:
        outcomes.append(outcome_of(row, expected=expected))
        expected = expected._replace(names=expected.names or tuple(outcomes[-1].outputs))
    return outcomes


def with_arrays(table: Any, names: Sequence[str]) -> dict[Any, Any]:
    """A table's columns. Those that are numbered after one of the `names` that it lacks become one array."""
    columns = {name: table[name] for name in table}
    free = [name for name in columns if name not in names]
    for name, places in numbered_columns([name for name in names if name not in columns], free).items():
        values = [as_floats(name, columns.pop(free[place])) for place in places.flat]
        columns[name] = np.stack(values, axis=-1).reshape(-1, *places.shape)
    return columns


def _worth_keeping(values: Outputs) -> Outputs:
    return {name: value for name, value in values.items() if np.isfinite(value).any()}


def _rejection(reason: str) -> str:
    if OTHER_SHAPE not in reason:
        return f"{reason} {KEPT}"
    return f"{reason} {KEPT} If the other runs are the odd ones, exclude or amend those, and these come back."


def _columns(y: Any, expected: Expected) -> dict[str | None, Any]:
    if isinstance(y, Mapping) or hasattr(y, "columns"):
        names = expected.names or expected.gradients.names
        return with_arrays(y, names) if names else {name: y[name] for name in y}
    if len(names := tuple(expected.results)) == 1 and expected.shapes.get(names[0]):
        return {names[0]: y}
    array = as_floats("y", y)
    return dict(zip(names, array.T, strict=True)) if array.shape[1:] == (len(names),) else {None: array}


def _cells(name: str | None, column: Any, count: int, expected: Expected) -> list[Any]:
    """A value for each run. Only a column with a name may hold arrays, which need not be of one shape."""
    if name in expected.gradients.names and is_tuple_of_tensors(column):
        column = expected.gradients.by_run(name, column, count)
    holds_objects = isinstance(column, list | tuple) or (
        np.ndim(column) == 1 and getattr(column, "dtype", None) == np.dtype(object)
    )
    if holds_objects and len(column) == count and any(map(_is_array, column)):
        return [_with_axes(as_floats(name or "y", each), axes_of(each)) for each in column]
    array = np.atleast_1d(as_floats(name or "y", column))
    if count == 1 and array.shape == expected.shapes.get(name or ""):
        return [_with_axes(array, axes_of(column))]
    if len(array) != count or (name is None and array.size != count):
        raise InputError(
            f"y: expected {count} values, one for each row of X, got shape {array.shape}. "
            "For several outputs, or an array from each run, give a dict of columns."
        )
    if array.size == count:
        return array.ravel().tolist()
    axes = axes_of(column, start=1)
    return [_with_axes(row, axes) for row in array]


def _with_axes(array: np.ndarray, axes: Axes) -> np.ndarray | Labelled:
    return Labelled(array, axes) if axes else array


def _masks(rows: list[Any], shapes: Mapping[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    masks = {}
    for name, shape in shapes.items():
        arrays = (as_floats(name, row[name]) for row in rows if isinstance(row, Mapping) and name in row)
        if (mask := mask_of((each for each in arrays if each.shape == shape), MASK_WITNESSES)) is not None:
            masks[name] = mask
    return masks


def _commonest_shapes(rows: list[Any]) -> dict[str, tuple[int, ...]]:
    """Of the outputs that are arrays in some of the rows."""
    cells = (each for row in rows if isinstance(row, Mapping) for each in row.items())
    shapes = (
        (name, as_floats(name, each).shape if isinstance(each, list | tuple) else tuple(np.shape(each)))
        for name, each in cells
    )
    counts = Counter((name, shape) for name, shape in shapes if math.prod(shape) > 1)
    return dict(pair for pair, _ in reversed(counts.most_common()))


def _may_be_several_outputs(value: Any) -> bool:
    """A tuple may, unless it holds tensors of one shape, which are one array."""
    if is_tuple_of_tensors(value):
        return len({getattr(part, "shape", None) for part in value}) > 1
    return isinstance(value, tuple) and len(value) > 1


def _is_array(cell: Any) -> bool:
    return isinstance(cell, list | tuple) or np.ndim(cell) > 0


def _is_named_series(value: Any) -> bool:
    is_series = hasattr(value, "to_dict") and getattr(value, "ndim", 0) == 1
    return is_series and len(value) > 1 and all(isinstance(name, str) for name in value.index)


def _value(name: str, value: Any) -> float | np.ndarray | Labelled:
    if type(value) is float:
        return value
    array = None if isinstance(value, str | bytes) else as_floats(name, value)
    if array is None or not array.size:
        raise InputError(f"{name}: expected one number or an array of them, got {reprlib.repr(value)}.")
    check_count(f"values in {name}", array.size, MAX_VALUES, "Keep fewer of them.")
    array.flags.writeable = False
    if array.size == 1:
        return array.item()
    return _with_axes(array, value.axes if isinstance(value, Labelled) else axes_of(value))
