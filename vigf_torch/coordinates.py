"""What the places of an array stand for, such as the times of a curve."""

import math
import re
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from vigf_torch.errors import InputError, is_number, suggestion
from vigf_torch.options import MAX_VALUES, check_count

# A coordinate in the name of a column has at least so many digits, if it needs them.
DIGITS = 6
# What an axis is called if it came without a name.
NAMELESS = re.compile(r"(place|coordinate) (in the array|along axis \d+)")


class Axis(NamedTuple):
    """One axis of an array.

    Attributes:
        values: A number or a label for each place along it. A `range` only counts the places.
        is_stated: Whether it was given as `coordinates`, and did not come with a result.
    """

    name: str
    values: Sequence[Any]
    unit: str = ""
    is_stated: bool = False

    @property
    def is_numeric(self) -> bool:
        return not isinstance(self.values[0], str)

    @property
    def is_labelled(self) -> bool:
        return not isinstance(self.values, range)

    def has_the_name_of(self, other: "Axis") -> bool:
        return self.name == other.name and not NAMELESS.fullmatch(self.name)

    def has_the_labels_of(self, other: "Axis") -> bool:
        """It may have more."""
        if not (self.is_labelled and other.is_labelled):
            return False
        return len(set(self.places_of(other.values) or ())) == len(other.values)

    def shown(self, place: int) -> str:
        return f"{self.values[place]:.{DIGITS}g}" if self.is_numeric else self.values[place]

    def suffixes(self) -> list[str]:
        """For the columns of a table, which are read back in the order of their numbers."""
        if self.is_stated and self.is_numeric and (np.diff(self.values) > 0).all():
            for digits in range(DIGITS, 18):
                numerals = [repr(float(f"{value:.{digits}g}")) for value in self.values]
                if len(set(numerals)) == len(numerals):
                    return numerals
        return list(map(str, range(len(self.values))))

    def agrees_with(self, other: "Axis") -> bool:
        if (self.name, len(self.values), self.is_numeric) != (
            other.name,
            len(other.values),
            other.is_numeric,
        ):
            return False
        if not self.is_numeric:
            return self.values == other.values
        return np.allclose(self.values, other.values, rtol=0, atol=self._slack)

    def places_of(self, values: Sequence[Any]) -> list[int] | None:
        """Where these values stand on it, or None if any of them does not."""
        if not (self.is_numeric and all(map(is_number, values))):
            places = {label: place for place, label in enumerate(self.values)}
            return [places[label] for label in values] if set(values) <= set(places) else None
        own = np.array(self.values)
        nearest = [int(abs(own - value).argmin()) for value in values]
        return nearest if np.allclose(own[nearest], values, rtol=0, atol=self._slack) else None

    @property
    def _slack(self) -> float:
        """For coordinates that were rounded on their way."""
        return 1e-3 * float(abs(np.diff(self.values)).min()) if len(self.values) > 1 else 0.0


Axes = tuple[Axis, ...]
Coordinates = Mapping[str, Axes]


@dataclass(frozen=True, eq=False)
class Labelled:
    """A result's array, with the axes that came with it."""

    values: np.ndarray
    axes: Axes

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.values

    def __repr__(self) -> str:
        return repr(self.values)


def shape_of(axes: Axes) -> tuple[int, ...]:
    return tuple(len(axis.values) for axis in axes)


def plain_axes(shape: Sequence[int]) -> Axes:
    """Those of an array that has no coordinates."""
    if len(shape) == 1:
        return (Axis("place in the array", range(shape[0])),)
    return tuple(Axis(f"place along axis {number}", range(size)) for number, size in enumerate(shape))


def axes_of(array: Any, start: int = 0) -> Axes:
    """Those of a Series, a DataFrame or a DataArray from axis `start` on, unless they only count places."""
    if hasattr(array, "dims") and hasattr(array, "coords"):
        labels = [array[dim] for dim in array.dims[start:]]
    elif hasattr(array, "iloc"):
        labels = array.axes[start:]
    else:
        return ()
    plain = plain_axes(array.shape[start:])
    axes = tuple(_axis_of(*pair) for pair in zip(labels, plain, strict=True))
    return () if axes == plain else axes


def counterparts(wanted: Axes, given: Axes) -> list[int]:
    """For each of the `wanted` axes, the number of the `given` one that stands for it. There may be more.

    They are paired by name, then by their labels, and those that are left in their order, from the last.
    """

    def share_labels(first: Axis, second: Axis) -> bool:
        return first.has_the_labels_of(second) or second.has_the_labels_of(first)

    paired: dict[int, int] = {}
    for belong_together in (Axis.has_the_name_of, share_labels, lambda *_: True):
        for number in reversed(range(len(wanted))):
            free = [other for other in range(len(given)) if other not in paired.values()]
            matches = [other for other in free if belong_together(wanted[number], given[other])]
            if matches and number not in paired:
                in_the_same_place = number + len(given) - len(wanted)
                paired[number] = in_the_same_place if in_the_same_place in matches else matches[-1]
    return [paired[number] for number in range(len(wanted))]


