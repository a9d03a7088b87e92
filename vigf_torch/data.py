"""The results that an emulator is fitted to."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, compress
from typing import Any, Self

import numpy as np

from vigf_torch.coordinates import Coordinates, disagreement, shape_of
from vigf_torch.errors import CampaignError, InputError, warn
from vigf_torch.layout import Layout
from vigf_torch.options import MAX_RUNS, MAX_VALUES_IN_ALL, check_count
from vigf_torch.outcomes import Expected, Outcome, Outputs, outcomes_of
from vigf_torch.space import Array, Space, in_cube
from vigf_torch.support.arrays import as_array_if_nameless, check_aligned, root_mean_square, row_labels
from vigf_torch.support.vocabulary import SUMMARY, is_status, plain_words, standing
from vigf_torch.support.words import counted, some

# Outputs that differ by less than this share of their size, some fifty roundings, are one value.
ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Dataset:
    """A table of n finished runs, in the user's units. It never changes.

    Attributes:
        X: `n x d` inputs.
        Y: `n x m` values of the `outputs`. It has NaN where a run lacks one. For an array, it has its root
            mean square.
        level: Each run's fidelity level, from 0 to `levels` - 1.
        ids: Each run's id.
        arrays: The outputs that are arrays, each with a first axis for the runs.
        errors: The standard deviations of the outputs whose noise is known.
        coordinates: The axes of the arrays that have some.
        derivatives: The `n x d` gradients of the outputs that have some, with NaN for those that are lacking.
        failed: The inputs of the top level's runs that gave no result, which are not among the n.
    """

    space: Space
    outputs: tuple[str, ...]
    X: np.ndarray
    Y: np.ndarray
    level: np.ndarray
    ids: np.ndarray
    levels: int = 1
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    errors: Mapping[str, np.ndarray] = field(default_factory=dict)
    coordinates: Coordinates = field(default_factory=dict)
    derivatives: Mapping[str, np.ndarray] = field(default_factory=dict)
    failed: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    def __post_init__(self) -> None:
        for array in self._parts:
            array.flags.writeable = False

    @classmethod
    def of_results(
        cls,
        space: Space,
        expected: Expected,
        X: np.ndarray,
        results: Sequence[Outputs],
        *,
        coordinates: Coordinates,
        **others: Any,
    ) -> Self:
        """The outputs that only state the errors or the derivatives of others are not among its own.

        Of the `coordinates`, it takes those that fit.
        """
        columns = {name: _column(name, [each.get(name) for each in results]) for name in expected.results}
        errors = {name: columns[own] for name, own in expected.errors.items() if {name, own} <= set(columns)}
        names = tuple(name for name in columns if name not in expected.errors.values())
        arrays = {name: columns[name] for name in names if columns[name].ndim > 1}
        sizes = [list(map(_size, columns[name])) if name in arrays else columns[name] for name in names]
        Y = np.array(sizes).reshape(len(names), len(X)).T.copy()
        fitting = {
            name: axes
            for name, axes in coordinates.items()
            if name in arrays and shape_of(axes) == arrays[name].shape[1:]
        }
        derivatives = {
            name: expected.gradients.table(source, [each.get(source) for each in results])
            for name, source in expected.gradients.by_output.items()
            if name in names
        }
        return cls(
            space,
            names,
            X,
            Y,
            arrays=arrays,
            errors=errors,
            coordinates=fitting,
            derivatives=derivatives,
            **others,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        lacking = {"coordinates": {}, "derivatives": {}, "failed": np.empty((0, 0))}  # In an old pickle.
        vars(self).update(lacking | state)

    @property
    def _parts(self) -> tuple[np.ndarray, ...]:
        by_output = (*self.arrays.values(), *self.errors.values(), *self.derivatives.values())
        return self.X, self.Y, self.level, self.ids, *by_output, self.failed

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Any) -> Self:
        arrays, errors, derivatives = (
            {name: each[rows] for name, each in own.items()}
            for own in (self.arrays, self.errors, self.derivatives)
        )
        X, Y, level, ids = (each[rows] for each in self._parts[:4])
        return replace(
            self, X=X, Y=Y, level=level, ids=ids, arrays=arrays, errors=errors, derivatives=derivatives
        )

    def with_only(self, output: str, values: np.ndarray, errors: np.ndarray | None = None) -> Self:
        """The same runs with one output, which has these values and, if they are known, these errors."""
        arrays = {output: values} if values.ndim > 1 else {}
        sizes = np.array(list(map(_size, values))) if arrays else values
        return replace(
            self,
            outputs=(output,),
            Y=sizes[:, None].copy(),
            arrays=arrays,
            errors={} if errors is None else {output: errors},
            coordinates={},
        )

    def differentiated(self, output: str) -> np.ndarray:
        """For each input, whether any run has the output's derivative in it."""
        if output not in self.derivatives:
            return np.zeros(self.space.dim, bool)
        return np.isfinite(self.derivatives[output]).any(axis=0)

    def with_derivatives(self, output: str, kept: np.ndarray) -> Self:
        """The same runs, with only those derivatives that are `kept`: a truth for each, or for each input."""
        if output not in self.derivatives:
            return self
        return replace(
            self, derivatives={**self.derivatives, output: np.where(kept, self.derivatives[output], np.nan)}
        )

    def numbers(self, output: str) -> int:
        """How many values and derivatives the runs give of an output."""
        return len(self) + int(np.isfinite(self.derivatives.get(output, ())).sum())

    def shape(self, output: str) -> tuple[int, ...]:
        return self.arrays[output].shape[1:] if output in self.arrays else ()

    def of(self, output: str) -> Self:
        """The runs that have this output."""
        lacking = np.isnan(self.Y[:, self.outputs.index(output)])
        return self[~lacking] if lacking.any() else self

    def known(self) -> Self:
        """Without the outputs that no run of the top level has."""
        if (found := ~np.isnan(self.top.Y).all(axis=0)).all():
            return self
        return replace(self, outputs=tuple(compress(self.outputs, found)), Y=self.Y[:, found])

    def results(self, output: str) -> np.ndarray:
        """Its `values` or, for an array, all of them."""
        return self.arrays[output] if output in self.arrays else self.values(output)

    def table(self, output: str) -> np.ndarray:
        """`n x p`, its results at the places that are not masked."""
        return self.layout(output).table(self.results(output))

    def error_table(self, output: str) -> np.ndarray | None:
        """The same of its known standard deviations. A value that states none gets the largest."""
        errors = self.errors.get(output)
        if errors is None or np.isnan(errors).all():
            return None
        layout = self.layout(output)
        table = layout.table(errors) if errors.ndim > 1 else errors[:, None].repeat(len(layout.kept), axis=1)
        return np.where(np.isnan(table), np.nanmax(errors), table)

    def layout(self, output: str) -> Layout:
        if output not in self.arrays:
            return Layout.of(0.0)
        rows = np.flatnonzero(~np.isnan(self.values(output)))
        example = self.arrays[output][rows[0]] if len(rows) else np.zeros(self.shape(output))
        return Layout.of(example, self.coordinates.get(output, ()))

    def values(self, output: str) -> np.ndarray:
        return without_rounding(self.Y[:, self.outputs.index(output)])

    @property
    def by_level(self) -> list[Self]:
        return self._levels if self.levels > 1 else [self]

    @cached_property
    def _levels(self) -> list[Self]:
        return [self[self.level == level] for level in range(self.levels)]

    @property
    def top(self) -> Self:
        """The runs of the simulator itself, without those of its cheaper versions."""
        return self.by_level[-1]

    @cached_property
    def unit(self) -> np.ndarray:
        """The inputs, with the box as the unit cube."""
        return self.space.cube.to_unit(self.X)

    @cached_property
    def inside(self) -> np.ndarray:
        """Which runs lie in the box. The others may help a fit, but have no say in a verdict."""
        return in_cube(self.unit)

    @property
    def fills_the_box(self) -> bool:
        """Whether the box has only so many points, and every one of them has been run."""
        size = self.space.size
        return size <= len(self) and len(np.unique(self.X[self.inside], axis=0)) >= size

    def require(self, least: int) -> None:
        if len(self.top) < least:
            where = f" at level {self.levels - 1}" if self.levels > 1 else ""
            raise CampaignError(f"This needs {least} or more finished runs{where}, got {len(self.top)}.")

    def require_every_level(self) -> None:
        if empty := [level for level, runs in enumerate(self.by_level) if not runs]:
            raise CampaignError(
                f"The criterion needs a finished run at each level. Level {empty[0]} has none."
            )

    @cached_property
    def revision(self) -> str:
        """A digest that changes with any run, on which to key what is computed from them."""
        digest = hashlib.sha256()
        for array in self._parts:
            digest.update(np.ascontiguousarray(array).ravel().data)
        return digest.hexdigest()


