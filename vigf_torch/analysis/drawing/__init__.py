"""Draws on axes that it is given, so that it needs neither pyplot nor a display."""

from vigf_torch.analysis.drawing.accuracy import error_curve, leave_one_out
from vigf_torch.analysis.drawing.arrays import held_out_run, panels, prediction, sensitivity_by_place
from vigf_torch.analysis.drawing.bands import MOST_SLICES, slices
from vigf_torch.analysis.drawing.bars import sensitivity
from vigf_torch.analysis.drawing.failure import boundary
from vigf_torch.analysis.drawing.maps import criterion
from vigf_torch.analysis.drawing.measured import fit
from vigf_torch.analysis.drawing.runs import design
from vigf_torch.analysis.drawing.surfaces import surface
from vigf_torch.analysis.drawing.uncertainty import corner, exceedance, fan

__all__ = [
    "MOST_SLICES",
    "boundary",
    "corner",
    "criterion",
    "design",
    "error_curve",
    "exceedance",
    "fan",
    "fit",
    "held_out_run",
    "leave_one_out",
    "panels",
    "prediction",
    "sensitivity",
    "sensitivity_by_place",
    "slices",
    "surface",
]
