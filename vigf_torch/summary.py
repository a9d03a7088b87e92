"""A campaign or an emulator in a few lines of a notebook. Nothing is fitted for them."""

from collections.abc import Sequence
from html import escape

from vigf_torch import aims, marginals
from vigf_torch.data import Dataset
from vigf_torch.outcomes import in_words

MOST_NAMES = 8


def as_html(
    title: str, data: Dataset, aim: aims.Aim, *, before: dict[str, str], after: dict[str, str]
) -> str:
    """A table of the inputs, the outputs and the aim, between other rows."""
    rows = {**before, "Inputs": some([f"{each.name}: {each}" for each in data.space.inputs])}
    if records := data.space.distributions:
        rows["Distributions"] = some([f"{name}: {marginals.in_words(records[name])}" for name in records])
    if aim:
        rows["Aim"] = aims.question(aim)
    if data.outputs:
        rows["Outputs"] = some([f"{name}: {_seen(data, name)}" for name in data.outputs])
    style = 'style="text-align: left; vertical-align: top; white-space: pre-line"'
    body = "".join(
        f"<tr><th {style}>{key}</th><td {style}>{escape(text)}</td></tr>"
        for key, text in (rows | after).items()
    )
    # The classes keep Jupyter from reading a name's dollar signs as mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore"><caption>{title}</caption>{body}</table>'


def _seen(data: Dataset, output: str) -> str:
    if shape := data.shape(output):
        return f"an array of {in_words(shape)}"
    values = data.top.of(output).values(output)
    return f"{values.min():.6g} to {values.max():.6g}" if len(values) else "no result at the top level yet"


def some(lines: Sequence[str], separator: str = "\n") -> str:
    more = len(lines) - MOST_NAMES
    return separator.join(lines if more < 2 else [*lines[:MOST_NAMES], f"and {more} more"])
