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
    chance = system.chance_of_error(threshold, system.outlooks(scores))
    stakes = weights * (chance + LEAST_CHANCE) * system.is_feasible(scores)
    rows, stakes = rare.thinned(stakes, count, rng)
    return Doubt(threshold.output, system.points(scores[rows]), stakes)
