"""What an experiment measured, as its user states it. It is plain data, so that a campaign can store it."""

import json
import reprlib
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, Self

import numpy as np

from vigf_torch.coordinates import Axes, Axis, axes_of, counterparts, plain_axes
from vigf_torch.errors import InputError, is_number
from vigf_torch.options import MAX_CORRELATED, MAX_OBSERVED, MAX_VALUES, check_count
from vigf_torch.outcomes import DEFAULT_OUTPUT
from vigf_torch.support.arrays import as_floats, is_tensor
from vigf_torch.support.words import listed

# Numbers by the outputs' names, or one covariance matrix of all values.
Stated = dict[str, np.ndarray] | np.ndarray


class Measurement:
    """What one experiment measured, and how well.

    Give it to `calibrate`, or to a campaign as its `aim`. A list of them is several experiments that share
    the inputs which they do not hold.

    Args:
        observed: The values, by the outputs' names. Repeats are a list of them. In an array, NaN marks what
            was not measured. A Series, a DataFrame or a DataArray is matched to the simulator's coordinates
            by its labels, and may have only some of them.
        error: For each output, the standard deviation of one repeat: one for all values or one for each, and
            it may be 0. Errors that are correlated take a covariance matrix, of an array's values or of a
            number's repeats. One matrix in place of the dict is that of all values, in their order.
            Errors that have labels are matched to the values by those.
        at: The inputs that the experiment held, with their values.
        discrepancy: How far the simulator itself may be from reality, in the form of `error`. Repeats do not
            lessen it. For a curve that may be off as a whole, give a covariance.

    Example:
        >>> import vigf_torch as vt
        >>> print(vt.Measurement({"lift": [0.40, 0.42]}, error={"lift": 0.01}, at={"speed": 30}))
        lift at speed = 30
    """

    def __init__(
        self, observed: Any, error: Any, *, at: Mapping[str, Any] | None = None, discrepancy: Any = None
    ) -> None:
        by_name = by_output("observed", observed, DEFAULT_OUTPUT)
        self.observed = {name: _observed(name, values) for name, values in by_name.items()}
        count = sum(int((~np.isnan(values)).sum()) for values in self.observed.values())
        check_count("observed values", count, MAX_OBSERVED, "Put NaN in place of some.")
        axes = {name: axes_of(values) for name, values in by_name.items()}
        self.labels = {name: list(axes[name][0].values) for name in axes if len(axes[name]) == 1}
        self.axes = {name: axes[name] for name in axes if len(axes[name]) > 1}
        self.error = _stated("error", error, by_name)
        self.discrepancy = {} if discrepancy is None else _stated("discrepancy", discrepancy, by_name)
        if isinstance(self.error, dict):
            for name in self.observed.keys() - self.error.keys():
                raise InputError(f"{name}: expected both an observed value and its error, got only one.")
        self.at = _held(at)

    @property
    def is_exact(self) -> bool:
        """Whether some output has neither an error nor a discrepancy."""

        def is_zero(stated: Stated, name: str) -> bool:
            return not np.nan_to_num(stated.get(name, 0) if isinstance(stated, dict) else stated).any()

        return any(is_zero(self.error, name) and is_zero(self.discrepancy, name) for name in self.observed)

    def axes_of(self, output: str) -> Axes:
        """Those that the observed values came with, if any."""
        if output in self.labels:
            return (Axis("coordinate in the array", self.labels[output]),)
        return self.axes.get(output, ())

    def record(self) -> dict[str, Any]:
        """What a file holds, and `from_record` reads."""
        record = {
            "observed": _listed(self.observed),
            "error": _listed(self.error),
            "discrepancy": _listed(self.discrepancy),
            "at": dict(self.at),
            "labels": dict(self.labels),
        }
        if self.axes:
            record["axes"] = {name: list(map(_axis_record, axes)) for name, axes in self.axes.items()}
        return record

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        discrepancy = record["discrepancy"] or None
        measurement = cls(record["observed"], record["error"], at=record["at"], discrepancy=discrepancy)
        measurement.labels = dict(record["labels"])
        for name, axes in record.get("axes", {}).items():
            measurement.axes[name] = tuple(map(_stored_axis, axes, measurement.observed[name].shape))
        return measurement

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_record, (self.record(),)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Measurement) and self.record() == other.record()

    def __hash__(self) -> int:
        return hash(json.dumps(_listed(self.observed), sort_keys=True))

    def __str__(self) -> str:
        return f"{listed(list(self.observed))} at {self.where}" if self.at else listed(list(self.observed))

    def __repr__(self) -> str:
        return f"<Measurement of {self}>"

    @property
    def where(self) -> str:
        """The held inputs, in words."""
        shown = {name: f"{value:g}" if is_number(value) else value for name, value in self.at.items()}
        return ", ".join(f"{name} = {value}" for name, value in shown.items())


