"""Works out, from a table of old runs, which columns are the inputs, and their bounds and scales."""

import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vigf_torch.errors import InputError
from vigf_torch.kinds import Input, Integer, Log, categories_in, category_of, parse_input, unevenness
from vigf_torch.options import MAX_CHOICES, MAX_INPUTS, MAX_OUTPUTS, MAX_RESULTS_BYTES, MAX_RUNS, check_count
from vigf_torch.support.vocabulary import is_record_of_runs
from vigf_torch.tables.dependence import completes_a_sum, unexplained_share
from vigf_torch.tables.files import is_undecoded, label, legible
from vigf_torch.tables.header import Wanted, as_typed
from vigf_torch.tables.numerals import PLAIN, readings, rough_value
from vigf_torch.tables.reader import Dialect, Row, Table, read_whole_table

# Why a column is ignored, in words that follow "because it" and "because each".
NAMELESS = "has no name"
EMPTY = "is empty in most runs"
TEXT = "holds text that is not a few values, each in several runs"
BOOKKEEPING = "is named like a record of how a run went"
COUNTER = "looks like a row counter, an id or a seed"
CONSTANT = "is the same in every run"
LIKE_OUTPUT = "is named like the outputs, and may be another"
AMONG_OUTPUTS = "comes after the first output, and may be another"
DETERMINED = "follows from the other inputs, and may be a result"
NOT_NAMED = "is not named in --inputs or --outputs"

# A column is no input if the others leave less than the first share of its variance unexplained. Below the
# second it is doubted.
DETERMINED_SHARE, DOUBTFUL_SHARE = 0.1, 0.2

_BOOKKEEPING = re.compile(
    r"error|(exit|return|error)_?(code|status)|(run|wall|cpu)_?time(_\w+)?|elapsed(_\w+)?|timestamp|date"
    r"|host(_?name)?"
)
_REMARKS = re.compile(r"node|machine|user|operator|author|notes?|comments?|remarks?")  # If they hold text.
_COUNTER = re.compile(
    r"(\w+_)?(id|seed)|index|idx|no|nr|unnamed_0|(run|row|case|job|sample|trial|sim)_?(id|no|nr|num|number)?"
)
# Numbered names such as P1 and P2 have no prefix, since they say nothing of what they stand for.
_PREFIX = re.compile(r"[^\W\d_]+(?=[\W_])")
_USUAL_OUTPUT = re.compile(r"(y|out|output|qoi|result|response)(?=[\W\d_])", re.I)


class Survey(NamedTuple):
    """What a table of runs says of its simulator.

    Attributes:
        inputs: Each with bounds that just contain the runs.
        ignored: For each reason, the columns that are neither inputs nor outputs.
        whole: The inputs that are whole in every run, but were not plainly counts.
        dependent: The inputs that nearly follow from the others, as an output would.
        units: Of the columns whose header gives one apart from the name.
    """

    inputs: list[Input]
    ignored: dict[str, list[str]]
    whole: list[str]
    dependent: list[str]
    units: dict[str, str]


