"""From runs to fitted kernels: one that was named, or a blend."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel

from vigf_torch.models.batching import together
from vigf_torch.models.fit import NARROWEST, Fit
from vigf_torch.models.kernels.foreign import write_theta
from vigf_torch.models.noise import EXACT, UNKNOWN, Noise
from vigf_torch.models.penalties import PENALTIES
from vigf_torch.models.runs import Runs
from vigf_torch.models.sample import Sample
from vigf_torch.models.search import NEGLIGIBLE_GAIN, Search
from vigf_torch.models.solver import MIN_NUGGET
from vigf_torch.models.spec import Member, Spec, Template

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


class Chosen(NamedTuple):
    """A `Member` in plain numbers, with the fit that it came from."""

    choice: int
    fit: Fit
    inflation: float = 1.0
    weight: float = 1.0

    def member(self, spec: Spec) -> Member:
        return self.written_to(spec.new(self.choice, self.fit.data.dim, self.fit.data.device))

    def written_to(self, kernel: Kernel) -> Member:
        write_theta(kernel, torch.from_numpy(self.fit.theta).to(self.fit.data.device))
        return Member(self.choice, kernel, self.fit.noise.nugget, self.inflation, self.weight)


async def select(runs: Runs, spec: Spec, device: torch.device | None = None) -> list[Chosen]:
    """The spec's kernels that are worth keeping, fitted. There are none if the outputs say nothing of them.

    Args:
        device: Where to fit, if not where the runs are.
    """
    data = Sample(runs, spec.categories, device or runs.unit.device, SELECTION_RUNS)
    if not (data := data if data.can_fit else data.with_most(FITTING_RUNS)).can_fit:
        return []
    chosen = await (_searched(data, spec) if spec.searches else _named(data, spec))
    if data.n == data.total or spec.only:
        return chosen
    more = data.with_most(FITTING_RUNS)
    return await _refined({each.choice: replace(each.fit, data=more) for each in chosen}, spec)


async def fitted(runs: Runs, spec: Spec) -> list[Member]:
    """The same, as modules."""
    return [each.member(spec) for each in await select(runs, spec)]


async def refine(runs: Runs, spec: Spec, members: Sequence[Member]) -> list[Member]:
    """Move each kernel a few steps up the likelihood from where it is."""
    if not (data := Sample(runs, spec.categories, runs.unit.device, FITTING_RUNS)).can_fit:
        return list(members)
    fits, kernels = {}, {member.choice: member.kernel for member in members}
    for choice, kernel, nugget, *_ in members:
        gain, penalty = (
            NEGLIGIBLE_GAIN if spec.searches else UNDETECTABLE_GAIN,
            PENALTIES.get(list(spec.kernels)[choice]),
        )
        fits[choice] = replace(Fit.of(Template.of(kernel), data, gain, penalty), noise=Noise(nugget))
    return [each.written_to(kernels[each.choice]) for each in await _refined(fits, spec)]


async def _named(data: Sample, spec: Spec) -> list[Chosen]:
    new = Fit.of(spec.template(0, data.dim, data.device), data, UNDETECTABLE_GAIN)
    fit = await new.climbed(list(map(new.placed, new.starts())), _first_noise(data, spec))
    return [Chosen(0, await _with_noise(fit, new.starts()[-1:]) if _may_be_noisy(data, spec) else fit)]


async def _searched(data: Sample, spec: Spec) -> list[Chosen]:
    noise = _first_noise(data, spec)
    if _may_be_noisy(data, spec) and spec.lengthscale is not None:  # That leaves no kernel with a penalty.
        noise = (await _with_noise(await Search(data, spec, noise).fit("plain"), [])).noise
    search, names = Search(data, spec, noise), list(spec.kernels)
    fits = await (search.fits(*spec.only) if spec.only else search.explore())
    return await _blended({names.index(name): fit for name, fit in fits.items()})


def _first_noise(data: Sample, spec: Spec) -> Noise:
    return spec.noise or (data.first_noise(UNKNOWN) if data.scatter else EXACT)


def _may_be_noisy(data: Sample, spec: Spec) -> bool:
    """Whether a fit is to find that out."""
    return not (spec.noise or data.scatter or spec.as_published)


async def _refined(by_choice: Mapping[int, Fit], spec: Spec) -> list[Chosen]:
    def noise(fit: Fit) -> Noise:
        is_noisy = fit.penalty or fit.data.scatter or fit.noise.nugget > MIN_NUGGET
        return Noise(fit.noise.nugget, spec.noise is None and bool(is_noisy))

    fits = await together(
        fit.climbed([fit.theta], noise(fit), WARM_EVALUATIONS) for fit in by_choice.values()
    )
    return await _blended(dict(zip(by_choice, fits, strict=True))) if spec.searches else [Chosen(0, fits[0])]


def weights_of(risks: Sequence[float], runs: int) -> dict[int, float]:
    """By their places and heaviest first, the weights of those that count in a blend. They sum to 1."""
    risk = np.nan_to_num(risks, nan=np.inf).clip(1e-300, 1e300)
    weights = (risk.min() / risk) ** SHARPNESS
    order = np.argsort(-weights, kind="stable")[: min(MOST_MEMBERS, max(1, RUNS_IN_A_BLEND // runs))]
    kept = order[weights[order] >= LEAST_WEIGHT]
    return dict(zip(kept.tolist(), (weights[kept] / weights[kept].sum()).tolist(), strict=True))


async def _blended(by_choice: Mapping[int, Fit]) -> list[Chosen]:
    """Each σ̂² is scaled so that 95% of the LOO errors are well inside their intervals."""
    chosen, choices, fits = [], list(by_choice), await together(fit.judged() for fit in by_choice.values())
    for place, weight in weights_of([fit.risk for fit in fits], fits[0].data.total).items():
        fit, belief = fits[place], fits[place].belief
        widening = max(
            NARROWEST, np.quantile(abs(belief.loo_error) / np.sqrt(belief.loo_variance), 0.95) / Z_95
        )
        chosen.append(Chosen(choices[place], fit, float(widening * fit.optimism) ** 2, weight))
    return chosen


async def _with_noise(exact: Fit, more_starts: Sequence[np.ndarray]) -> Fit:
    """The same kernel with a fitted nugget, if that explains the outputs clearly better."""
    # Noise can be only a part of the error that interpolation leaves.
    belief = (await exact.judged()).belief
    slight = Noise(float(np.median(belief.loo_variance)) / belief.variance / 10, free=True)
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
