"""Cheap test functions that stand in for a simulator. They need only NumPy.

Each is a `Problem`, which carries its own ranges as `inputs` and their number as `dim`. Call it with one
point of `d` values to get a float, or with `n x d` points to get `n` values. To emulate one, pass it and its
`inputs` to `emulate`.

`PAPER` holds the paper's eight functions. `TWO_LEVEL` holds pairs of a cheap approximation and the accurate
function, for campaigns with two fidelity levels.

Example:
    >>> import vigf_torch as vt
    >>> franke = vt.problems.franke
    >>> franke.dim
    2
    >>> round(franke([0.5, 0.5]), 1)
    0.3
    >>> franke([[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]]).shape
    (3,)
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
