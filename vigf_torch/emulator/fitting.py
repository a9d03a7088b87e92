"""From a table of runs to an emulator, with no campaign."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vigf_torch import bounds
from vigf_torch.checks.findings import beyond_bounds, of_derivatives, of_stated_noise
from vigf_torch.coordinates import checked_coordinates, misfits, names_in
from vigf_torch.data import dataset_of
from vigf_torch.emulator.emulator import Emulator
from vigf_torch.errors import InputError, warn
from vigf_torch.gradients import Sources
from vigf_torch.kinds import categories_in, category_of, label_of
from vigf_torch.options import Modelling, checked_units
from vigf_torch.outcomes import DEFAULT_OUTPUT, Expected
from vigf_torch.space import Inputs
from vigf_torch.stated import space_of
from vigf_torch.support.arrays import as_array_if_nameless, as_floats, as_objects, check_aligned, is_tensor
from vigf_torch.support.vocabulary import is_record_of_runs, is_status, warn_if_named_like_a_status
from vigf_torch.support.waiting import showing_progress

if TYPE_CHECKING:
    import torch
    from gpytorch.kernels import Kernel

# An input that never varies gets a range of this share of its value, so that any other value is warned of.
SLIVER = 1e-6
# More runs than this, each with a text of its own, are named by it.
FEW_LABELS = 5


def fit(
    X: Any,
    y: Any,
    inputs: Inputs | None = None,
    *,
    distributions: Any = None,
    kernel: "str | Kernel" = "auto",
    transform: str | None = "auto",
    noisy: bool | Mapping[str, str] = False,
    gradients: Mapping[str, str] | None = None,
    output_bounds: Mapping[str, Any] | None = None,
    coordinates: Mapping[str, Any] | None = None,
    units: Mapping[str, str] | None = None,
    device: "str | torch.device | None" = None,
) -> Emulator:
    """Fit an emulator to runs that you already have.

    Args:
        X: The inputs of n runs: an `n x d` array, a DataFrame or a dict of columns.
        y: Their results: an array or a Series for one output, and a DataFrame, a dict of columns or an
            `n x m` array for several, which are then named `y0`, `y1`, …. In a dict, `n x …` values are one
            output that is an array. Places that are NaN in every run are a mask. A run with any other NaN
            has failed, and is left out with a warning.
        inputs: The box in which the emulator will be used, as for `Campaign`. By default each column of `X`
            that is not an output is an input, over the range of its values. A column of text is a category.
        distributions: Where the inputs lie, in any form that `propagate` takes. The emulator is judged there,
            and they are the default of `propagate`, `reliability`, `sensitivity` and `calibrate`.
        kernel: As for `Kriging`.
        transform: The scale on which outputs are modelled: `"log"`, None, or `"auto"` to learn it.
        noisy: Whether the simulator is random. If it states its own noise, name the output that holds each
            standard deviation, as in `{"flux": "flux_error"}`.
        gradients: If the simulator gives derivatives, name the output that holds each one's, as in
            `{"lift": "dlift"}`. That has a derivative for each input, in your own units, or NaN where a
            run lacks one.
        output_bounds: What outputs cannot go beyond, by name, as in `{"mass": (0, None)}`. Nor does any
            prediction then.
        coordinates: The axes of arrays, as in `{"flow": {"time": times}}`. A Series, a DataFrame or a
            DataArray brings its own.
        units: Labels for plots and the report, by name, as in `{"speed": "m/s"}`. Nothing is converted.
        device: Where to fit and predict, such as `"cuda"`. By default, the CPU.

    Returns:
        The fitted `Emulator`. Its runs are numbered by their rows, from 0.

    Raises:
        InputError: If the tables do not match, or hold what is not a number.

    Example:
        >>> import vigf_torch as vt
        >>> speed = [1, 2, 3, 4, 5, 6]
        >>> emulator = vt.fit({"speed": speed}, {"drag": [value**2 for value in speed]})
        >>> emulator.mean([3.5]).round()
        array([12.])
    """
    modelling = Modelling(kernel, transform, device, noisy, output_bounds, gradients)
    stated = checked_coordinates(coordinates)
    check_aligned(X=X, y=y)
    y = _by_name(y)
    if inputs is None:
        X, inputs = _box_around(X, outputs={} if isinstance(y, list | tuple) else y)
    space = space_of(inputs, distributions)
    expected = Expected(errors=modelling.errors, gradients=Sources.of(modelling.gradients, space))
    data = dataset_of(space, X, y, expected, as_runs=True, stated=stated)
    for name, source in modelling.gradients.items():
        if not data.differentiated(name).any():
            raise InputError(
                f"gradients: expected derivatives of {name} as {source!r} in y, but no run has any."
            )
    shapes = {name: data.shape(name) for name in data.outputs}
    for misfit in (*bounds.misfits(modelling.bounds, shapes), *misfits(stated, shapes)):
        raise InputError(misfit)
    data.space.warn_if_outside(data.X, are_runs=True)
    for finding in (*of_stated_noise(data, data.outputs), *beyond_bounds(data, modelling, data.outputs)):
        warn(finding.message)
    units = checked_units(
        units,
        (
            *data.space.names,
            *data.outputs,
            *modelling.errors.values(),
            *modelling.gradients.values(),
            *names_in(data.coordinates),
        ),
    )
    emulator = Emulator(data, modelling, units=units)
    with showing_progress():
        for output in emulator.fitted(emulator.outputs):
            for finding in of_derivatives(output):
                warn(finding.message)
    return emulator


def _by_name(y: Any) -> Any:
    """Results whose columns have names: their own, or else y for one and y0, y1, … for several."""
    if isinstance(getattr(y, "name", None), str):
        return {y.name: y}
    y = as_array_if_nameless("y", y)
    if (
        hasattr(y, "columns")
        or isinstance(y, Mapping)
        or (isinstance(y, list | tuple) and any(isinstance(row, Mapping) for row in y))
    ):
        return y
    if (values := as_floats("y", y)).ndim == 2 and values.shape[1] > 1:
        return {f"y{index}": column for index, column in enumerate(values.T)}
    return {DEFAULT_OUTPUT: y}


def _box_around(X: Any, outputs: Any) -> tuple[Any, Inputs]:
    """The columns of `X` that are inputs, and their ranges. One that repeats an output is that output."""
    if hasattr(X, "keys") and hasattr(X, "ndim") and X.ndim == 1:  # A Series.
        X = {X.name: X} if isinstance(X.name, str) else np.asarray(X)
    if hasattr(X, "keys") and any(isinstance(name, str) for name in X):
        columns = {
            name: X[name] for name in X if not (name in outputs and _same(name, X[name], outputs[name]))
        }
        notes = [name for name, column in columns.items() if _is_note(str(name), column)]
        inputs = {name: range_of(name, column) for name, column in columns.items() if name not in notes}
        warn_if_named_like_a_status(inputs)
        return pd.DataFrame(X) if notes else columns, inputs
    X = as_array_if_nameless("X", X)
    is_text = np.ndim(rows := as_objects(X)) in (1, 2) and any(isinstance(each, str) for each in rows.flat)
    X = rows if is_text else as_floats("X", X)
    if X.ndim not in (1, 2):
        raise InputError(f"X: expected n x d values, got shape {X.shape}.")
    X = X[:, None] if X.ndim == 1 else X
    return X, [range_of(f"x{index}", column) for index, column in enumerate(X.T)]


def _is_note(name: str, column: Any) -> bool:
    if not is_status(name):
        return False
    return is_record_of_runs(name, map(label_of, as_objects(column).flat))


def _same(name: str, first: Any, second: Any) -> bool:
    return np.array_equal(as_floats(name, first).ravel(), as_floats(name, second).ravel(), equal_nan=True)


def _choices(column: Any) -> list[Any]:
    """The values of a column of text or of truths, or of one that pandas calls an unordered category."""
    if is_tensor(column):
        return []
    if pd.api.types.infer_dtype(as_objects(column).ravel()) == "boolean":
        return [False, True]
    if isinstance(kind := getattr(column, "dtype", None), pd.CategoricalDtype) and not kind.ordered:
        return sorted(set(map(label_of, column)) - {""})
    return categories_in(column)


def range_of(name: str, column: Any) -> Any:
    """The bounds or the choices that just hold a column's values."""
    if choices := _choices(column):
        if len(choices) == 1 or len(choices) == len(column) > FEW_LABELS:
            how = (
                "the same text in every run" if len(choices) == 1 else "other text in every run, like a label"
            )
            raise InputError(f"{name}: it has {how}, so it is no input. Drop it, or pass inputs.")
        return category_of(name, choices)
    values = as_floats(name, column)
    if not len(finite := values[np.isfinite(values)]):
        raise InputError(f"{name}: expected a finite number for each run, got none.")
    low, high = float(finite.min()), float(finite.max())
    if low < high:
        return low, high
    warn(f"{name} is {low:g} in every run, so the emulator knows nothing of its effect.")
    return low - SLIVER * (abs(low) or 1), high + SLIVER * (abs(low) or 1)