def survey(
    path: Path, outputs: Sequence[str], inputs: Sequence[str], dialect: Dialect, optional: Sequence[str] = ()
) -> Survey:
    """If no `inputs` are named, they are chosen by the rules in docs/files.md.

    A run may lack the outputs that are `optional`.
    """
    required = [name for name in outputs if name not in optional]
    check_count("outputs", len(outputs), MAX_OUTPUTS)
    named = [*inputs, *outputs]
    if twice := [name for name in named if named.count(name) > 1]:
        raise InputError(f"{twice[0]!r} is named twice among the inputs and outputs. Name it once.")
    with read_whole_table(
        path,
        Wanted(named, [named], are_runs=False, words=dict.fromkeys(inputs, ()), arrays=outputs),
        dialect,
        MAX_RESULTS_BYTES,
    ) as table:
        order = list(table.columns)
        reasons = dict.fromkeys(table.nameless, NAMELESS)
        others = [name for name in order if name not in (*named, *reasons)]
        rows = _limited(table)
        if inputs:
            reasons |= dict.fromkeys(others, NOT_NAMED)
        else:
            reasons |= dict.fromkeys(_records_of_runs(rows, others), BOOKKEEPING)
        # What may yet be an input has no say in how a run went.
        rows = [row._replace(notes={name: row.cells[name] for name in reasons}) for row in rows]
        rows = _runs(table, rows, required, label(path))
        if not inputs:
            columns = {name: [row.cells[name] for row in rows] for name in others if name not in reasons}
            reasons |= _not_inputs(columns)
            left = [name for name in order if name not in reasons]
            reasons |= _other_outputs(left, outputs, {name for name in columns if _categories(columns[name])})
        chosen = list(inputs) or [name for name in others if name not in reasons]
        check_count("inputs", len(chosen), MAX_INPUTS, "Name them with --inputs.")
        # From here on the table is read as `tell` reads it, since other columns bear on what a row means.
        words = {name: own for name in chosen if (own := _categories([row.cells[name] for row in rows]))}
        # A value that stands once may yet be the label of a summary.
        counts = {name: Counter(row.cells[name] for row in rows) for name in words}
        sure = {name: [cell for cell in own if own[cell] > 1] for name, own in counts.items()}
        narrow = table.only(Wanted([*chosen, *outputs], [[*chosen, *outputs]], words=sure))
        rows = _runs(narrow, _limited(narrow), required, label(path))
        values = {
            name: _values(narrow, rows, name, guessed=not inputs) for name in chosen if name not in words
        }
    for name in [name for name in values if values[name].min() == values[name].max()]:
        if inputs:
            raise InputError(
                f"{label(path)}: {name!r} {CONSTANT}, so it has no range. Leave it out of --inputs."
            )
        reasons[name] = CONSTANT
        del values[name]
    dependent = []
    if not inputs:
        # Unnamed outputs are likeliest next to the named ones, so those columns are judged last.
        outputs_first = bool(chosen) and order.index(outputs[0]) < order.index(chosen[0])
        texts = [[row.cells[name] for row in rows] for name in words]
        for name, share in _unexplained_shares(values, texts, reverse=outputs_first).items():
            if share < DETERMINED_SHARE:
                reasons[name] = DETERMINED
                del values[name]
            elif share < DOUBTFUL_SHARE:
                dependent.append(name)
    ignored: dict[str, list[str]] = {}
    for name in filter(reasons.__contains__, order):
        ignored.setdefault(reasons[name], []).append(legible(name))
    if not (values or words):
        causes = "".join(f" {names[0]!r} {reason}." for reason, names in ignored.items())
        raise InputError(
            f"{label(path)}: found no column to take as an input.{causes} Name them with --inputs."
        )
    numbers = _inputs(values, bool(words))
    by_name = {each.name: each for each in [*numbers, *(_category(*each) for each in words.items())]}
    found = [by_name[name] for name in chosen if name in by_name]
    whole = [each.name for each in numbers if type(each) is not Integer and _is_whole(values[each.name])]
    return Survey(inputs=found, ignored=ignored, whole=whole, dependent=dependent, units=table.units)


def _limited(table: Table) -> list[Row]:
    """There may be a row for a failure, and another for its retry."""
    rows = list(islice(table, 2 * MAX_RUNS + 1))
    if len(rows) > 2 * MAX_RUNS:
        raise InputError(f"{table.place(rows[-1].number)}: too many rows. The limit is {MAX_RUNS:,} runs.")
    return rows


def _records_of_runs(rows: Sequence[Row], names: Sequence[str]) -> list[str]:
    return [name for name in names if is_record_of_runs(name, (row.cells[name] for row in rows))]


def _runs(table: Table, all_rows: Sequence[Row], outputs: Sequence[str], source: str) -> list[Row]:
    """The rows that have a result or a failure."""
    rows: list[Row] = []
    any_done = False
    for row in all_rows:
        cells = [row.cells[name] for name in outputs if row.cells[name]]
        has_nan = any("nan" in readings(cell).values() for cell in cells if not PLAIN.fullmatch(cell))
        found, _ = table.standing(row, has_numbers=not has_nan and len(cells) == len(outputs))
        if found == "failed" or (found == "done" and (has_nan or len(cells) == len(outputs))):
            rows.append(row)
            any_done = any_done or (found == "done" and not has_nan)
    if not any_done:
        raise InputError(
            f"{source}: no row has a result for {', '.join(outputs)}. A study needs finished runs."
        )
    return rows


def _values(table: Table, rows: Sequence[Row], name: str, guessed: bool) -> np.ndarray:
    if is_undecoded(name):
        raise InputError(
            f"The column {legible(name)!r} is named in a code page that the file does not name. "
            "Save the file as UTF-8, or name the inputs with --inputs."
        )
    try:
        return np.array([float(table.finite(row, name)) for row in rows])
    except InputError as error:
        if guessed:
            error.add_note("If this column is not an input, name those that are with --inputs.")
        raise


def _categories(cells: Sequence[str]) -> list[str]:
    """The values of a column of text. Words that only mark a missing number do not make it one."""
    return categories_in(list(map(as_typed, cells)), readings)


def _category(name: str, values: list[str]) -> Input:
    if undecoded := list(filter(is_undecoded, [name, *values])):
        raise InputError(
            f"{legible(undecoded[0])!r} is in a code page that the file does not name. Save it as UTF-8."
        )
    return parse_input(name, category_of(name, values))


def _is_whole(values: np.ndarray) -> bool:
    return bool((values == values.round()).all())


