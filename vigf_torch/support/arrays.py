"""Numbers from the containers that Python users have: lists, arrays, tensors and pandas."""

import base64
import datetime
import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from vigf_torch.errors import InputError, warn


def as_floats(what: str, values: Any) -> np.ndarray:
    """A float64 copy. Whatever stands for a missing value becomes NaN."""
    try:
        array = np.asarray(_readable(values))
        if array.dtype.kind == "c":
            raise TypeError("they are complex")
        if array.dtype.kind in "mMO":
            return np.array([_as_float(each) for each in array.flat], dtype=float).reshape(array.shape)
        return array.astype(float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what}: expected real numbers, but {error}.") from None


def is_tensor(values: Any) -> bool:
    """It does not load torch, which whoever has a tensor has done."""
    return isinstance(values, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_tuple_of_tensors(values: Any) -> bool:
    """As `torch.autograd.grad` gives, with None for an input that was not used."""
    return isinstance(values, tuple) and any(map(is_tensor, values))


def as_objects(values: Any) -> np.ndarray:
    """For values among which there may be text."""
    return np.array(_without_tensors(values), dtype=object)


def library_of(values: Any) -> Any:
    """NumPy or torch, for a formula that serves both."""
    return sys.modules["torch"] if hasattr(values, "detach") else np


def like(values: Any, other: Any) -> Any:
    """Numbers or an array as a tensor, if the `other` is one."""
    if library_of(other) is np:
        return values
    return library_of(other).as_tensor(values, dtype=other.dtype, device=other.device)


def hypot(first: Any, *others: Any) -> Any:
    """The root of a sum of squares, of arrays or tensors. It does not overflow, whatever the units."""
    return reduce(library_of(first).hypot, (like(each, first) for each in others), abs(first))


def root_mean_square(values: np.ndarray, weights: np.ndarray | None = None) -> float:
    """It does not overflow, whatever the units. The `weights` are those of the first axis."""
    largest = float(abs(values).max())
    return (
        largest
        and largest * float(np.average((values / largest) ** 2, axis=0, weights=weights).mean()) ** 0.5
    )


def are_equal(first: Any, second: Any) -> bool:
    """As `==`, for values that may be arrays, or dicts of them."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(are_equal(first[key], second[key]) for key in first)
    is_array = isinstance(first, np.ndarray) or isinstance(second, np.ndarray)
    return bool(_are_equal_arrays(first, second) if is_array else first == second)


def to_json(value: Any) -> str:
    """JSON in which an array is its shape and its bytes, which is far shorter and quicker than its digits."""

    def packed(array: np.ndarray) -> dict[str, Any]:
        return {"shape": array.shape, "float64": base64.b64encode(array.astype("<f8").tobytes()).decode()}

    return json.dumps(value, default=packed)


def from_json(text: str) -> Any:
    def unpacked(found: dict[str, Any]) -> Any:
        if found.keys() != {"shape", "float64"} or not isinstance(found["shape"], list):
            return found
        return np.frombuffer(base64.b64decode(found["float64"]), "<f8").reshape(found["shape"])

    return json.loads(text, object_hook=unpacked)


def check_aligned(**tables: Any) -> None:
    """Rows are paired by position. Refuse pandas objects whose labels would pair them otherwise."""
    labelled = list(row_labels(tables))
    for name, index in labelled[1:]:
        first, order = labelled[0]
        if len(index) == len(order) and not index.equals(order) and set(index) == set(order):
            raise InputError(
                f"{name} has the row labels of {first} in another order, so it is not clear which rows "
                f"belong together. To pair them by label, pass {name}.loc[{first}.index]. To pair them by "
                "position, call reset_index(drop=True) on both."
            )


def by_label(rows: Any, names: Sequence[str]) -> Any:
    """A list of rows that label their values with these names, as dicts. Anything else is left as it is."""
    if not (
        isinstance(rows, list | tuple)
        and rows
        and all(hasattr(row, "_asdict") or hasattr(row, "keys") for row in rows)
    ):
        return rows
    found = [row._asdict() if hasattr(row, "_asdict") else dict(row) for row in rows]
    return found if set(found[0]) & set(names) else rows


def as_array_if_nameless(what: str, table: Any) -> Any:
    """A DataFrame or a Series as an array, if none of its labels is text. Anything else is left as it is."""
    if not (hasattr(table, "to_numpy") and hasattr(table, "keys")):
        return table
    labels = table.keys()
    if any(isinstance(label, str) for label in labels):
        return table
    if table.ndim == 2 and not labels.is_monotonic_increasing:
        warn(
            f"The columns of {what} have no names, so they are taken in the order in which they stand, "
            f"{list(labels)}, and not in that of their labels."
        )
    return table.to_numpy()


def row_labels(tables: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The index of each pandas object among these tables, or among their columns."""
    for name, table in tables.items():
        if isinstance(table, Mapping):
            yield from row_labels({f"{name}[{key!r}]": column for key, column in table.items()})
        elif hasattr(getattr(table, "index", None), "equals"):
            yield name, table.index


def _are_equal_arrays(first: Any, second: Any) -> bool:
    """A masked place equals itself."""
    return np.shape(first) == np.shape(second) and np.array_equal(first, second, equal_nan=True)


def _without_tensors(values: Any) -> Any:
    """NumPy cannot read one that requires grad, is on a GPU, or has a type such as bfloat16."""
    if isinstance(values, list | tuple):
        return [_without_tensors(part) for part in values]
    if not is_tensor(values):
        return values
    tensor = values.detach().cpu().to_dense()
    return (tensor.double() if tensor.is_floating_point() else tensor).numpy(force=True)[()]


def _joined(tensors: tuple[Any, ...]) -> np.ndarray:
    """One alone stands for itself. Several are stacked if they have one shape, and else laid end to end."""
    parts = [as_floats("a tensor", tensor) for tensor in tensors]
    if len(parts) == 1:
        return parts[0]
    if len({part.shape for part in parts}) == 1:
        return np.stack(parts)
    return np.concatenate(parts, axis=None)


def _readable(values: Any) -> Any:
    """With NaN for what is masked. NumPy would drop a mask, and read what lies beneath it."""
    if isinstance(values, np.ma.MaskedArray):
        numbers, shown = np.full(values.shape, np.nan), ~np.ma.getmaskarray(values)
        numbers[shown] = as_floats("a masked array", values.data[shown])
        return numbers
    if is_tuple_of_tensors(values):
        return _joined(values)
    if isinstance(values, list | tuple):
        return [_readable(part) for part in values]
    return _without_tensors(values)


def _as_float(value: Any) -> float:
    pandas = sys.modules.get("pandas")
    if value is None or value is np.ma.masked or (pandas and (value is pandas.NA or value is pandas.NaT)):
        return np.nan
    if isinstance(value, np.timedelta64 | np.datetime64) and np.isnat(value):
        return np.nan
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        raise TypeError(f"{value} is a duration. Give it in a unit of your choice, as by total_seconds()")
    if isinstance(value, np.datetime64 | datetime.date):
        raise TypeError(f"{value} is a date")
    return float(_without_tensors(value))
