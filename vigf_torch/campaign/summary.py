"""A campaign in a few lines. Nothing is fitted for them."""

from collections import Counter
from collections.abc import Sequence
from html import escape
from typing import get_args

from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.records import Run, Status
from vigf_torch.space import Input

MOST_NAMES = 8


def as_html(ledger: Ledger) -> str:
    """What a notebook shows."""
    rows = {"Runs": tally(ledger.runs)}
    if ledger.levels > 1:
        for level in range(ledger.levels):
            rows[f"At level {level}"] = tally([run for run in ledger.runs if run.level == level])
    rows["Inputs"] = _some([f"{each.name}: {extent(each)}" for each in ledger.space.inputs])
    if ledger.output_names:
        rows["Outputs"] = _some([f"{name}: {_seen(ledger, name)}" for name in ledger.output_names])
    if ledger.store:
        rows["File"] = str(ledger.store.path)
    style = 'style="text-align: left; vertical-align: top; white-space: pre-line"'
    body = "".join(
        f"<tr><th {style}>{key}</th><td {style}>{escape(text)}</td></tr>" for key, text in rows.items()
    )
    # The classes keep Jupyter from reading a name's dollar signs as mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore"><caption>Campaign</caption>{body}</table>'


def tally(runs: Sequence[Run]) -> str:
    """As in "20 done, 1 failed"."""
    counts = Counter(run.status for run in runs)
    statuses = sorted(get_args(Status), key=lambda status: status != "done")
    return ", ".join(f"{counts[status]:,} {status}" for status in statuses if counts[status]) or "none yet"


def extent(of: Input) -> str:
    """As in "1 to 30, log scale"."""
    scale = {"log": ", log scale", "int": ", whole numbers"}.get(of.scale, "")
    return f"{of.low:.12g} to {of.high:.12g}{scale}"


def _seen(ledger: Ledger, output: str) -> str:
    values = [run.outputs[output] for run in ledger.having("done", level=ledger.levels - 1)]
    return f"{min(values):.6g} to {max(values):.6g}" if values else "no result at the top level yet"


def _some(lines: list[str]) -> str:
    more = len(lines) - MOST_NAMES
    return "\n".join(lines if more < 2 else [*lines[:MOST_NAMES], f"and {more} more"])