def checked_coordinates(given: Any) -> dict[str, Axes]:
    """The argument `coordinates`, by the outputs' names. None and False are none."""
    if given is None or given is False:
        return {}
    if not _is_named(given) or not all(_is_named(axes) and axes for axes in given.values()):
        raise InputError(
            "coordinates: expected outputs with a name and values for each axis, as in "
            f"{{'flow': {{'time': [0, 5, 10]}}}}, got {reprlib.repr(given)}."
        )
    return {
        output: tuple(_stated_axis(name, values) for name, values in axes.items())
        for output, axes in given.items()
    }


def as_argument(coordinates: Coordinates) -> dict[str, dict[str, list[Any]]]:
    """In plain values, which `checked_coordinates` reads."""
    return {output: {axis.name: list(axis.values) for axis in axes} for output, axes in coordinates.items()}


def record_of(coordinates: Coordinates) -> dict[str, list[dict[str, Any]]]:
    """What a file holds, and `from_record` reads."""
    return {
        output: [axis._asdict() | {"values": list(axis.values)} for axis in axes]
        for output, axes in coordinates.items()
    }


def from_record(record: Mapping[str, Any] | None) -> dict[str, Axes]:
    return {
        output: tuple(Axis(**axis | {"values": tuple(axis["values"])}) for axis in axes)
        for output, axes in (record or {}).items()
    }


def misfits(coordinates: Coordinates, shapes: Mapping[str, tuple[int, ...]]) -> Iterator[str]:
    """A sentence for each output that they cannot belong to. `shapes` has all of the outputs."""
    for output, axes in coordinates.items():
        if output not in shapes:
            yield f"coordinates: there is no output {output!r}. {suggestion(output, shapes)}"
        elif shape_of(axes) != shapes[output]:
            sizes = " x ".join(f"{len(axis.values):,} of {axis.name}" for axis in axes)
            found = f"the shape {shapes[output]}" if shapes[output] else "only one value"
            yield f"coordinates: there are {sizes}, but {output} has {found}."


def disagreement(first: Coordinates, later: Coordinates) -> str:
    """The warning for a result whose coordinates are not those of the first. It is empty if they are."""
    for output, axes in later.items():
        known = first.get(output, ())
        if known is axes or shape_of(known) != shape_of(axes):
            continue
        if not all(map(Axis.agrees_with, known, axes)):
            return (
                f"{output} came with other coordinates than in the first run, and is taken place by place "
                "all the same. If they do differ, that spoils the emulator: put every result on one grid."
            )
    return ""


def suffixes_of(coordinates: Coordinates) -> dict[str, list[list[str]]]:
    return {output: [axis.suffixes() for axis in axes] for output, axes in coordinates.items()}


def names_in(coordinates: Coordinates) -> list[str]:
    return [axis.name for axes in coordinates.values() for axis in axes]


def _is_named(given: Any) -> bool:
    return isinstance(given, Mapping) and all(isinstance(name, str) and name.strip() for name in given)


def _axis_of(labels: Any, plain: Axis) -> Axis:
    values = _values_of(labels.to_flat_index() if hasattr(labels, "to_flat_index") else labels)
    is_named = isinstance(labels.name, str) and not labels.name.startswith("dim_")  # As xarray numbers them.
    if values is None or (not is_named and values == tuple(plain.values)):
        return plain
    if hasattr(labels, "coords") and labels.name not in labels.coords:  # xarray has made up the numbers.
        return Axis(labels.name, plain.values)
    unit = getattr(labels, "attrs", {}).get("units", "")
    return Axis(labels.name if is_named else plain.name.replace("place", "coordinate"), values, str(unit))


def _stated_axis(name: str, given: Any) -> Axis:
    is_listed = isinstance(given, Sequence | np.ndarray) or hasattr(given, "shape")
    if isinstance(given, str) or not is_listed:
        values = None
    else:
        check_count(f"coordinates of {name}", len(given) if getattr(given, "ndim", 1) else 0, MAX_VALUES)
        values = _values_of(given)
    if not values or len(set(values)) < len(values):
        raise InputError(
            f"coordinates: expected a different finite number or label for each place along {name}, got "
            f"{reprlib.repr(given)}."
        )
    return Axis(name, values, is_stated=True)


def _values_of(given: Any) -> tuple[Any, ...] | None:
    """Numbers stay numbers, and all else, such as dates, becomes text. None if they cannot be an axis."""
    array = np.array(given, dtype=object) if isinstance(given, list | tuple) else np.asarray(given)
    if array.ndim != 1:
        return None
    if array.dtype.kind == "M":
        return tuple(np.datetime_as_string(array, unit="auto").tolist())
    if array.dtype.kind == "m":
        return tuple(map(str, array.astype("timedelta64[us]").tolist()))
    values = array.tolist()
    if all(map(is_number, values)):
        return tuple(value if isinstance(value, int) else float(value) for value in values)
    if any(value is None or (isinstance(value, float) and not math.isfinite(value)) for value in values):
        return None
    return None if any(isinstance(value, list) for value in values) else tuple(map(str, values))
