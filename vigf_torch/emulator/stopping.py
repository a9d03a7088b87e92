"""Whether an emulator has met a target error, and not by luck."""

import numpy as np
import torch

from vigf_torch.emulator.emulator import Emulator
from vigf_torch.emulator.validation import root_mean_square
from vigf_torch.models.selection import between

# The latest runs are held out: this share of them, and at least this many more than there are inputs.
HELD_SHARE, HELD_EXTRA = 0.1, 4
# They were chosen for being the hardest places, so they may miss the target by this factor.
HARDEST = 2.0


def target_is_met(emulator: Emulator, target: float) -> bool:
    """The LOO error meets the target, the emulator's own doubt between the runs is near it, and an
    emulator that never saw the latest runs predicts them."""
    data, top = emulator.data, emulator.data.top
    count = max(round(HELD_SHARE * len(top)), data.space.dim + HELD_EXTRA)
    if len(top) < 2 * count:
        return False
    probes, latest = between(torch.tensor(data.X)).numpy(), top[-count:]
    earlier = Emulator(data[~np.isin(data.ids, latest.ids)], emulator.modelling)
    for name in data.outputs:
        allowed, fitted = HARDEST * target * (np.ptp(top.values(name)) or np.inf), emulator[name]
        if (
            fitted.held_out().validation().nrmse > target
            or fitted.has_a_jump()
            or root_mean_square(fitted.predict(probes).std) > allowed
            or root_mean_square(earlier[name].mean(latest.X) - latest.values(name)) > allowed
        ):
            return False
    return True
