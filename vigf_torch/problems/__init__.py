"""Cheap test functions that stand in for a simulator. They need NumPy alone.

Each carries its own domain::

    campaign = vt.emulate(piston, piston.inputs, budget=30 * piston.dim)
"""

from vigf_torch.problems.paper import PAPER, dette, franke, friedman, gramacy, hartmann, otl, park, piston
from vigf_torch.problems.problem import Problem

__all__ = ["PAPER", "Problem", "dette", "franke", "friedman", "gramacy", "hartmann", "otl", "park", "piston"]
