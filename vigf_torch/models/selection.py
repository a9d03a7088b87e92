"""From runs to fitted kernels: one that was named, or a blend."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from vigf_torch.models.batching import together
from vigf_torch.models.blending import average, mixed_moments
from vigf_torch.models.family import FAMILY, NUMBERS
from vigf_torch.models.fit import NARROWEST, Fit
from vigf_torch.models.mixture import as_detail
from vigf_torch.models.noise import EXACT, UNKNOWN, Noise
from vigf_torch.models.risk import Diagnosis
from vigf_torch.models.sample import Sample
from vigf_torch.models.search import NEGLIGIBLE_GAIN, Search
from vigf_torch.models.solver import MIN_NUGGET
from vigf_torch.models.spec import Member, Spec
from vigf_torch.models.training import TrainingSet

Z_95 = 1.959964
# The search uses this many runs at most, and the kernels that it keeps are then fitted to so many. Their few
# parameters gain little from more, and the emulator itself rests on all runs.
SELECTION_RUNS, FITTING_RUNS = 400, 1200
# Each member of a blend holds an n x n matrix, so a blend has at most this many runs over all of its members.
MOST_MEMBERS, RUNS_IN_A_BLEND = 4, 2400
WARM_EVALUATIONS = 25
# A weight is 1 / risk⁴. One below this share of the largest changes nothing that can be measured.
SHARPNESS, LEAST_WEIGHT = 4, 0.15

# For a named kernel: no test could detect a smaller gain in log likelihood.
UNDETECTABLE_GAIN = 0.05
# The gain in log likelihood that shows noise. Without noise it arises by chance about once in a hundred.
NOISE_EVIDENCE = 3.0
# Smoothing may raise the typical LOO error by this factor, and still be believed.
TYPICAL_LOSS = 1.1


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
            [member.inflation * part.probe_variance for member, part in parts],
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


async def select(training: TrainingSet, spec: Spec, device: torch.device | None = None) -> Selection:
    """The spec's kernels that are worth keeping, fitted.

    Args:
        device: Where to fit, if not where the runs are.
    """
    sample = Sample(training, spec.categories, device or training.device, SELECTION_RUNS)
    if not sample.can_fit:
        sample = sample.with_most(FITTING_RUNS)
    if not sample.can_fit:
        return Selection([spec.unfitted(sample.dim, sample.device, is_noisy=bool(training.stochastic))])
    selection = await (_searched(sample, spec) if spec.is_blend else _named(sample, spec))
    if sample.n == sample.total or spec.only:
        return selection
    return await refine(training, spec, selection.members, device)


async def refine(
    training: TrainingSet, spec: Spec, members: Sequence[Member], device: torch.device | None = None
) -> Selection:
    """Move each kernel a few steps up the likelihood from where it is."""
    sample = Sample(training, spec.categories, device or training.device, FITTING_RUNS)
    if not sample.can_fit:
        return Selection(list(members))

    async def climbed(member: Member) -> Fit:
        prior = spec.recipes[member.choice].prior
        fit = Fit.of(member.template, sample, NEGLIGIBLE_GAIN if spec.is_blend else UNDETECTABLE_GAIN, prior)
        has_noise = bool(prior or sample.scatter or member.nugget > MIN_NUGGET)
        noise = Noise(member.nugget, free=has_noise and spec.noise is None)
        return await replace(fit, theta=member.theta).climbed([member.theta], noise, WARM_EVALUATIONS)

    fits = await together(map(climbed, members))
    if not spec.is_blend:
        return _alone(fits[0])
    return await _blended({member.choice: fit for member, fit in zip(members, fits, strict=True)})


async def _named(sample: Sample, spec: Spec) -> Selection:
    new = Fit.of(spec.template(0, sample.dim, sample.device), sample, UNDETECTABLE_GAIN)
    fit = await new.climbed(list(map(new.placed, new.starts())), _first_noise(sample, spec))
    return _alone(await _with_noise(fit, new.starts()[-1:]) if _may_be_noisy(sample, spec) else fit)


def _alone(fit: Fit) -> Selection:
    return Selection([Member(0, fit.template, fit.theta, fit.noise.nugget)], [fit])


async def _searched(sample: Sample, spec: Spec) -> Selection:
    noise = _first_noise(sample, spec)
    if _may_be_noisy(sample, spec) and spec.lengthscale is not None:  # That leaves no kernel with a prior.
        noise = (await _with_noise(await Search(sample, spec, noise).fit("plain"), [])).noise
    search = Search(sample, spec, noise)
    fits = await (
        search.fits(*(FAMILY[choice].name for choice in spec.only)) if spec.only else search.explore()
    )
    return await _blended({NUMBERS[name]: fit for name, fit in fits.items()})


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
    """Each σ̂² is scaled so that 95% of the LOO errors are well inside their intervals."""
    choices = list(by_choice)
    fits = await together(fit.judged() for fit in by_choice.values())
    weights = weights_of([fit.risk for fit in fits], fits[0].sample.total)
    members = []
    for place, weight in weights.items():
        fit = fits[place]
        scores = abs(fit.diagnostics.loo_error) / np.sqrt(fit.diagnostics.loo_variance)
        widening = max(NARROWEST, np.quantile(scores, 0.95) / Z_95)
        inflation = float(widening * fit.optimism) ** 2
        members.append(Member(choices[place], fit.template, fit.theta, fit.noise.nugget, inflation, weight))
    return Selection(members, [fits[place] for place in weights])


async def _with_noise(exact: Fit, more_starts: Sequence[np.ndarray]) -> Fit:
    """The same kernel with a fitted nugget, if that explains the outputs clearly better."""
    # Noise can be only a part of the error that interpolation leaves.
    belief = (await exact.judged()).diagnostics
    slight = Noise(float(np.median(belief.loo_variance)) / belief.process_variance / 10, free=True)
    probes = [
        exact.climbed([exact.theta], slight),
        *(exact.climbed([start], UNKNOWN) for start in more_starts),
    ]
    probe = min(await together(probes), key=lambda fit: fit.loss)
    if probe.loss > exact.loss - NOISE_EVIDENCE:
        return exact
    # The probe may only have found a better hill.
    exact = min(exact, await exact.climbed([probe.theta], EXACT), key=lambda fit: fit.loss)
    await together([exact.judged(), probe.judged()])
    # A jump or a cusp also raises the likelihood of noise, but smoothing then spoils the typical run.
    spoilt = probe.loo_error(power=0.5) > TYPICAL_LOSS * exact.loo_error(power=0.5)
    return exact if spoilt or probe.loss > exact.loss - NOISE_EVIDENCE else probe
