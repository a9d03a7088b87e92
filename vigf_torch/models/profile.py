"""How a stochastic simulator's noise varies over the box. docs/method.md gives the method."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from vigf_torch.models import selection
from vigf_torch.models.family import NUMBERS
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.noise import Stochastic
from vigf_torch.models.spec import PRESETS, Member, Spec
from vigf_torch.models.tensors import totals
from vigf_torch.models.training import TrainingSet
from vigf_torch.space import Cube

# With fewer sites than this beyond one for each input, the noise is taken to be the same everywhere.
SPARE_SITES = 6
# The kernel of the log variance, and of the pilot fit, whose errors show the noise without repeats.
# Stored profiles hold its parameters, so it stays the same whichever kernel is the family's scout.
KERNEL = NUMBERS["few inputs"]
# The turns of pilot and profile, the fits of the profile's kernel in each, and the steps after each fit.
PASSES, FITS, STEPS = 2, 3, 4
# A site whose runs all agree is taken to have this share of the mean variance.
QUIETEST = 1e-6
# No step changes a log variance by more than this.
LONGEST_STEP = 1.5
# Nor does one site count as more than this many times the variance that is expected there.
LOUDEST = 30
# A known variance counts as if so many repeats had shown it.
STATED_FREEDOM = 50.0
FIELDS = ("sites", "logs", "doubts", "theta")


class NoiseProfile:
    """The kriging of a log variance.

    Args:
        record: Its values `logs` at the `sites`, and their variances `doubts`. `theta` has the kernel's
            parameters, and then the nugget.
    """

    def __init__(self, record: Mapping[str, Any], cube: Cube, spec: Spec) -> None:
        self.record = record
        *theta, nugget = record["theta"]
        sites, logs, variances = (cube.bounds.new_tensor(record[name]) for name in FIELDS[:3])
        stored = {"kernel": KERNEL, "theta": theta, "nugget": nugget, "inflation": 1.0}
        member = _of_one_kernel(spec).member(stored, sites.shape[-1], sites.device)
        self._log_variance = Mixture(_log_variances(sites, logs, variances, cube), [member])

    def __call__(self, X: Tensor) -> Tensor:
        """The variance at each point: its mean, over the doubt about its logarithm."""
        cube, training = self._log_variance.cube, self._log_variance.training
        at = self._log_variance.project(cube.from_unit(cube.to_unit(X).clamp(0, 1)))
        variance = (training.scale**2 * at.variance).clamp(0, 2)
        return (training.restore(at.mean) + variance / 2).exp()


def noise_of(
    variances: Tensor | None, is_noisy: bool, profile: Mapping[str, Any] | None, cube: Cube, spec: Spec
) -> Stochastic | None:
    """From the runs' known `variances`, and the record of any `profile` that has been learnt."""
    if variances is None and not is_noisy:
        return None
    if variances is not None and not variances.any():  # The runs are exact.
        return None
    is_learnt = profile and profile["theta"]
    return Stochastic(variances, NoiseProfile(profile, cube, spec) if profile and is_learnt else None)


async def with_learnt_profile(training: TrainingSet, spec: Spec) -> TrainingSet:
    """From the known variances or else, in turns with a pilot fit, from the repeats and the fit's errors."""
    if not training.stochastic:
        return training
    known = training.stochastic.known
    if training.stochastic.profile:
        training = training.with_noise(Stochastic(known))
    for _ in range(PASSES if known is None else 1):
        sites, dim = training.unit.shape
        if sites < dim + SPARE_SITES or not training.can_fit:
            break
        variances, freedom = await _shown(training, spec) if known is None else _stated(training, known)
        if not variances.max() > 0:
            break
        record = await _smoothed(training.distinct, variances, freedom, training.cube, spec)
        training = training.with_noise(
            Stochastic(known, NoiseProfile(record, training.cube, spec) if record else None)
        )
    return training


def _of_one_kernel(spec: Spec) -> Spec:
    return replace(PRESETS["auto"], categories=spec.categories, only=(KERNEL,))


def _log_variances(sites: Tensor, logs: Tensor, variances: Tensor, cube: Cube) -> TrainingSet:
    return TrainingSet(sites, logs, cube, stochastic=Stochastic(variances))


def _uninflated(training: TrainingSet, members: Sequence[Member]) -> Mixture:
    return Mixture(training, [member._replace(inflation=1.0) for member in members])


def _stated(training: TrainingSet, known: Tensor) -> tuple[Tensor, Tensor]:
    """Each site's mean variance, and its degrees of freedom."""
    rows = torch.arange(len(known), device=known.device) if training.rows is None else training.rows
    counts = totals(torch.ones_like(known), rows, len(training.unit))
    return totals(known, rows, len(training.unit)) / counts, STATED_FREEDOM * counts


async def _shown(training: TrainingSet, spec: Spec) -> tuple[Tensor, Tensor]:
    """The same from the repeats and from the site's LOO error, which counts as far as it is noise."""
    assert training.scatter
    shape, freedom, squares = training.scatter
    spec = replace(_of_one_kernel(spec), has_derivatives=spec.has_derivatives)
    pilot = _uninflated(training, (await selection.select(training, spec)).members)
    error, variance = pilot.held_out()
    share_of_noise = (pilot.noise_variance * shape / variance).clamp(1e-3, 1)
    squares = squares + share_of_noise * pilot.noise_variance * error.square() / variance
    shape_of_a_run = shape * (freedom + 1)
    freedom = freedom + share_of_noise
    return training.scale**2 * (shape_of_a_run * squares) / freedom, freedom


async def _smoothed(
    sites: Tensor, variances: Tensor, freedom: Tensor, cube: Cube, spec: Spec
) -> dict[str, Any] | None:
    """A gamma regression by Fisher scoring, each step of which is a kriging with known noise.

    Unlike a fit to the logarithms, it gives the mean variance whatever the noise's distribution.
    """
    spec = _of_one_kernel(spec)
    variances = variances + QUIETEST * variances.mean()
    level = (variances @ freedom / freedom.sum()).log().expand_as(variances)
    # It starts from the logarithms, kept finite, and raised by about what they are known to fall short.
    logs = (variances + level.exp() / 10 / freedom).log() + 1 / (freedom + 0.2)
    dispersion = 1.0
    members: Sequence[Member] = []
    for fit in range(FITS):
        log_noise = 2 * dispersion / freedom
        for step in range(STEPS):
            training = _log_variances(sites, logs, log_noise, cube)
            if not training.can_fit:
                return None
            if step == 0:
                work = (
                    selection.refine(training, spec, members) if members else selection.select(training, spec)
                )
                members = (await work).members
            smooth = training.restore(_uninflated(training, members).standardised_mean(sites))
            is_first = fit == step == 0
            level = smooth if is_first else smooth.clamp(level - LONGEST_STEP, level + LONGEST_STEP)
            logs = level + (variances / level.exp() - 1).clamp_max(LOUDEST)
        dispersion = max(1.0, float((freedom * (logs - level).square()).mean()) / 2)
    theta = [*members[0].theta.tolist(), members[0].nugget]
    return {
        "sites": sites.tolist(),
        "logs": training.y.tolist(),
        "doubts": log_noise.tolist(),
        "theta": theta,
    }
