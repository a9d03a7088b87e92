"""Finds the numbers, such as -1 or 1e30, that a simulator gives in place of a result when it fails."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vigf_torch.data import Dataset
from vigf_torch.support.words import counted, rounded, some

# A simulator may have several marks, and a wrong value may lie beyond them.
MOST_VALUES_APART = 3
# A few levels, as of steps or small counts, do not show where results should lie.
LEAST_OTHER_VALUES = 6
# A gap is measured against this share of the other values, so that a long tail does not hide it.
NEAREST_SHARE = 0.75
# Results that run evenly into a bound leave the gap before it less often than this.
CHANCE = 1e-3
# These stand apart from positive results by their sign, however widely those range.
USUAL_MARKS = (-1, -99, -999, -9999, -99999)


class Mark(NamedTuple):
    """A value of an output that looks like a mark of failure, and the ids of the runs that gave it."""

    output: str
    value: float
    runs: tuple[int, ...]

    @property
    def message(self) -> str:
        return (
            f"{counted(len(self.runs), 'run')} gave exactly {self.output} = {rounded(self.value, 12)}, far "
            f"from all other results: runs {some(list(map(str, self.runs)))}. If that is how the simulator "
            "marks a failure, it spoils the emulator everywhere. Then give NaN in its place, or exclude "
            "those runs with `vigf exclude` or `campaign.exclude`."
        )


def marks_of_failure(data: Dataset, output: str) -> Iterator[Mark]:
    """Each level is judged apart. An array bears a mark if all of its values are that one."""
    for runs in data.of(output).by_level:
        if not len(runs):
            continue
        results = runs.table(output)
        lowest = results.min(axis=1)
        is_flat = lowest == results.max(axis=1)
        values = np.where(is_flat, lowest, results.mean(axis=1))
        # A run that was made twice says nothing by giving its result twice.
        distinct_runs = np.unique(np.column_stack([runs.X, values]), axis=0)
        for value in repeated_and_apart(distinct_runs[:, -1]):
            if ids := runs.ids[is_flat & (values == value)].tolist():
                yield Mark(output, value, tuple(ids))


def repeated_and_apart(values: np.ndarray) -> list[float]:
    """The values that lie apart at either end, and recur more often than the others usually do."""
    levels, counts = np.unique(values, return_counts=True)
    is_apart = np.zeros(len(levels), dtype=bool)
    is_apart[: _count_apart(levels)] = True
    is_apart[len(levels) - _count_apart(levels[::-1]) :] = True
    if is_apart.all():
        return []
    return levels[is_apart & (counts > np.median(counts[~is_apart]))].tolist()


def _count_apart(levels: np.ndarray) -> int:
    """How many of the first of these sorted values lie apart from the rest."""
    for count in range(min(MOST_VALUES_APART, len(levels) - LEAST_OTHER_VALUES), 0, -1):
        if _is_apart(levels[count - 1], levels[count:]):
            return count
    return 0


def _is_apart(value: float, others: np.ndarray) -> bool:
    """The `others` lie to one side of the value, the nearest first."""
    are_counts = (others % 1 == 0).all()  # A difference of counts may well be -1, and happen to skip 0.
    if value in USUAL_MARKS and others.min() > 0 and not are_counts:
        return True
    nearest = others[: int(np.ceil(NEAREST_SHARE * len(others)))]
    line = np.r_[value, nearest]
    has_one_sign = line.min() > 0 or line.max() < 0
    # Values that span decades thin out towards their largest, so there the logarithm must agree.
    return _has_gap(line) and (not has_one_sign or _has_gap(np.log(abs(line))))


def _has_gap(line: np.ndarray) -> bool:
    """Whether the first step of sorted values is longer than all the rest, and not by chance."""
    filled_share = (line[-1] / 2 - line[1] / 2) / (line[-1] / 2 - line[0] / 2)
    return bool(filled_share < 0.5 and filled_share ** (len(line) - 2) < CHANCE)
