"""Whether an emulator has met a target error, and not by luck."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vigf_torch.emulator.emulator import Emulator
from vigf_torch.emulator.validation import root_mean_square
from vigf_torch.models.geometry import even_points

# Folds of fewer runs than twice the inputs, and this many more, are too easily lucky.
LEAST_EXTRA_RUNS = 8
# The bands err on the wide side, so they may miss the target by this factor.
ALLOWANCE = 2.0
PROBES = 1024


def target_is_met(emulator: Emulator, target: float, feasible: Callable[..., Any] | None) -> bool:
    """The folds' error meets the target, and the emulator's own doubt is near it wherever runs may go."""
    top, space = emulator.data.top, emulator.data.space
    if len(top) < 2 * space.dim + LEAST_EXTRA_RUNS:
        return False
    probes = [
        x
        for x in space.spread(even_points(PROBES, space.dim).numpy())
        if not feasible or space.call(feasible, x)
    ]
    for name in emulator.outputs:
        fitted, allowed = emulator[name], ALLOWANCE * target * (emulator[name].held_out().range or np.inf)
        if fitted.has_a_jump() or fitted.held_out().validation().nrmse > target:
            return False
        if probes and root_mean_square(fitted.predict(np.array(probes)).std) > allowed:
            return False
    return True
