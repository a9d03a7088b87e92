"""Where it is in doubt whether the simulator fails, and how much probability is at stake there."""

from functools import partial
from typing import NamedTuple

import numpy as np

from vigf_torch.aims import Threshold
from vigf_torch.uses import rare
from vigf_torch.uses.limit_state import System

STAGE_POINTS = 2048
# The search reaches the points that would fail if the emulator were off by so many standard deviations.
CAUTION = 2.0
# While those that are so near to the boundary put this share of the probability at stake, no others count.
# Else the slight doubt at the likeliest inputs would outweigh a rare failure that is not yet mapped.
ROUGH = 0.05
# Where nothing is in doubt, this leaves the distribution itself.
LEAST_CHANCE = 1e-100


class Doubt(NamedTuple):
    """Points at which an output's side of a threshold is in doubt, and the probability at stake at each."""

    output: str
    points: np.ndarray
    stakes: np.ndarray


def doubt_of(system: System, threshold: Threshold, count: int, rng: np.random.Generator) -> Doubt:
    """At `count` points."""
    margin = partial(system.margin, threshold, caution=CAUTION)
    scores, weights = rare.joined(rare.descend(margin, system.dim, STAGE_POINTS, rng))
    outlooks, weights = system.outlooks(scores), weights * system.is_feasible(scores)
    stakes = weights * (system.chance_of_error(threshold, outlooks) + LEAST_CHANCE)
    outlook = outlooks[threshold.output]
    is_near = (
        np.minimum(abs(outlook.errors_to(threshold.low)), abs(outlook.errors_to(threshold.high))) < CAUTION
    )
    if stakes @ is_near > ROUGH * (weights @ (threshold.margin(outlook.mean) < 0)):
        stakes = stakes * is_near
    rows, stakes = rare.thinned(stakes, count, rng)
    return Doubt(threshold.output, system.points(scores[rows]), stakes)
