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
    if len(costly) < 2 * count:
        return False
    emulators = campaign._emulators(None)
    if any(each.validate().nrmse > target or each.has_a_jump() for each in emulators):
        return False
    outputs = [np.array([run.outputs[name] for run in costly]) for name in campaign._ledger.output_names]
    probes = _between(campaign._ledger.points(done))
    if _too_large([each.predict(probes).std for each in emulators], outputs, target):
        return False
    held = costly[-count:]
    earlier = campaign._with_only([run for run in done if run.level < top or run.id < held[0].id])
    points, pairs = campaign._ledger.points(held), zip(earlier._emulators(None), outputs, strict=True)
    return not _too_large([each.mean(points) - values[-count:] for each, values in pairs], outputs, target)


def _between(points: np.ndarray) -> np.ndarray:
    """Random points on the lines that join the runs."""
    rng = np.random.default_rng(0)
    start, end = points[rng.integers(len(points), size=(2, PROBES))]
    return start + rng.random((PROBES, 1)) * (end - start)


def _too_large(errors: list[np.ndarray], outputs: list[np.ndarray], target: float) -> bool:
    """Whether, for some output, the root mean square of its errors is too large a share of its range."""
    shares = (error / (np.ptp(values) or np.inf) for error, values in zip(errors, outputs, strict=True))
    return any(np.sqrt(np.mean(share**2)) > HARDEST * target for share in shares)
