"""Whether an emulator has met a target error wherever its inputs lie, and not by luck."""

import numpy as np

from vigf_torch.checks.findings import of_design, probes_of, shown_by_values
from vigf_torch.checks.jumps import jump_of
from vigf_torch.data import Dataset
from vigf_torch.outputs.core import EmulatorCore

# Folds of fewer runs than twice the inputs without derivatives, and this many more, are too easily lucky.
LEAST_EXTRA_RUNS = 8
# The bands err on the wide side, so they may miss the target by this factor.
ALLOWANCE = 2.0


def has_enough_runs(data: Dataset) -> bool:
    return bool(data.top.inside.sum() >= 2 * len(shown_by_values(data.top)) + LEAST_EXTRA_RUNS)


def target_is_met(emulator: EmulatorCore, target: float) -> bool:
    """The folds' error meets the target, the bands are near it, and nothing speaks against those figures."""
    probes = probes_of(emulator)
    for name in emulator.data.outputs:
        data = emulator.data.of(name)
        if not has_enough_runs(data) or any(of_design(data, probes, emulator.modelling)):
            return False
        fitted = emulator[name]
        if jump_of(fitted) or (not fitted.is_noisy and fitted.validation().nrmse > target):
            return False
        # No number of runs predicts a random one, so there the target is for the mean.
        allowed = target * (fitted.range() or np.inf) * (1 if fitted.is_noisy else ALLOWANCE)
        points = probes.points
        if (len(points) or fitted.is_noisy) and fitted.error(points if len(points) else data.X) > allowed:
            return False
    return True
