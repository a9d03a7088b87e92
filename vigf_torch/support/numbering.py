"""An array as the numbered columns of a table."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from vigf_torch.errors import InputError, warn

# A minus sign counts only after a separator, since y-1 is the same as y_1.
_NUMBER = re.compile(r"(?:(?<=[_ \[(,])-)?\d+(?:\.\d+)?(?:e[+-]?\d+)?", re.I)
# What follows the name, with a # for each number.
_STYLE = re.compile(r" ?[-_.\[(]?#[\])]?(?:[_,\[(] ?#[\])]?){0,5}")

# For each axis of an array, what stands in the names of its columns.
Suffixes = Sequence[Sequence[str]]
Numbered = list[tuple[tuple[float, ...], int]]


def column_names(name: str, shape: Sequence[int], suffixes: Suffixes = ()) -> list[str]:
    """Of an output in a table. An array has a column for each value, as in field_0_0, field_0_1, ….

    The `suffixes` take the place of those numbers, if they fit the shape.
    """
    if tuple(map(len, suffixes)) != tuple(shape):
        suffixes = [list(map(str, range(size))) for size in shape]
    return ["_".join([name, *index]) for index in itertools.product(*suffixes)]


def table_columns(
    shapes: Mapping[str, Sequence[int]],
    others: Iterable[str] = (),
    suffixes: Mapping[str, Suffixes] | None = None,
) -> dict[str, list[str]]:
    """The columns of several outputs in one table, which has the `others` too. No name stands twice.

    An array whose `column_names` are taken, as that of y is by a number y_0, has y[0], y[1], ….
    """
    taken = {*shapes, *others}
    columns = {}
    for name, shape in shapes.items():
        names = column_names(name, shape, (suffixes or {}).get(name, ()))
        if shape and taken.intersection(names):
            names = [name + "".join(f"[{place}]" for place in index) for index in np.ndindex(*shape)]
            if clashes := taken.intersection(names):
                raise InputError(f"The array {name} needs the name {min(clashes)} for a column. Rename one.")
        taken.update(names)
        columns[name] = names
    return columns


def numbered_columns(names: Sequence[str], header: Sequence[Any]) -> dict[str, np.ndarray]:
    """For each name that has two or more numbered columns, their places in the header, in the array's shape.

    They are named like y_0, y007, y[3], y_2.5 or y_1_2, all in one style, and are put in the order of their
    numbers. A column that fits several names goes to the longest, and then to the one in its own case.
    """
    styles: dict[str, dict[str, Numbered]] = defaultdict(lambda: defaultdict(list))
    for place, cell in enumerate(str(each).strip() for each in header):
        fitting = [
            name
            for name in names
            if cell[: len(name)].lower() == name.lower() and _STYLE.fullmatch(_style(cell[len(name) :]))
        ]
        if name := max(fitting, key=lambda name: (len(name), cell.startswith(name)), default=None):
            rest = cell[len(name) :]
            styles[name][_style(rest)].append((tuple(map(float, _NUMBER.findall(rest))), place))
    found = {}
    for name, own in styles.items():
        # With no separator the numbers must count from 0 or 1, since NO2 and NO3 are no parts of NO.
        runs = [each for style, each in own.items() if each[1:] and (style[0] != "#" or min(each)[0][0] <= 1)]
        if runs:
            columns = max(runs, key=len)
            found[name] = _arranged(name, columns)
            if not any("." in str(header[place])[len(name) + 1 :] for _, place in columns):
                _warn_of_skips(name, columns)
    return found


def _style(suffix: str) -> str:
    return _NUMBER.sub("#", suffix)


def _arranged(name: str, columns: Numbered) -> np.ndarray:
    indices, places = zip(*sorted(columns), strict=True)
    axes = [np.unique(axis) for axis in zip(*indices, strict=True)]
    if not math.prod(map(len, axes)) == len(set(indices)) == len(indices):
        raise InputError(
            f"The numbered columns of {name} make no whole array: one is missing, or is there twice."
        )
    return np.reshape(places, [len(axis) for axis in axes])


def _warn_of_skips(name: str, columns: Numbered) -> None:
    """Among columns that are counted. Those with a decimal point have coordinates, at any steps."""
    for axis in map(np.unique, zip(*(index for index, _ in columns), strict=True)):
        steps = np.diff(axis)
        if len(steps) > (steps == 1).sum() > len(steps) / 2:
            skipped = axis[(steps != 1).argmax()] + 1
            warn(f"The numbered columns of {name} skip {skipped:g}. The array is read without it.")
