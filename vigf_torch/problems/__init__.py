"""Cheap test functions that stand in for a simulator. They need NumPy alone.

Each carries its own domain::

    campaign = vt.emulate(piston, piston.inputs, budget=30 * piston.dim)
"""

from vigf_torch.problems.paper import PAPER, dette, franke, friedman, gramacy, hartmann, otl, park, piston
from vigf_torch.problems.problem import Problem
from vigf_torch.problems.two_level import TWO_LEVEL, borehole, currin, park2

__all__ = [
    "PAPER",
    "TWO_LEVEL",
    "Problem",
    "borehole",
    "currin",
    "dette",
    "franke",
    "friedman",
    "gramacy",
    "hartmann",
    "otl",
    "park",
    "park2",
    "piston",
]
