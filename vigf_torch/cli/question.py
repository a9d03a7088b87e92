"""What a study file asks: the distributions of its inputs, its aim, and the coordinates of its arrays."""

import ast
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from vigf_torch import marginals
from vigf_torch.aims import Threshold
from vigf_torch.cli.schema import Array, Question, Range, Samples
from vigf_torch.errors import InputError, is_number, one_of
from vigf_torch.kinds import Input, parse_input
from vigf_torch.measurements import Measurement
from vigf_torch.options import MAX_STORED_SAMPLES
from vigf_torch.outcomes import DEFAULT_OUTPUT
from vigf_torch.running.array_files import ArrayFile
from vigf_torch.running.readout import ReadoutError
from vigf_torch.tables.header import Wanted, words_of
from vigf_torch.tables.reader import Dialect, read_table

THRESHOLD_KEYS = {"output", "above", "below"}


def inputs_of(ranges: Mapping[str, Range]) -> dict[str, Any]:
    """As `Campaign` takes them. A distribution that has no range beside it stands for one."""
    return {
        name: _from_text(name, str(each.distribution)) if each.is_distribution_alone else each.spec(name)
        for name, each in ranges.items()
    }


def distributions_of(ranges: Mapping[str, Range], home: Path) -> dict[str, Any]:
    """Those that stand beside a range."""
    found: dict[str, Any] = {}
    by_file: dict[str, list[Input]] = {}
    for name, each in ranges.items():
        given = each.distribution
        if given is None or each.is_distribution_alone:
            continue
        if isinstance(given, Samples):
            by_file.setdefault(given.file, []).append(parse_input(name, each.spec(name)))
        elif isinstance(given, list):
            found[name] = _by_choice(name, each.choices, given)
        elif isinstance(given, str) and given not in (each.choices or ()):
            found[name] = _from_text(name, given)
        else:
            found[name] = given
    units = {name: each.unit for name, each in ranges.items() if each.unit}
    for file, inputs in by_file.items():
        found |= _samples(home / file, inputs, units)
    return found


def aim_of(
    tables: Sequence[Question], outputs: Sequence[str] | None, arrays: Sequence[str], home: Path
) -> list[Threshold | Measurement]:
    names, parts = outputs or [DEFAULT_OUTPUT], list[Threshold | Measurement]()
    for table in tables:
        keys = table.model_fields_set
        if keys <= THRESHOLD_KEYS:
            parts.append(_threshold(table, names, arrays))
        elif mixed := sorted(keys & THRESHOLD_KEYS):
            raise InputError(
                f"aim: {mixed[0]} is for a threshold, and {min(keys - THRESHOLD_KEYS)} for a measurement. "
                "Keep to one kind."
            )
        else:
            parts.append(_measurement(table, names, home))
    return parts


def coordinates_of(given: Mapping[str, Mapping[str, Any]], home: Path) -> dict[str, Any]:
    return {
        output: {
            name: _read(f"campaign.coordinates.{output}.{name}", own, home, name)
            for name, own in axes.items()
        }
        for output, axes in given.items()
    }


def _threshold(table: Question, names: Sequence[str], arrays: Sequence[str]) -> Threshold:
    if table.output is None and len(names) > 1:
        raise InputError(f'aim.output is missing. Name one of the outputs, as in output = "{names[0]}".')
    output = names[0] if table.output is None else one_of("aim.output", table.output, names)
    if output in arrays:
        raise InputError(f"aim.output: {output} is an array, and a threshold needs one number.")
    if table.above is None and table.below is None:
        raise InputError("aim: say which values fail, as in above = 250 or below = 0.")
    return Threshold(output, above=table.above, below=table.below)


def _measurement(table: Question, names: Sequence[str], home: Path) -> Measurement:
    stated = {}
    for key in ("observed", "error", "discrepancy"):
        given = getattr(table, key)
        if given is None and key != "discrepancy":
            raise InputError(
                f"aim.{key} is missing. Write it by output, as in {key} = {{ {names[0]} = 0.4 }}."
            )
        if given is not None and not isinstance(given, dict) and len(names) == 1:
            given = {names[0]: given}
        if isinstance(given, dict):
            stated[key] = {
                one_of(f"output in aim.{key}:", name, names): _read(f"aim.{key}.{name}", own, home, name)
                for name, own in given.items()
            }
        elif key == "observed":
            raise InputError(f"aim.observed: name the output, as in observed = {{ {names[0]} = 0.4 }}.")
        else:
            stated[key] = _read(f"aim.{key}", given, home, key)
    return Measurement(**stated, at=table.at)


def _read(key: str, given: Any, home: Path, name: str) -> Any:
    """The numbers, if they are in a file. Of a table, the column with this `name` is read by default."""
    if not isinstance(given, Array):
        return given
    try:
        return ArrayFile(given.file, given.column).read(home, name)
    except OSError as error:
        raise InputError(f"{key}: cannot read {given.file}: {error.strerror}.") from None
    except ReadoutError as error:
        raise InputError(f"{key}: cannot read {given.file}: {error}.") from None


def _from_text(name: str, text: str) -> Any:
    """One of SciPy's distributions, written as a call. The text is parsed, and never run."""
    key = f"inputs.{name}.distribution"
    try:
        family, numbers, by_keyword = _call_in(text)
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise InputError(
            f'{key}: expected a distribution of SciPy with its numbers, as in "norm(100, 10)", got {text!r}.'
        ) from None
    try:
        return marginals.family_of(family)(*numbers, **by_keyword)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    except TypeError:
        parameters = ", ".join(marginals.parameters_of(marginals.family_of(family)))
        raise InputError(f"{key}: expected {family}({parameters}), got {text!r}.") from None


def _call_in(text: str) -> tuple[str, list[float], dict[str, float]]:
    call = ast.parse(text.strip(), mode="eval").body
    if not isinstance(call, ast.Call):
        raise ValueError(text)
    numbers = [ast.literal_eval(argument) for argument in call.args]
    by_keyword = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
    if not all(map(is_number, [*numbers, *by_keyword.values()])):
        raise ValueError(text)
    return ast.unparse(call.func).removeprefix("scipy.").removeprefix("stats."), numbers, by_keyword


def _by_choice(name: str, choices: list[Any] | None, probabilities: list[Any]) -> dict[Any, Any]:
    if choices is None or len(choices) != len(probabilities):
        raise InputError(
            f"inputs.{name}.distribution: a list gives one probability for each of the input's choices. "
            'For a range, name a distribution, as in "norm(100, 10)".'
        )
    return dict(zip(choices, probabilities, strict=True))


def _samples(path: Path, inputs: Sequence[Input], units: Mapping[str, str]) -> dict[str, np.ndarray]:
    """A column for each input. One row too many is read, so that such a file is refused."""
    names = [each.name for each in inputs]
    wanted = Wanted(names, [names], units, are_runs=False, words=words_of(inputs))
    with read_table(path, wanted, Dialect()) as table:
        rows = [
            [each.plain(float(table.input(row, each))) for each in inputs]
            for row in islice(table, MAX_STORED_SAMPLES // len(inputs) + 1)
        ]
    if not rows:
        raise InputError(f"{path} has no samples below its header.")
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
