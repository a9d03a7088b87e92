"""Whether an emulator claims to have met a target, and whether fresh runs bear that out."""

from typing import NamedTuple

import numpy as np

from vigf_torch import aims
from vigf_torch.checks.findings import of_design, probes_of, shown_by_values
from vigf_torch.checks.jumps import jump_of
from vigf_torch.data import Dataset
from vigf_torch.outputs.core import EmulatorCore
from vigf_torch.outputs.output import Output
from vigf_torch.outputs.validation import range_of
from vigf_torch.support.arrays import root_mean_square
from vigf_torch.uses.answers import answer_to_judge
from vigf_torch.uses.calibration import Calibration

# Folds of fewer runs than twice the inputs without derivatives, and this many more, are too easily lucky.
LEAST_EXTRA_RUNS = 8
# The bands err on the wide side, so they may miss the target by this factor.
ALLOWANCE = 2.0
# A fresh run is a surprise if it lies so many standard deviations from its prediction. It must also be off by
# this share of the output's range, which is small, since the foot of a feature is all that a run may touch.
SURPRISING, LEAST_SURPRISE = 4.0, 0.003


class Goal(NamedTuple):
    """The arguments `target_nrmse` and `target_precision`. Each one that is given must be met."""

    nrmse: float | None
    precision: float | None

    def outputs(self, emulator: EmulatorCore) -> list[str]:
        """Those that it is about."""
        return list(emulator.data.outputs) if self.nrmse else aims.outputs_of(emulator.aim)


class Claim(NamedTuple):
    """That a goal is met, as far as runs can meet it. No run can remove the `caveats`."""

    caveats: tuple[str, ...] = ()


def least_runs(data: Dataset) -> int:
    return 2 * len(shown_by_values(data.top)) + LEAST_EXTRA_RUNS


def claim_of(emulator: EmulatorCore, goal: Goal, *, is_final: bool) -> Claim | None:
    """None if the emulator misses the goal, or if anything speaks against its figures."""
    for name in goal.outputs(emulator):
        runs = emulator.data.of(name)
        if runs.top.inside.sum() < least_runs(runs):
            return None
    if goal.nrmse and not _is_accurate(emulator, goal.nrmse):
        return None
    if not goal.precision:
        return Claim()
    found = answer_to_judge(emulator, is_final=is_final)
    precision = found.doubt_ratio if isinstance(found, Calibration) else found.emulator_precision
    is_met = precision <= goal.precision and found.caveats == found.lasting_caveats
    return Claim(found.lasting_caveats) if is_met else None


def is_surprised(emulator: EmulatorCore, goal: Goal, fresh: Dataset) -> bool:
    """Whether any of some runs that the emulator has not seen lies far outside its band."""
    least_share = min(LEAST_SURPRISE, goal.nrmse or np.inf)
    outputs = emulator.fitted(goal.outputs(emulator))
    return any(_is_surprised(output, fresh.of(output.name), least_share) for output in outputs)


def _is_surprised(output: Output, fresh: Dataset, least_share: float) -> bool:
    """An array is judged by the root mean squares of its errors and of its band."""
    if not len(fresh):
        return False
    results, means = fresh.table(output.name), output.layout.table(output.mean(fresh.X))
    low, high = map(output.layout.table, output.interval(fresh.X, SURPRISING, noise=True))
    reaches = np.where(results > means, high - means, means - low)
    least_error = least_share * range_of(output.bounds.clip(output.values))
    return any(
        root_mean_square(errors) > max(root_mean_square(reach), least_error)
        for errors, reach in zip(results - means, reaches, strict=True)
    )


def _is_accurate(emulator: EmulatorCore, target: float) -> bool:
    """The folds' error meets the target wherever the inputs lie, and the bands are near it."""
    probes = probes_of(emulator)
    for name in emulator.data.outputs:
        data = emulator.data.of(name)
        if any(of_design(data, probes, emulator.modelling)):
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
