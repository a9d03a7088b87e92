"""A measurement as one value, with its error, at each place of the outputs that it has."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vigf_torch.coordinates import Axes, Axis, counterparts
from vigf_torch.data import ROUNDING, Dataset
from vigf_torch.errors import InputError, one_of
from vigf_torch.layout import Layout
from vigf_torch.measurements import Measurement, Stated
from vigf_torch.options import MAX_CORRELATED, check_count
from vigf_torch.outcomes import in_words

# This share of each error is its own, so that no matrix is singular.
LEAST_EIGENVALUE = 1e-10
# A covariance that was written with few digits may miss symmetry, and positive variances, by this much.
ROUNDED = 1e-3


class Errors(NamedTuple):
    """The standard deviations of some values and, unless they are independent, their correlations."""

    stds: np.ndarray
    correlation: np.ndarray | None = None

    @classmethod
    def joined(cls, parts: Sequence["Errors"]) -> "Errors":
        stds = np.concatenate([part.stds for part in parts])
        if all(part.correlation is None for part in parts):
            return cls(stds)
        correlation, start = np.eye(len(stds)), 0
        for part in parts:
            rows = slice(start, start := start + len(part.stds))
            correlation[rows, rows] = part.matrix
        return cls(stds, correlation)

    @property
    def matrix(self) -> np.ndarray:
        return np.eye(len(self.stds)) if self.correlation is None else self.correlation

    def at(self, rows: np.ndarray) -> "Errors":
        return Errors(
            self.stds[rows], None if self.correlation is None else self.correlation[np.ix_(rows, rows)]
        )

    def plus(self, other: "Errors") -> "Errors":
        """The sum of two that are independent of each other."""
        stds = np.hypot(self.stds, other.stds)
        if self.correlation is None and other.correlation is None:
            return Errors(stds)
        own, others = self.stds / stds, other.stds / stds
        return Errors(stds, np.outer(own, own) * self.matrix + np.outer(others, others) * other.matrix)

    def whitening(self) -> np.ndarray | None:
        """The matrix that makes the errors independent, once they are divided by their `stds`."""
        if self.correlation is None:
            return None
        variances, directions = np.linalg.eigh(self.correlation)
        return (directions / variances.clip(LEAST_EIGENVALUE) ** 0.5).T


class Observations(NamedTuple):
    """The repeats are averaged, and the discrepancy is a part of the `errors`.

    Attributes:
        places: For each output, those of its `Layout` that were measured. All else is in their order.
        repeats: How many values each of the `values` is the mean of.
        scatter: The sum of the repeats' squared distances from their mean, in standard deviations.
    """

    places: dict[str, np.ndarray]
    values: np.ndarray
    errors: Errors
    repeats: np.ndarray
    scatter: float

    def rows(self, output: str) -> np.ndarray:
        """Where an output's values are."""
        return np.flatnonzero(np.repeat(list(self.places), list(map(len, self.places.values()))) == output)


class _Reading(NamedTuple):
    """What was measured of one output.

    Attributes:
        is_measured: `repeats x` the shape of one.
        places: For each value of one repeat, its place in the output's `Layout`.
        repeat_axis: The axis along which the repeats were given.
    """

    values: np.ndarray
    is_measured: np.ndarray
    places: np.ndarray
    repeat_axis: int

    @property
    def averaged(self) -> np.ndarray:
        """As `is_measured`, for the mean of the repeats."""
        return np.max(self.is_measured, axis=0, keepdims=True)


