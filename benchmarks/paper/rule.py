"""How a claim is judged. This was fixed before any result was seen."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import wilcoxon

SIGNIFICANCE = 0.05
COMPARABLE_FACTOR = 1.25
NEAR_FACTOR = 2.0
# With fewer, the signed-rank test cannot reach that significance.
LEAST_REPEATS = 6


def significant(differences: np.ndarray) -> bool:
    """By Wilcoxon's two-sided signed-rank test."""
    return np.count_nonzero(differences) >= LEAST_REPEATS and bool(
        wilcoxon(differences).pvalue < SIGNIFICANCE
    )


def with_quartiles(values: np.ndarray, form: str = ".2f") -> str:
    median, low, high = np.quantile(values, [0.5, 0.25, 0.75])
    return f"{median:{form}} ({low:{form}}–{high:{form}})"


class Ratio:
    """One method's measurement over another's, repeat by repeat."""

    def __init__(self, ours: np.ndarray, theirs: np.ndarray) -> None:
        self.values = ours / theirs
        self.median = float(np.median(self.values))
        differs = significant(np.log(self.values))
        self.lower, self.higher = differs and self.median < 1, differs and self.median > 1
        self.comparable = not differs or 1 / COMPARABLE_FACTOR <= self.median <= COMPARABLE_FACTOR
        self.poor = self.higher and not self.comparable
        self.near = self.median <= NEAR_FACTOR

    def __str__(self) -> str:
        return with_quartiles(self.values)


class Finding(NamedTuple):
    """One case of a claim, such as one function."""

    measured: str
    holds: bool


def verdict(findings: Sequence[Finding]) -> str:
    held, count = sum(finding.holds for finding in findings), len(findings)
    word = "yes" if held == count else "partly" if 2 * held >= count else "no"
    return f"{word}, {held} of {count}" if count > 1 else word
