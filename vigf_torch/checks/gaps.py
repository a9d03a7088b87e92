"""Finds the parts of the unit cube that have no runs, as seen in one input or in two."""

from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np


class Notable(NamedTuple):
    """The least share of the box that is worth a word, and how often evenly random runs may leave it bare."""

    share: float
    chance: float


# Beyond the runs or between them, in one input and in two. An emulator bridges far more than it can
# extrapolate, and an adaptive design leaves the inside bare where it is smooth.
BEYOND, BETWEEN = Notable(0.1, 0.01), Notable(0.4, 0.01)
CORNER, HOLE = Notable(0.2, 0.002), Notable(0.3, 1e-5)
# A rectangle is news if it is this many times as large as the largest gap in one input.
LARGER = 1.5
# Rectangles are sought on a grid with so many cells a side, and then grown until they meet a run.
CELLS = 12


class Gap(NamedTuple):
    """For each of its columns, the limits of a part that holds this `share` of the probes, and no run."""

    limits: dict[int, tuple[float, float]]
    share: float


# A gap, what it takes to be notable, and about how many of its kind there were to choose from.
Candidate = tuple[Gap, Notable, float]


def find_gaps(
    runs: np.ndarray, probes: np.ndarray, columns: list[int], *, are_even: bool = True
) -> list[Gap]:
    """The largest gap of each column, and of any two, largest first.

    The `probes` stand for the inputs. Unless they `are_even`, most of them may lie in a sliver beside the
    runs, as those of a held input do, so a gap must then be wide as well.
    """
    n, pairs = len(runs), list(combinations(columns, 2))

    def is_notable(candidate: Candidate, searches: int) -> bool:
        gap, least, choices = candidate
        spanned = np.vstack([runs, probes]) if least in (BEYOND, CORNER) else runs
        share = gap.share if are_even else min(gap.share, _width(gap, spanned))
        return share >= least.share and searches * choices * (1 - share) ** n < least.chance

    def largest(candidates: Iterable[Candidate], searches: int) -> list[Gap]:
        notable = [candidate[0] for candidate in candidates if is_notable(candidate, searches)]
        return sorted(notable, key=lambda gap: gap.share)[-1:]

    found = [gap for column in columns for gap in largest(_slabs(runs, probes, column), len(columns))]
    rectangles = largest(
        (each for pair in pairs for each in _rectangles(runs, probes, list(pair))), len(pairs)
    )
    found += [gap for gap in rectangles if all(gap.share > LARGER * slab.share for slab in found)]
    return sorted(found, key=lambda gap: -gap.share)


def _slabs(runs: np.ndarray, probes: np.ndarray, column: int) -> Iterator[Candidate]:
    """Below the runs, above them, and the widest between them."""
    edges = np.r_[-np.inf, np.sort(runs[:, column]), np.inf]
    widest = 1 + np.diff(edges[1:-1]).argmax()
    for start, least, choices in ((0, BEYOND, 2), (len(runs), BEYOND, 2), (widest, BETWEEN, len(runs))):
        yield _gap(probes, {column: (edges[start], edges[start + 1])}), least, choices


def _rectangles(runs: np.ndarray, probes: np.ndarray, pair: list[int]) -> Iterator[Candidate]:
    """About the largest empty one at a corner, and anywhere."""
    n, (starts, ends) = len(runs), np.triu_indices(CELLS + 1, k=1)
    edges, at_end = np.r_[-np.inf, np.arange(1, CELLS) / CELLS, np.inf], (starts == 0) | (ends == CELLS)

    def counts(points: np.ndarray) -> np.ndarray:
        """In every rectangle of the grid."""
        across, up = (points[:, pair] * CELLS).astype(int).clip(0, CELLS - 1).T + 1
        cells = np.bincount(across * (CELLS + 1) + up, minlength=(CELLS + 1) ** 2).reshape(CELLS + 1, -1)
        totals = cells.cumsum(axis=0).cumsum(axis=1)
        strips = totals[ends] - totals[starts]
        return strips[:, ends] - strips[:, starts]

    empty = counts(probes) * (counts(runs) == 0)
    for sizes, least, choices in (
        (empty * np.outer(at_end, at_end), CORNER, 4 * np.log(n)),
        (empty, HOLE, n**1.5),
    ):
        if sizes.max() < least.share / 2 * len(probes):
            continue
        best = np.unravel_index(sizes.argmax(), sizes.shape)
        limits = {column: (edges[starts[at]], edges[ends[at]]) for column, at in zip(pair, best, strict=True)}
        for own, other in (pair, pair[::-1]):
            beside, middle = (
                runs[_within(runs, {other: limits[other]}), own],
                np.clip(limits[own], 0, 1).mean(),
            )
            below, above = beside[beside < middle], beside[beside >= middle]
            limits[own] = below.max(initial=-np.inf), above.min(initial=np.inf)
        yield _gap(probes, limits), least, choices


def _width(gap: Gap, points: np.ndarray) -> float:
    """Its share of the part of the cube that these points span."""
    own = points[:, list(gap.limits)]
    low, high = np.transpose(list(gap.limits.values())).clip(own.min(axis=0), own.max(axis=0))
    return float(np.prod((high - low) / np.ptp(own, axis=0)))


def _gap(probes: np.ndarray, limits: dict[int, tuple[float, float]]) -> Gap:
    return Gap(limits, float(_within(probes, limits).mean()))


def _within(points: np.ndarray, limits: dict[int, tuple[float, float]]) -> np.ndarray:
    """Strictly, so that a whole number that has been run is no part of a gap."""
    own, (low, high) = points[:, list(limits)], np.transpose(list(limits.values()))
    return ((low + 1e-9 < own) & (own < high - 1e-9)).all(axis=1)