def observations_of(measurement: Measurement, data: Dataset) -> Observations:
    """The runs say which outputs are arrays, and so which of the values are repeats."""
    readings = {
        name: _reading(name, measurement, data.layout(one_of("output in observed:", name, data.outputs)))
        for name in measurement.observed
    }
    counts = [np.count_nonzero(reading.averaged) for reading in readings.values()]
    slots, least_stds = [], []
    for (name, reading), start in zip(readings.items(), np.cumsum([0, *counts]), strict=False):
        numbers = start + np.cumsum(reading.averaged).reshape(reading.averaged.shape) - 1
        slots.append(np.broadcast_to(numbers, reading.is_measured.shape)[reading.is_measured])
        # An error that is lost in the rounding of the outputs would only overflow the likelihood.
        size = max(abs(data.of(name).table(name)).max(initial=0), abs(reading.values).max()) or 1.0
        least_stds.append(np.full(len(reading.values), ROUNDING * size))

    is_measured = {name: reading.is_measured for name, reading in readings.items()}
    errors = _errors("error", _with_repeats_first(measurement, readings), is_measured)
    errors = errors._replace(stds=errors.stds.clip(np.concatenate(least_stds)))
    values, slot = np.concatenate([reading.values for reading in readings.values()]), np.concatenate(slots)
    means, of_means, scatter = _averaged(values, errors, slot)
    shapes = {name: reading.averaged for name, reading in readings.items()}
    return Observations(
        places={name: own.places[own.averaged.ravel()] for name, own in readings.items()},
        values=means,
        errors=of_means.plus(_errors("discrepancy", measurement.discrepancy, shapes)),
        repeats=np.bincount(slot),
        scatter=scatter,
    )


def _reading(name: str, measurement: Measurement, layout: Layout) -> _Reading:
    observed, places = measurement.observed[name], np.arange(layout.mask.size).reshape(layout.shape)
    axes, repeat_axis = measurement.axes_of(name), 0
    if layout.has_coordinates and len(axes) - len(layout.axes) in (0, 1):
        numbers = counterparts(layout.axes, axes)
        places = _labelled_places(name, tuple(axes[number] for number in numbers), layout)
        places = places.transpose(np.argsort(numbers))
        repeat_axis = min(set(range(len(axes))) - set(numbers), default=0)
        observed = np.moveaxis(observed, repeat_axis, 0)
    if observed.shape == places.shape:
        observed = observed[None]
    elif observed.shape[1:] != places.shape:
        raise InputError(
            f"observed: expected {name} as {in_words(layout.shape)}, got {in_words(observed.shape)}. Repeats "
            "are a list of such."
        )
    is_measured = ~np.isnan(observed)
    if (masked := places[is_measured.any(axis=0) & layout.mask.ravel()[places]]).size:
        index = [int(each) for each in np.unravel_index(masked[0], layout.shape)]
        raise InputError(f"observed: {name}{index} is NaN in every run, so put NaN in its place too.")
    return _Reading(observed[is_measured], is_measured, layout.kept.searchsorted(places.ravel()), repeat_axis)


def _labelled_places(name: str, axes: Axes, layout: Layout) -> np.ndarray:
    """The places of the flattened output that these axes name. They are in the order of the layout's."""
    along = [_places_along(name, given, axis) for given, axis in zip(axes, layout.axes, strict=True)]
    return np.ravel_multi_index(np.ix_(*along), layout.shape)


def _places_along(name: str, given: Axis, axis: Axis) -> Sequence[int]:
    """Labels that are not the coordinates, but are as many, are taken in their order."""
    in_order = range(len(axis.values))
    places = axis.places_of(given.values) if given.is_labelled else None
    contradicts_coordinates = given.is_labelled and axis.is_stated
    if places is None and len(given.values) == len(in_order) and not contradicts_coordinates:
        return in_order
    if places is None or len(set(places)) < len(places):
        raise InputError(
            f"observed: the labels of {name} must name places along {axis.name}, each once. Give the "
            "simulator those coordinates, or pass the values alone, with one for each place."
        )
    return places


def _with_repeats_first(measurement: Measurement, readings: dict[str, _Reading]) -> Stated:
    """Its error, in which one for each value is laid out as the `readings` are."""
    if not isinstance(measurement.error, dict):
        return measurement.error
    error = dict(measurement.error)
    for name, reading in readings.items():
        if reading.repeat_axis and error[name].shape == measurement.observed[name].shape:
            error[name] = np.moveaxis(error[name], reading.repeat_axis, 0)
    return error


def _errors(what: str, stated: Stated, measured: dict[str, np.ndarray]) -> Errors:
    """Of the values that are `measured`, for each output in turn."""
    if isinstance(stated, dict):
        return Errors.joined(
            [_errors_of(what, name, stated.get(name, np.zeros(())), own) for name, own in measured.items()]
        )
    is_measured = np.concatenate([own.ravel() for own in measured.values()])
    if (errors := _of_covariance(what, "the outputs", stated, is_measured)) is None:
        raise InputError(
            f"{what}: one matrix for all outputs needs a row and a column for each of their "
            f"{len(is_measured):,} values, got {in_words(stated.shape)}."
        )
    return errors