def rows_of(
    space: Space, X: Any, y: Any, expected: Expected, as_runs: bool
) -> tuple[np.ndarray, list[Outcome]]:
    """The inputs and the outcome of each row in a user's tables, read as the rows of a file would be."""
    points = space.points(X, whole=as_runs)
    check_count("runs", len(points) * as_runs, MAX_RUNS)
    check_aligned(X=X, y=y)
    outcomes = outcomes_of(as_array_if_nameless("y", y), len(points), expected)
    notes = _notes(X, taken={*space.names, *(name for outcome in outcomes for name in outcome.outputs)})
    labels = [index for _, index in row_labels({"X": X, "y": y})]
    for label in chain(*labels, *notes.values()) if len(points) > 1 else ():
        if isinstance(label, str) and SUMMARY.fullmatch(plain_words(label)):
            raise InputError(f"The row {label!r} is labelled as a summary. Drop it, or rename it.")
    overruled = []
    for row, cells in enumerate(zip(*notes.values(), strict=True)):
        has_result = not outcomes[row].failed
        state, said = standing(dict(zip(notes, cells, strict=True)), has_result)
        if state != "done":
            outcomes[row] = Outcome({}, f"Told that {said}.")
            if has_result:
                overruled.append(said)
    if overruled:
        warn(
            f"The results of {counted(len(overruled), 'run')} are not used, because of "
            f"{some(list(dict.fromkeys(overruled)))}. If such a column does not say how a run went, name it "
            "among the inputs, or drop it."
        )
    return points, outcomes