def by_output(what: str, given: Any, only: str | None) -> dict[str, Any]:
    """Values by the outputs' names. One that has no name is that of the `only` output, if there is one."""
    if not _has_names(given) and only is not None:
        return {only: given}
    if not (_has_names(given) and len(given) and all(isinstance(name, str) for name, _ in given.items())):
        raise InputError(
            f"{what}: expected outputs with values, as in {{'lift': 0.4}}, got {reprlib.repr(given)}."
        )
    return dict(given.items())


def _has_names(given: Any) -> bool:
    """A Series or a DataFrame has, if its labels are text."""
    return isinstance(given, Mapping) or isinstance(next(iter(getattr(given, "keys", list)()), None), str)


def _stated(what: str, given: Any, observed: Mapping[str, Any]) -> Stated:
    """The error or the discrepancy, in the order of the `observed` values."""
    outputs = list(observed)
    if len(outputs) > 1:
        if _is_matrix_of(outputs, given):
            return _sizes(what, "the outputs", as_floats(what, given.loc[outputs, outputs]))
        if not _has_names(given) and np.ndim(matrix := as_floats(what, given)) == 2:
            return _sizes(what, "the outputs", matrix)
    by_name = by_output(what, given, outputs[0] if len(outputs) == 1 else None)
    for name in by_name.keys() - observed.keys():
        raise InputError(f"{name}: expected both an observed value and its {what}, got only one.")
    return {
        name: _sizes(what, name, _aligned(what, name, sizes, observed[name]))
        for name, sizes in by_name.items()
    }


def _is_matrix_of(outputs: list[str], given: Any) -> bool:
    """Whether it has a row and a column for each, as `DataFrame.cov` gives."""
    return hasattr(given, "columns") and all(name in given.index and name in given for name in outputs)


def _aligned(what: str, name: str, given: Any, observed: Any) -> np.ndarray:
    """Standard deviations or a covariance. If they and the `observed` have labels, in the latter's order."""
    sizes, axes, observed_axes = as_floats(name, given), _labels_of(given), _labels_of(observed)
    if targets := _covariance_axes(given, axes, observed_axes):
        order = [0, 1]
    elif 0 < len(axes) <= len(observed_axes):
        numbers = counterparts(axes, observed_axes)
        targets = tuple(observed_axes[number] for number in numbers)
        order = np.argsort(numbers).tolist()
    else:
        return sizes
    places = [_places_for(what, name, axis, target) for axis, target in zip(axes, targets, strict=True)]
    return sizes[np.ix_(*places)].transpose(order)


def _labels_of(array: Any) -> Axes:
    """As `axes_of`. But in pandas, 0, 1, 2, … are labels too, which go with their values in a sort."""
    if not hasattr(array, "iloc"):
        return axes_of(array)
    axes = axes_of(array) or plain_axes(array.shape)
    return tuple(axis._replace(values=tuple(axis.values)) for axis in axes)