def _errors_of(what: str, name: str, stated: np.ndarray, is_measured: np.ndarray) -> Errors:
    repeats, shape = len(is_measured), is_measured.shape[1:]
    # As many repeats of a curve as it has places leave it open what a square is. A covariance is symmetric.
    is_one_for_each = stated.shape == is_measured.shape and not _is_symmetric(stated)
    if stated.shape not in ((), shape) and not is_one_for_each:
        if (whole := _of_covariance(what, name, stated, is_measured.ravel())) is not None:
            return whole
        if stated.shape == (is_measured[0].size,) * 2:
            parts = [_of_covariance(what, name, stated, own.ravel()) for own in is_measured]
            return Errors.joined([part for part in parts if part])
    if stated.shape not in ((), shape, is_measured.shape):
        size = is_measured[0].size if shape else repeats
        raise InputError(
            f"{what}: expected {name} as one standard deviation, one for each value, or a {size} x {size} "
            f"covariance, got {in_words(stated.shape)}."
        )
    stds = np.broadcast_to(stated, is_measured.shape)[is_measured]
    if not (stds >= 0).all():
        raise InputError(f"{what}: expected a standard deviation of 0 or more for each value of {name}.")
    return Errors(stds)


def _of_covariance(what: str, name: str, matrix: np.ndarray, is_measured: np.ndarray) -> Errors | None:
    """It is that of all values, or of those that were measured. None if it has another size."""
    if matrix.shape == (len(is_measured),) * 2:
        matrix = matrix[np.ix_(is_measured, is_measured)]
    elif matrix.shape != (np.count_nonzero(is_measured),) * 2:
        return None
    check_count("values with correlated errors", len(matrix), MAX_CORRELATED, "Put NaN in place of some.")
    stds = matrix.diagonal() ** 0.5
    scales = np.where(stds > 0, stds, 1.0)
    correlation = matrix / scales / scales[:, None]
    np.fill_diagonal(correlation, 1.0)
    is_sound = np.isfinite(matrix).all() and _is_symmetric(correlation) and not matrix[stds == 0].any()
    if not is_sound or np.linalg.eigvalsh(correlation).min(initial=0) < -ROUNDED:
        raise InputError(
            f"{what}: the matrix for {name} is no covariance. It must be finite and symmetric, and give no "
            "sum of the values a negative variance."
        )
    correlation = (correlation + correlation.T) / 2
    lack = -np.linalg.eigvalsh(correlation).min(initial=0)
    return Errors(stds, (correlation + 2 * lack * np.eye(len(stds))) / (1 + 2 * lack))


def _is_symmetric(matrix: np.ndarray) -> bool:
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        return False
    return np.allclose(
        matrix, matrix.T, rtol=0, atol=ROUNDED * abs(np.nan_to_num(matrix)).max(initial=0), equal_nan=True
    )


def _averaged(values: np.ndarray, errors: Errors, slots: np.ndarray) -> tuple[np.ndarray, Errors, float]:
    """By generalised least squares, the mean of the values in each slot, its errors, and the `scatter`."""
    count = slots.max() + 1
    if count == len(slots):
        order = slots.argsort()
        return values[order], errors.at(order), 0.0
    units = np.full(count, np.inf)
    np.minimum.at(units, slots, errors.stds)
    first = values[np.unique(slots, return_index=True)[1]]
    design = np.eye(count)[slots] * (units[slots] / errors.stds)[:, None]
    offsets = (values - first[slots]) / errors.stds
    if (whitening := errors.whitening()) is not None:
        design, offsets = whitening @ design, whitening @ offsets
    covariance = np.linalg.inv(design.T @ design)
    shifts = covariance @ (design.T @ offsets)
    stds = covariance.diagonal() ** 0.5
    correlation = None if whitening is None else covariance / stds / stds[:, None]
    scatter = float(np.sum((offsets - design @ shifts) ** 2))
    return first + units * shifts, Errors(units * stds, correlation), scatter
