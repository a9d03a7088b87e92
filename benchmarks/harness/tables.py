"""Results as Markdown, ready for the docs."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Target(NamedTuple):
    """A claim about the package, and what this run found."""

    what: str
    wanted: str
    measured: str
    met: bool


def scientific(value: float) -> str:
    """Two significant digits and a bare exponent: 4.7e-4."""
    return f"{value:.1e}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")


def at_most(what: str, value: float, limit: float, style: str = "") -> Target:
    show = f"{{:{style or '.2f'}}}".format if style or limit >= 0.1 else scientific
    return Target(what, f"≤ {show(limit)}", show(value), value <= limit)


def often(what: str, share: float, least: float) -> Target:
    return Target(what, f"≥ {least:.0%}", f"{share:.0%}", share >= least)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    body = list(rows)
    widths = [max(3, *map(len, column)) for column in zip(header, *body, strict=True)]
    print(f"## {title}\n")
    for row in (header, ["-" * width for width in widths], *body):
        print("| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) + " |")
    print()


def print_targets(targets: Iterable[Target]) -> None:
    rows = [(t.what, t.wanted, t.measured, "yes" if t.met else "NO") for t in targets]
    print_table("Targets", ("What", "Target", "Measured", "Met"), rows)
