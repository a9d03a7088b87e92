"""Numbers and lists as they are written in a sentence."""

import math
from collections.abc import Sequence


def rounded(value: float, digits: int = 2) -> str:
    """To `digits` significant figures, with an exponent only if it is very large or small."""
    short = float(f"{value:.{digits}g}")
    return f"{short:,.15g}" if 1e-4 <= abs(short) < 1e9 else f"{short:.{digits}g}"


def told_apart(values: Sequence[float]) -> list[str]:
    """With two digits for the distance from the least to the largest."""
    span = (max(values) - min(values)) or math.inf
    digits = 2 + int(math.log10(1 + max(map(abs, values)) / span) + 0.5)
    return [rounded(value, min(digits, 15)) for value in values]


def amount(value: float, unit: str, digits: int = 2) -> str:
    return f"{rounded(value, digits)} {unit}".rstrip()


def percent(share: float) -> str:
    return "under 0.0001%" if 0 < share < 1e-6 else f"{rounded(100 * share)}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def some(items: Sequence[str], most: int = 6) -> str:
    """As `listed`, but a long list is cut short."""
    return listed([*items[:most], f"{len(items) - most:,} more"] if len(items) > most + 1 else items)
