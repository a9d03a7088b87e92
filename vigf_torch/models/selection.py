"""From runs to fitted kernels: one that was named, or a blend."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from vigf_torch.models.batching import together
from vigf_torch.models.blending import average, mixed_moments
from vigf_torch.models.family import FITTED, FITTED_IF_HELD, FITTED_IF_SMOOTH, NUMBERS
from vigf_torch.models.fit import WARM_EVALUATIONS, Fit, best_by_evidence
from vigf_torch.models.mixture import as_detail
from vigf_torch.models.noise import EXACT, UNKNOWN, Noise
from vigf_torch.models.risk import Diagnosis
from vigf_torch.models.sample import Sample
from vigf_torch.models.search import Search
from vigf_torch.models.solver import MIN_NUGGET
from vigf_torch.models.spec import Member, Spec
from vigf_torch.models.training import TrainingSet

Z_95 = 1.959964
# The search uses this many runs at most, and the kernels that it keeps are then fitted to so many. Their few
# parameters gain little from more, and the emulator itself rests on all runs.
SELECTION_RUNS, FITTING_RUNS = 400, 1200
# A sketch has these in their places. It keeps all of its members: with fewer, a design can overlook a step.
SKETCH_SELECTION_RUNS, SKETCH_FITTING_RUNS = 200, 400
# Each member of a blend holds an n x n matrix, so a blend has at most this many runs over all of its members.
MOST_MEMBERS, RUNS_IN_A_BLEND = 4, 2400
# A weight is 1 / risk⁴. One below this share of the largest changes neither the mean nor the band.
SHARPNESS, LEAST_WEIGHT = 4, 0.03


class Selection(NamedTuple):
    """The kernels that are kept, heaviest first, and the fits that they came from, if there were any."""

    members: list[Member]
    fits: Sequence[Fit] = ()

    async def diagnosis(self) -> Diagnosis | None:
        """That of their mixture, in the units of the outputs."""
        if not self.fits:
            return None
        fits = await together(fit.judged() for fit in self.fits)
        sample, weights = fits[0].sample, [member.weight for member in self.members]
        parts = [(member, fit.diagnostics) for member, fit in zip(self.members, fits, strict=True)]
        mean, variance = mixed_moments(
            weights,
            [part.probe_mean for _, part in parts],
            [member.inflation * fit.probe_variance for member, fit in zip(self.members, fits, strict=True)],
        )
        if not sample.scatter:
            nugget = average(weights, [member.nugget * part.process_variance for member, part in parts])
            variance = variance + as_detail(variance, nugget)
        return Diagnosis(
            values=sample.centre + sample.scale * sample.outputs[0],
            loo_errors=sample.scale * average(weights, [part.loo_error for _, part in parts]),
            shares=sample.design.shares,
            probe_mean=sample.centre + sample.scale * mean,
            probe_std=sample.scale * np.sqrt(variance),
        )


async def select(
    training: TrainingSet, spec: Spec, device: torch.device | None = None, scouted: Selection | None = None
) -> Selection:
    """The spec's kernels that are worth keeping, fitted.

    Args:
        device: Where to fit, if not where the runs are.
        scouted: A selection from the same runs, whose fits need not be made again.
    """
    most = SKETCH_SELECTION_RUNS if spec.is_sketch else SELECTION_RUNS
    sample = Sample(training, spec.categories, device or training.device, most)
    if not sample.can_fit:
        sample = sample.with_most(FITTING_RUNS)
    if not sample.can_fit:
        return Selection([spec.unfitted(sample.dim, sample.device, is_noisy=bool(training.stochastic))])
    selection = await (_searched(sample, spec, scouted) if spec.is_blend else _named(sample, spec))
    if sample.n == sample.total or spec.only:
        return selection
    return await refine(training, spec, selection.members, device)


async def refine(
    training: TrainingSet, spec: Spec, members: Sequence[Member], device: torch.device | None = None
) -> Selection:
    """Move each kernel a few steps up the likelihood from where it is."""
    most = SKETCH_FITTING_RUNS if spec.is_sketch else FITTING_RUNS
    sample = Sample(training, spec.categories, device or training.device, most)
    if not sample.can_fit:
        return Selection(list(members))

    async def climbed(member: Member) -> Fit:
        prior = spec.recipes[member.choice].prior
        fit = Fit.of(member.template, sample, spec.negligible_gain, prior)
        has_noise = bool(prior or sample.scatter or member.nugget > MIN_NUGGET)
        noise = Noise(member.nugget, free=has_noise and spec.noise is None)
        return await replace(fit, theta=member.theta).climbed([member.theta], noise, WARM_EVALUATIONS)

    fits = await together(map(climbed, members))
    if not spec.is_blend:
        return _alone(fits[0])
    return await _blended({member.choice: fit for member, fit in zip(members, fits, strict=True)})


async def _named(sample: Sample, spec: Spec) -> Selection:
    new = Fit.of(spec.template(0, sample.dim, sample.device), sample, spec.negligible_gain)
    fit = await new.climbed(list(map(new.placed, new.starts())), _first_noise(sample, spec))
    return _alone(await _with_noise(fit, new.starts()[-1:]) if _may_be_noisy(sample, spec) else fit)


def _alone(fit: Fit) -> Selection:
    return Selection([Member(0, fit.template, fit.theta, fit.noise.nugget)], [fit])


async def _searched(sample: Sample, spec: Spec, scouted: Selection | None) -> Selection:
    noise = _first_noise(sample, spec)
    names: Sequence[str] = FITTED_IF_SMOOTH if spec.runs_gather or spec.has_derivatives else FITTED
    if spec.lengthscale is not None:  # That leaves no kernel with a nugget of its own.
        names = FITTED_IF_HELD
        if _may_be_noisy(sample, spec):
            exact = await Search(sample, spec, noise, {}).fit(NUMBERS[names[0]])
            noise = (await _with_noise(exact, [])).noise
    known = {member.choice: fit for member, fit in zip(*scouted, strict=False)} if scouted else {}
    search = Search(sample, spec, noise, known)
    if not spec.only:
        return await _blended(await search.explore(names))
    return await _blended(dict(zip(spec.only, await together(map(search.fit, spec.only)), strict=True)))


def _first_noise(sample: Sample, spec: Spec) -> Noise:
    return spec.noise or (sample.first_noise(UNKNOWN) if sample.scatter else EXACT)


def _may_be_noisy(sample: Sample, spec: Spec) -> bool:
    """Whether a fit is to find that out."""
    return not (spec.noise or sample.scatter or spec.as_published)


def weights_of(risks: Sequence[float], runs: int) -> dict[int, float]:
    """By their places and heaviest first, the weights of those that count in a blend. They sum to 1."""
    risk = np.nan_to_num(risks, nan=np.inf).clip(1e-300, 1e300)
    weights = (risk.min() / risk) ** SHARPNESS
    order = np.argsort(-weights, kind="stable")[: min(MOST_MEMBERS, max(1, RUNS_IN_A_BLEND // runs))]
    kept = order[weights[order] >= LEAST_WEIGHT]
    return dict(zip(kept.tolist(), (weights[kept] / weights[kept].sum()).tolist(), strict=True))


async def _blended(by_choice: Mapping[int, Fit]) -> Selection:
    """Each σ̂² is raised by as much as the fit flatters itself."""
    choices = list(by_choice)
    fits = await together(fit.judged() for fit in by_choice.values())
    weights = weights_of([fit.risk for fit in fits], fits[0].sample.total_worth)
    members = []
    for place, weight in weights.items():
        fit = fits[place]
        members.append(
            Member(choices[place], fit.template, fit.theta, fit.noise.nugget, fit.optimism**2, weight)
        )
    return Selection(members, [fits[place] for place in weights])


async def _with_noise(exact: Fit, more_starts: Sequence[np.ndarray]) -> Fit:
    """The same kernel with a fitted nugget, if that explains the outputs clearly better."""
    # Noise can be only a part of the error that interpolation leaves.
    found = (await exact.judged()).diagnostics
    slight = Noise(float(np.median(found.loo_variance)) / found.process_variance / 10, free=True)
    ascents = [
        exact.climbed([exact.theta], slight),
        *(exact.climbed([start], UNKNOWN) for start in more_starts),
    ]
    noisy = min(await together(ascents), key=lambda fit: fit.loss)
    if best_by_evidence([exact, noisy]) is exact:
        return exact
    # It may only have found a better hill.
    exact = min(exact, await exact.climbed([noisy.theta], EXACT), key=lambda fit: fit.loss)
    await together([exact.judged(), noisy.judged()])
    # A jump or a cusp also raises the likelihood of noise, but smoothing then spoils the typical run.
    return exact if noisy.typical_error > exact.typical_error else best_by_evidence([exact, noisy])
