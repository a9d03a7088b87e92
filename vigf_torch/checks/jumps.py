"""Finds neighbouring runs between which an output jumps."""

import numpy as np

from vigf_torch.data import Dataset
from vigf_torch.outputs.output import Output, Suspect

# A step of less than this share of the range does little harm.
LEAST_STEP = 0.1
# Along one input, a jump is this many times as steep as the stretches on either side of it.
STEEPER = 10.0
# A real jump spoils the fit to the other runs too, so that a run beside it seldom gets such log odds.
BEYOND_DOUBT = 12.0


def jump_of(output: Output) -> tuple[int, ...]:
    """The ids of two runs on either side of a jump, if one has been found. Noise looks like many."""
    if output.is_noisy or output.shape or output.runs.fills_the_box:
        return ()
    if jumping := output.scales.jumping:
        level = next(level for level in reversed(jumping.levels) if level.jumps)
        assert level.jumps
        return tuple(sorted(level.runs.ids[list(level.jumps.nearest_across())].tolist()))
    return _along_one_input(output.runs[output.runs.inside], output.name)


def _along_one_input(runs: Dataset, output: str) -> tuple[int, ...]:
    """The ids of the steepest such pair, or none. One input shows a jump, whatever the kernel."""
    x, rows = np.unique(runs.unit[:, 0], return_index=True)
    if len(rows) < 4 or runs.space.dim > 1 or runs.space.cube.categories:
        return ()
    y = runs.values(output)[rows]
    steps = abs(np.diff(y))
    slopes = steps / np.diff(x)
    padded = np.r_[np.inf, np.inf, slopes, np.inf, np.inf]
    beside = np.max([padded[start : start + len(slopes)] for start in (0, 1, 3, 4)], axis=0)
    is_jump = (steps > LEAST_STEP * np.ptp(y)) & (slopes > STEEPER * beside)
    if not is_jump.any():
        return ()
    steepest = np.where(is_jump, slopes, 0).argmax()
    return tuple(sorted(runs.ids[rows[[steepest, steepest + 1]]].tolist()))


def lies_across(output: Output, suspect: Suspect) -> bool:
    """Whether a jump explains a suspect: it is in a region, or a run near it has about its value."""
    jumping, runs = output.scales.jumping, output.runs
    if not jumping or suspect.run not in runs.ids:
        return False
    if jumping.jumps and jumping.jumps.is_in_a_region(jumping.runs.ids.tolist().index(suspect.run)):
        return True
    if suspect.odds > BEYOND_DOUBT:
        return False
    places = runs.space.cube.embed(runs.unit)
    distances = np.linalg.norm(places - places[runs.ids == suspect.run], axis=1)
    nearest = runs.values(output.name)[distances.argsort()[1 : 4 * runs.space.dim + 1]]
    return bool(abs(nearest - suspect.value).min() < abs(suspect.expected - suspect.value) / 4)
