"""Finds neighbouring runs between which an output jumps."""

import numpy as np
from scipy.spatial import KDTree

from vigf_torch.data import Dataset
from vigf_torch.models.kernels import FrontKernel
from vigf_torch.outputs.output import Output, Suspect

# A step of less than this share of the range does little harm.
LEAST_STEP = 0.1
# Along one input, a jump is this many times as steep as the stretches on either side of it.
STEEPER = 10.0
# A real jump spoils the fit to the other runs too, so that a run beside it seldom gets such log odds.
BEYOND_DOUBT = 12.0


def has_a_jump(output: Output) -> bool:
    """Whether the heaviest kernel of some level has a front with no run on it."""
    for level in output.mixture.levels:
        form, theta = level.members[0].form, level.members[0].theta
        unit = level.training.unit
        if isinstance(form, FrontKernel) and form.is_a_jump(unit.new_tensor(theta), unit):
            return True
    return False


def jump_of(output: Output) -> tuple[int, ...]:
    """The ids of two runs on either side of a jump, if one has been found. Noise looks like many."""
    if output.is_noisy or output.shape:
        return ()
    return find_jump(output.runs[output.runs.inside], output.name, has_a_jump(output))


def find_jump(runs: Dataset, output: str, by_kernel: bool) -> tuple[int, ...]:
    """The ids of the steepest such pair, or none.

    With one input the runs show a jump by themselves. With more, it takes a front that was found `by_kernel`.
    """
    unit, rows = np.unique(runs.unit, axis=0, return_index=True)
    if (
        len(rows) < 4
        or runs.fills_the_box
        or not (by_kernel or (runs.space.dim == 1 and not runs.space.cube.categories))
    ):
        return ()
    y, unit = runs.values(output)[rows], runs.space.cube.embed(unit)
    if unit.shape[1] == 1:
        own, others = np.arange(len(y) - 1), np.arange(1, len(y))
    else:
        others = KDTree(unit).query(unit, k=min(len(y), 2 * runs.space.dim + 1))[1][:, 1:]
        own, others = np.arange(len(y)).repeat(others.shape[1]), others.ravel()
    steps = abs(y[own] - y[others])
    slopes, counts = steps / np.linalg.norm(unit[own] - unit[others], axis=1), steps > LEAST_STEP * np.ptp(y)
    if not by_kernel:
        padded = np.r_[np.inf, np.inf, slopes, np.inf, np.inf]
        beside = [padded[start : start + len(slopes)] for start in (0, 1, 3, 4)]
        counts &= slopes > STEEPER * np.max(beside, axis=0)
    best = (slopes * counts).argmax()
    return tuple(sorted(runs.ids[rows[[own[best], others[best]]]].tolist())) if counts.any() else ()


def may_lie_across(runs: Dataset, output: str, suspect: Suspect) -> bool:
    """Whether a jump would explain a suspect: one of the nearest runs has about its value."""
    if suspect.odds > BEYOND_DOUBT:
        return False
    places = runs.space.cube.embed(runs.unit)
    distances = np.linalg.norm(places - places[runs.ids == suspect.run], axis=1)
    nearest = runs.values(output)[distances.argsort()[1 : 4 * runs.space.dim + 1]]
    return bool(abs(nearest - suspect.value).min() < abs(suspect.expected - suspect.value) / 4)
