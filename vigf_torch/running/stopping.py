"""Whether a campaign has met its target error, and not by luck."""

import numpy as np

from vigf_torch.campaign.campaign import Campaign

# The latest runs are held out: this share of them, and at least this many more than there are inputs.
HELD_SHARE, HELD_EXTRA = 0.1, 4
# They were chosen for being the hardest places, so they may miss the target by this factor.
HARDEST = 2.0
PROBES = 2000


def target_is_met(campaign: Campaign, target: float) -> bool:
    """The LOO error meets the target, the emulator's own doubt between the runs is near it, and an
    emulator that never saw the latest runs predicts them."""
    done, top = campaign._ledger.having("done"), campaign._settings.levels - 1
    costly = [run for run in done if run.level == top]
    count = max(round(HELD_SHARE * len(costly)), campaign._space.dim + HELD_EXTRA)
    if len(costly) < 2 * count or any(each.validate().nrmse > target for each in campaign._emulators(None)):
        return False
    if _doubt(campaign) > HARDEST * target or any(each.has_a_jump() for each in campaign._emulators(None)):
        return False
    held = costly[-count:]
    earlier = campaign._with_only([run for run in done if run.level < top or run.id < held[0].id])
    for name, emulator in zip(campaign._ledger.output_names, earlier._emulators(None), strict=True):
        outputs = np.array([run.outputs[name] for run in costly])
        errors = (emulator.mean(campaign._ledger.points(held)) - outputs[-count:]) / (
            np.ptp(outputs) or np.inf
        )
        if np.sqrt(np.mean(errors**2)) > HARDEST * target:
            return False
    return True


def _doubt(campaign: Campaign) -> float:
    """The root mean square of the standard deviation, over the range."""
    points = campaign._ledger.points(campaign._ledger.having("done"))
    rng = np.random.default_rng(0)
    start, end = points[rng.integers(len(points), size=(2, PROBES))]
    probes = start + rng.random((PROBES, 1)) * (end - start)
    return max(
        float(
            np.sqrt(
                np.mean((emulator.predict(probes).std / (np.ptp(emulator.leave_one_out()[0]) or np.inf)) ** 2)
            )
        )
        for emulator in campaign._emulators(None)
    )