def _not_inputs(columns: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """The columns that are no quantity that was varied. One that is mostly numbers is never called text."""
    reasons, rising = {}, []
    for name, cells in columns.items():
        key = re.sub(r"\W+", "_", name.casefold()).strip("_")
        numbers = np.array([number for number in map(rough_value, cells) if math.isfinite(number)])
        if _BOOKKEEPING.fullmatch(key) or (_REMARKS.fullmatch(key) and _categories(cells)):
            reasons[name] = BOOKKEEPING
        elif all(cells) and 2 <= len(_categories(cells)) <= min(MAX_CHOICES, len(cells) / 2):
            continue
        elif 2 * len(numbers) < len(cells):
            reasons[name] = TEXT if any(cell and not readings(cell) for cell in cells) else EMPTY
        elif _COUNTER.fullmatch(key) and _is_whole(numbers):
            reasons[name] = COUNTER
        elif len(numbers) == len(cells) and len(set(cells)) == 1:
            reasons[name] = CONSTANT
        elif len(numbers) == len(cells) and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all():
            rising.append(name)
    # A lone column of 1, 2, 3, … is a sweep of the only input.
    return reasons | dict.fromkeys(rising[:1] if len(columns) - len(reasons) > 1 else [], COUNTER)


def _other_outputs(
    order: Sequence[str], outputs: Sequence[str], categories: Collection[str]
) -> dict[str, str]:
    """Of the outputs and the possible inputs, in the table's order, those that may be outputs too.

    An output taken for an input gives an emulator that validates well and is wrong. An input that is left
    out shows as a poor fit. So a column in doubt is left out. But the `categories` may be mere labels, so
    they never show how the inputs are named.
    """
    left = [name for name in order if name not in outputs]
    numbers = [name for name in left if name not in categories]
    alike = [name for name in numbers if any(_is_named_like(name, output, order) for output in outputs)]
    reasons = dict.fromkeys(alike, LIKE_OUTPUT) if alike != numbers else {}
    left = [name for name in left if name not in reasons]
    places = [order.index(name) for name in outputs]
    before = [name for name in left if order.index(name) < min(places)]
    taken = before or [name for name in left if order.index(name) > max(places)] or left
    return reasons | {name: AMONG_OUTPUTS for name in left if name not in taken}


def _is_named_like(name: str, output: str, order: Sequence[str]) -> bool:
    """T_inlet, far from T_max, is no output. y_lift is one wherever it stands."""
    if name.startswith(f"{output}_"):
        return True
    if prefix := _prefix(_USUAL_OUTPUT, output):
        return _prefix(_USUAL_OUTPUT, name) == prefix
    first, last = sorted([order.index(name), order.index(output)])
    prefix = _prefix(_PREFIX, output)
    return bool(prefix) and all(_prefix(_PREFIX, other) == prefix for other in order[first : last + 1])


def _prefix(pattern: re.Pattern[str], name: str) -> str:
    match = pattern.match(name)
    return match[0].casefold() if match else ""


def _inputs(values: Mapping[str, np.ndarray], has_categories: bool) -> list[Input]:
    found = [_kind(each)(name, float(each.min()), float(each.max())) for name, each in values.items()]
    if not has_categories and all(type(each) is Integer for each in found):
        # A full grid of whole numbers would leave no run to ask for.
        points = set(zip(*values.values(), strict=True))
        if len(points) >= math.prod(each.high - each.low + 1 for each in found):
            return [Input(each.name, each.low, each.high) for each in found]
    return found


def _kind(values: np.ndarray) -> type[Input]:
    levels = np.unique(values)
    low, high = levels[0], levels[-1]
    # Round settings such as 300, 350 and 400 are whole too, but they skip most of the numbers between them.
    if _is_whole(levels) and 0.75 * (high - low + 1) <= len(levels) <= min(20, len(values) / 2):
        return Integer
    if low > 0 and high >= 100 * low and unevenness(np.log(levels)) < unevenness(levels) / 2:
        return Log
    return Input


def _unexplained_shares(
    values: Mapping[str, np.ndarray], categories: Sequence[Sequence[str]], reverse: bool
) -> dict[str, float]:
    """For the columns of numbers, how much of each the `categories` and the inputs before it do not explain.

    The last share of a mixture follows from the others too, but is an input all the same.
    """
    predictors = [np.equal(cells, value) for cells in categories for value in sorted(set(cells))[1:]]
    earlier: list[np.ndarray] = []
    shares = {}
    for name in reversed(list(values)) if reverse else values:
        column = values[name]
        scaled = np.log(column) if _kind(column) is Log else column
        is_a_share = bool(earlier) and completes_a_sum(column, np.column_stack(earlier))
        if predictors and not is_a_share:
            shares[name] = unexplained_share(scaled, np.column_stack(predictors))
        if shares.get(name, 1) >= DETERMINED_SHARE:
            earlier.append(column)
            predictors.append(scaled)
    return shares
