"""The emulator over two inputs: its mean, and its doubt."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from vigf_torch.analysis.cuts import Cut
from vigf_torch.analysis.drawing import style
from vigf_torch.analysis.evidence import Output

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def surface(axes: Sequence["Axes"], output: Output, plane: Cut) -> None:
    """The mean on the first axes, and half the width of the 95% band on the second."""
    low, mean, high = output.band(plane.points)
    name, log = style.label(output.label, output.unit, longest=20), output.spans_decades and mean.min() > 0
    _map(axes[0], plane, mean, name, cmap="viridis", norm="log" if log else "linear")
    _map(axes[1], plane, (high - low) / 2, f"doubt, ± {name}", cmap="Oranges", vmin=0)
    for ax in axes:
        if output.space.dim == 2:  # With more inputs, no run lies on the plane.
            across, up = plane.places(output.space, output.runs.X[plane.shows(output.space, output.runs.X)]).T
            look: dict[str, Any] = {
                "facecolors": "white",
                "edgecolors": "black",
                "linewidths": 0.5,
                "clip_on": False,
            }
            ax.scatter(across, up, label="runs", **look, **style.marks(3 * len(output.runs)))
        style.legend(ax)


def _map(ax: "Axes", plane: Cut, values: np.ndarray, name: str, **colours: Any) -> None:
    across, up = plane.grids
    shown = np.ma.masked_array(values, ~plane.allowed).reshape(len(up), len(across))
    mesh = ax.pcolormesh(across, up, shown, shading="nearest", rasterized=True, **colours)
    if plane.allowed.any() and shown.max() > shown.min():
        if "norm" in colours and not any(each.choices for each in plane.inputs):
            ax.contour(
                across, up, mesh.norm(shown), np.linspace(0, 1, 9)[1:-1], colors="white", linewidths=0.5
            )
        ax.figure.colorbar(mesh, ax=ax, label=name)
    else:
        style.note(ax, f"{name} is the same all over" if plane.allowed.any() else "all of this is infeasible")
    style.shade_plane(ax, plane)
    style.input_axis(ax, "x", plane.inputs[0], plane.units)
    style.input_axis(ax, "y", plane.inputs[1], plane.units)
