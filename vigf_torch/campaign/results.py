"""The rows of a file of results, before they are matched to runs."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vigf_torch.campaign.table import Columns
from vigf_torch.errors import InputError
from vigf_torch.options import MAX_RESULTS_BYTES, MAX_RUNS
from vigf_torch.outcomes import (
    Expected,
    Outcome,
    failure,
    flaw_in,
    in_words,
    success,
    without_empty_derivatives,
)
from vigf_torch.support.vocabulary import UNFINISHED, plain_words
from vigf_torch.tables.files import label, legible
from vigf_torch.tables.header import Wanted, words_of
from vigf_torch.tables.numerals import half_a_unit, rough_value
from vigf_torch.tables.reader import Dialect, Row, Table, read_table


class Rounded(NamedTuple):
    """Numbers, each with half a unit of the last digit that was written."""

    values: np.ndarray
    slack: np.ndarray

    @classmethod
    def of(cls, numerals: Iterable[str]) -> "Rounded":
        pairs = [(float(each), half_a_unit(each)) for each in numerals]
        return cls(*np.array(pairs).reshape(-1, 2).T)


class Told(NamedTuple):
    """One row. What it leaves out is None, or NaN among the inputs.

    Attributes:
        is_incomplete: Whether it has no outcome although it has some values, since it lacks others.
    """

    place: str
    id: int | None
    level: int | None
    x: Rounded
    y: dict[str, Rounded] | None
    outcome: Outcome | None
    seed: float = np.nan
    is_incomplete: bool = False


class Reading(NamedTuple):
    """What a row says of its outputs: see `Told`."""

    y: dict[str, Rounded] | None = None
    outcome: Outcome | None = None
    is_incomplete: bool = False


def read_results(
    path: Path, own: Columns, dialect: Dialect, ids: bool = True, amend: bool = False
) -> list[Told]:
    """Unless the file's `ids` may be the campaign's, their column is ignored.

    A table that is to `amend` runs may have any of the outputs. It may change the very runs that set an
    output's shape, so its shapes are checked only as its rows are recorded.
    """
    inputs, outputs = own.space.names, own.outputs
    expected = own.expected._replace(shapes={}) if amend else own.expected
    shapes = expected.shapes
    if taken := set(inputs) & set(outputs):
        raise InputError(f"An input is named {taken.pop()}. Name the output otherwise, in simulator.outputs.")
    names = [*(own.header if ids else own.header[1:]), *filter(None, [own.seed])]
    # A table may lack the outputs that were added later, or have only one of those.
    parts = [expected.required, *([name] for name in (outputs if amend else own.optional))]
    wanted = Wanted(
        names,
        [[*key, *part] for part in parts if part for key in ([own.id], inputs)],
        own.units,
        words=words_of(own.space.inputs),
        arrays=[name for name in outputs if shapes.get(name) != ()],
    )
    rows: list[Told] = []
    with read_table(path, wanted, dialect, MAX_RESULTS_BYTES) as table:
        in_table = {
            name: table.elements[name].shape if name in table.elements else ()
            for name in outputs
            if name in table.columns
        }
        for name in shapes.keys() & in_table:
            if (found := in_table[name]) != shapes[name]:
                raise InputError(
                    f"{label(path)} has {name} as {in_words(found)}, but the runs so far have "
                    f"{in_words(shapes[name])}. If those runs are the odd ones, exclude or amend them first."
                )
        expected.gradients.check(dict.fromkeys(expected.results, ()) | in_table)
        for row in table:
            if len(rows) == 2 * MAX_RUNS:  # There may be a row for a failure, and another for its retry.
                raise InputError(f"{table.place(row.number)}: too many rows. The limit is {MAX_RUNS:,} runs.")
            if any(row.cells.values()):
                rows.append(_told(table, row, own, expected, amend))
    return rows


def _told(table: Table, row: Row, own: Columns, expected: Expected, amend: bool) -> Told:
    has_inputs = all(map(row.cells.get, own.space.names))
    # Where the inputs say which run it is, the table may have ids of its own, such as A-17.
    is_foreign = has_inputs and not re.fullmatch(r"\d+([.,]0*)?|\d\.\d+[eE]\+?\d+", row.cells.get(own.id, ""))
    run_id, level = None if is_foreign else _index(table, row, own.id), _index(table, row, own.level)
    if run_id is not None and row.cells.get(own.status) == "pending":  # As `vigf runs` printed it.
        row = row._replace(notes={name: cell for name, cell in row.notes.items() if cell != "pending"})
    y, outcome, is_incomplete = _result(table, row, own, expected, amend)
    if level is not None and level >= (levels := own.levels):
        raise table.error(row, str(own.level), f"expected 0 (the cheapest) to {levels - 1}, got {level}.")
    numerals = []
    for each in own.space.inputs:
        if row.cells.get(each.name):
            numerals.append(table.input(row, each, as_run=True))
        elif run_id is None and outcome is not None:
            name = each.name if each.name in row.cells else own.id
            raise table.error(row, name, "it is empty. A result needs an id, or else all of its inputs.")
        else:
            numerals.append("nan")
    seed = rough_value(row.cells.get(own.seed or "", ""))
    return Told(table.place(row.number), run_id, level, Rounded.of(numerals), y, outcome, seed, is_incomplete)


def _result(table: Table, row: Row, own: Columns, expected: Expected, amend: bool) -> Reading:
    keys = {name: np.ravel(table.elements.get(name, name)).tolist() for name in own.outputs}
    found = {
        name: Rounded.of(table.numeral(row, key) if row.cells[key] else "nan" for key in keys[name])
        for name in own.outputs
        if any(_is_filled(row.cells.get(key, "")) for key in keys[name])
    }
    values = {
        name: each.values.reshape(table.elements[name].shape)
        if name in table.elements
        else each.values.item()
        for name, each in found.items()
    }
    values = without_empty_derivatives(values, expected)
    flaws = {name: flaw for name in values if (flaw := flaw_in(name, values[name], expected))}
    sound = values.keys() - flaws.keys()
    required = set(expected.required)
    results = sound if amend else sound.intersection(expected.results)
    is_enough = bool(results) and (amend or required <= sound or not required & sound)
    signs = [
        flaws[name] if name in table.elements else f"{name} = {row.cells[name]}"
        for name in flaws
        if name in required or not results
    ]
    state, said = table.standing(row, has_numbers=not signs and is_enough)
    if state == "failed" or (signs and state == "done"):
        # An array's NaNs may prove to be a mask, which must not bring back a run that is said to have failed.
        is_said = state == "failed" and flaws.keys() <= table.elements.keys()
        reason = legible(row.cells.get(own.error) or f"Told that {said if is_said else [*signs, said][0]}.")
        return Reading(outcome=failure(reason, values))
    if state == "unfinished":
        return Reading()
    if not is_enough:
        return Reading(is_incomplete=bool(values))
    return Reading({name: found[name] for name in values if name in sound}, success(values, flaws))


def _is_filled(cell: str) -> bool:
    return bool(cell) and not UNFINISHED.fullmatch(plain_words(cell))


def _index(table: Table, row: Row, name: str | None) -> int | None:
    if name is None or not row.cells.get(name):
        return None
    value = float(table.finite(row, name))
    if value < 0 or not value.is_integer():
        raise table.error(row, name, f"expected a whole number from 0 up, got {row.cells[name]!r}.")
    return int(value)