def _covariance_axes(given: Any, axes: Axes, observed_axes: Axes) -> Axes:
    """If what is `given` is a labelled covariance, the order that its rows and its columns should have."""
    if len(axes) != 2 or set(axes[0].values) != set(axes[1].values):
        return ()
    rows = axes[0]
    if len(observed_axes) < 2:
        return observed_axes * 2 or (rows, rows)
    levels = given.index.names if hasattr(given, "iloc") else []
    if len(levels) > 1:
        return (_flattened(observed_axes, levels),) * 2
    # If it has the labels of both axes, it has a standard deviation for each value of a square field.
    alike = [axis for axis in observed_axes if rows.has_the_labels_of(axis)]
    return (alike[0], alike[0]) if len(alike) == 1 else ()


def _flattened(axes: Axes, levels: list[Any]) -> Axis:
    """A label for each value of a field, as a MultiIndex with these `levels` has them."""
    names = [axis.name for axis in axes]
    order = [names.index(level) for level in levels] if set(levels) == set(names) else range(len(axes))
    cells = product(*(axis.values for axis in axes))
    return Axis("cell", [str(tuple(cell[number] for number in order)) for cell in cells])


def _places_for(what: str, name: str, axis: Axis, target: Axis) -> Sequence[int]:
    """Where the `target`'s labels stand on the `axis`. Labels that are unrelated are taken in their order."""
    in_order = range(len(axis.values))
    if not (axis.is_labelled and target.is_labelled) or axis.values == target.values:
        return in_order
    if axis.has_the_labels_of(target) and len(set(axis.values)) == len(axis.values):
        return axis.places_of(target.values) or in_order
    only_counts = any(own.values == tuple(range(len(own.values))) for own in (axis, target))
    if only_counts or not set(axis.values) & set(target.values):
        return in_order
    raise InputError(
        f"{what}: that of {name} must have each label of the observed values once, but it has "
        f"{reprlib.repr(axis.values)} for {reprlib.repr(target.values)}. Mend the labels or, to pair them "
        "in their order, pass to_numpy()."
    )


def _observed(name: str, given: Any) -> np.ndarray:
    values = as_floats(name, given)
    check_count(f"values in {name}", values.size, MAX_VALUES)
    if np.isinf(values).any() or np.isnan(values).all():
        raise InputError(f"observed: expected a finite value of {name}.")
    values.flags.writeable = False
    return values


def _sizes(what: str, name: str, values: np.ndarray) -> np.ndarray:
    """Only a covariance may have negative numbers, and those off its diagonal."""
    check_count(f"values in the {what} of {name}", values.size, max(MAX_VALUES, MAX_CORRELATED**2))
    is_square = values.ndim == 2 and len(values) == values.shape[1]
    if ((values.diagonal() if is_square else values) < 0).any() or np.isinf(values).any():
        raise InputError(f"{what}: expected finite standard deviations of 0 or more for {name}.")
    values.flags.writeable = False
    return values


def _held(given: Any) -> dict[str, Any]:
    if given is None:
        return {}
    if _has_names(given):
        held = {name: _plain(value) for name, value in given.items()}
        if all(isinstance(value, str | bool) or is_number(value) for value in held.values()):
            return held
    raise InputError(
        f"at: expected inputs with one value each, as in {{'dose': 10}}, got {reprlib.repr(given)}. For "
        "several experiments, give a list of measurements."
    )


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic) or is_tensor(value) else value


def _axis_record(axis: Axis) -> dict[str, Any]:
    return {"name": axis.name, "labels": list(axis.values) if axis.is_labelled else None}


def _stored_axis(record: Mapping[str, Any], size: int) -> Axis:
    return Axis(record["name"], range(size) if record["labels"] is None else tuple(record["labels"]))


def _listed(stated: Any) -> Any:
    """In plain values. JSON has no NaN, so that is None."""
    if isinstance(stated, dict):
        return {name: _listed(values) for name, values in stated.items()}
    return np.where(np.isnan(stated), np.array(None), stated).tolist()
