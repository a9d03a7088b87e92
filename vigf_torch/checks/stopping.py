"""Whether an emulator has met a target error over the whole box, and not by luck."""

import numpy as np

from vigf_torch.checks.findings import of_design, probes_of
from vigf_torch.checks.jumps import jump_of
from vigf_torch.outputs.core import EmulatorCore

# Folds of fewer runs than twice the inputs, and this many more, are too easily lucky.
LEAST_EXTRA_RUNS = 8
# The bands err on the wide side, so they may miss the target by this factor.
ALLOWANCE = 2.0


def target_is_met(emulator: EmulatorCore, target: float) -> bool:
    """The folds' error meets the target, the bands are near it, and nothing speaks against those figures."""
    space = emulator.data.space
    probes = probes_of(emulator)
    for name in emulator.data.outputs:
        data = emulator.data.of(name)
        if data.top.inside.sum() < 2 * space.dim + LEAST_EXTRA_RUNS or any(
            of_design(data, probes, emulator.modelling)
        ):
            return False
        fitted = emulator[name]
        if jump_of(fitted) or (not fitted.is_noisy and fitted.validation().nrmse > target):
            return False
        # No number of runs predicts a random one, so there the target is for the mean.
        allowed = target * (fitted.range() or np.inf) * (1 if fitted.is_noisy else ALLOWANCE)
        if (len(probes) or fitted.is_noisy) and fitted.error(probes if len(probes) else data.X) > allowed:
            return False
    return True
