"""Sobol indices as bars, with their intervals."""

from typing import TYPE_CHECKING

import numpy as np

from vigf_torch.analysis.drawing import style
from vigf_torch.support.words import counted, percent

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

MOST_BARS = 10


def sensitivity(ax: "Axes", output: str, indices: "pd.DataFrame") -> None:
    ranked = indices.sort_values("total", ascending=False, kind="stable")
    shown, rest = ranked.iloc[:MOST_BARS], ranked.iloc[MOST_BARS:]
    rows = np.arange(len(shown))
    for kind, shift, color, text in (
        ("first_order", -0.19, style.BLUE, "alone (first order)"),
        ("total", 0.19, style.SKY, "total"),
    ):
        ax.barh(rows + shift, shown[kind], 0.36, color=color, label=text)
        name = "interval" * (kind == "total")
        ax.hlines(rows + shift, shown[f"{kind}_low"], shown[f"{kind}_high"], "black", linewidth=1, label=name)
    for row, share, end in zip(rows, shown["total"], shown["total_high"], strict=True):
        ax.annotate(
            f"{share:.0%}", (end, row + 0.19), (4, 0), textcoords="offset points", va="center", size="small"
        )
    ax.set_yticks(rows, [style.label(name, longest=18) for name in shown.index])
    caption = f"share of the variance of {style.label(output, longest=16)}"
    if len(rest):
        largest = percent(max(rest["total"].max(), 0.001))
        caption += f"\n({counted(len(rest), 'more input')}: at most {largest} each)"
    ax.set(xlabel=caption, xlim=(0, 1.15 * (shown["total_high"].max() or 1)), ylim=(len(rows) - 0.4, -0.6))
    ax.xaxis.set_major_formatter("{x:.0%}")
    ax.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
    style.tidy(ax)
    ax.grid(False, axis="y")
    style.legend(ax)