def _notes(X: Any, taken: set[str]) -> dict[str, list[str]]:
    """By name, the columns of a DataFrame, beside the `taken` ones, that may say how its runs went."""
    if not (hasattr(X, "columns") and hasattr(X, "loc")) or not taken & set(X.columns):
        return {}
    return {
        str(name): column.astype("string").fillna("").tolist()
        for name, column in X.items()
        if name not in taken and (column.dtype.kind in "OU" or is_status(str(name)))
    }


def dataset_of(
    space: Space, X: Any, y: Any, expected: Expected, as_runs: bool = False, stated: Coordinates | None = None
) -> Dataset:
    """A user's tables of inputs and results. Failed runs are left out, and the rest keep their row as id.

    Coordinates that are `stated` take the place of those that come with the results.
    """
    points, outcomes = rows_of(space, X, y, expected, as_runs)
    if not (rows := [row for row, outcome in enumerate(outcomes) if not outcome.failed]):
        raise InputError(
            f"y: expected at least one run with a result, got none among {len(points)}."
            + "".join(f" {each.error}" for each in outcomes[:1])
        )
    if failed := [row for row, outcome in enumerate(outcomes) if outcome.failed]:
        first = f"The first is row {failed[0]}: {outcomes[failed[0]].error}"
        warn(f"Left out {counted(len(failed), 'failed run')}. {first}")
    results, ids = [outcomes[row].outputs for row in rows], np.array(rows, np.int64)
    named = expected._replace(names=tuple(results[0]))
    brought = outcomes[rows[0]].coordinates
    if odd := [str(row) for row in rows if disagreement(brought, outcomes[row].coordinates)]:
        warn(f"In rows {some(odd)}: {disagreement(brought, outcomes[int(odd[0])].coordinates)}")
    return Dataset.of_results(
        space,
        named,
        points[rows],
        results,
        coordinates={**brought, **(stated or {})},
        level=np.zeros_like(ids),
        ids=ids,
        failed=points[failed],
    )


def check_values(name: str, runs: int, shape: tuple[int, ...]) -> None:
    advice = "Keep fewer values from each run."
    check_count(f"values of {name} over {runs:,} runs", runs * math.prod(shape), MAX_VALUES_IN_ALL, advice)


def _size(array: np.ndarray) -> float:
    """Its root mean square where it is not masked, or NaN if the run lacks it."""
    known = array[~np.isnan(array)]
    return root_mean_square(known) if known.size else math.nan


def _column(name: str, cells: list[Any]) -> np.ndarray:
    """NaN stands for the cells that are None."""
    if shape := next((np.shape(each) for each in cells if each is not None), ()):
        check_values(name, len(cells), shape)
    column = np.empty((len(cells), *shape))
    for row, each in enumerate(cells):
        column[row] = np.nan if each is None else each
    return column


def without_rounding(y: Array) -> Array:
    """An array or a tensor of outputs as it is or, if they differ only by rounding, as a constant."""
    if not len(y):
        return y
    low, high = y.min(), y.max()
    is_constant = high / 2 - low / 2 <= ROUNDING / 2 * abs(high)
    return y * ~is_constant + high * is_constant
