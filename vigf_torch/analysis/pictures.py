"""Matplotlib figures as images that live inside a page."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from vigf_torch.errors import needs_extra

with needs_extra("plot"):
    import matplotlib.style
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Each plot is its own picture, about as wide as a phone, so the page can flow and the text stays legible.
SIZE = (4.2, 3.3)
# Text stays text, so that the browser finds a font for any script. The salt makes the file repeatable.
STYLE = {"svg.fonttype": "none", "svg.hashsalt": "vigf"}


@contextmanager
def own_style() -> Iterator[None]:
    """Sets the user's matplotlib style aside, and puts it back."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def new_axes() -> Axes:
    return Figure(figsize=SIZE, layout="constrained").add_subplot()


def new_square(side: int) -> np.ndarray:
    """`side x side` axes in one figure."""
    figure = Figure(figsize=(SIZE[0], SIZE[0] if side > 1 else SIZE[1]), layout="constrained")
    return figure.subplots(side, side, squeeze=False)


def data_address(ax: Axes) -> str:
    """The figure that holds `ax`, as an address that needs no request."""
    svg = io.BytesIO()
    assert isinstance(ax.figure, Figure)
    ax.figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
