"""From runs to fitted kernels: one that was named, or a blend."""

from collections.abc import Mapping, Sequence

import numpy as np

from vigf_torch.models.kernels.foreign import write_theta
from vigf_torch.models.likelihood import NARROWEST, Fit, Likelihood
from vigf_torch.models.noise import EXACT, UNKNOWN, Noise
from vigf_torch.models.penalties import PENALTIES
from vigf_torch.models.runs import Runs
from vigf_torch.models.search import NEGLIGIBLE_GAIN, Search
from vigf_torch.models.solver import MIN_NUGGET
from vigf_torch.models.spec import Member, Spec
from vigf_torch.models.tensors import outside_inference

Z_95 = 1.959964
# The search uses this many runs at most. Only the kernels that it keeps are fitted to them all.
SELECTION_RUNS = 400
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


def can_fit(runs: Runs) -> bool:
    """Whether the outputs say anything about the kernel."""
    n, p = runs.columns.shape
    return n > p and bool((runs.outputs.amax(dim=-1) > runs.outputs.amin(dim=-1)).any())


def fitted(runs: Runs, spec: Spec) -> list[Member]:
    """`select`, and then a fit to all of the runs."""
    members = select(runs, spec)
    return members if len(runs.unit) <= SELECTION_RUNS or spec.only else refine(runs, spec, members)


@outside_inference()  # Some kernels need autograd, wherever the user asks for a fit.
def select(runs: Runs, spec: Spec) -> list[Member]:
    """The spec's kernels that are worth keeping, fitted to some of the runs if they are many."""
    data = Likelihood.of(runs, SELECTION_RUNS)
    noise = spec.noise or (data.first_noise(UNKNOWN) if runs.scatter else EXACT)
    may_be_noisy = not (spec.noise or runs.scatter or spec.as_published)
    if not spec.searches:
        new = Fit.of(spec.new(0, data.pairs.dim, data.outputs.device), data, UNDETECTABLE_GAIN)
        fit = new.climbed(list(map(new.placed, new.starts())), noise)
        return [_member(0, _with_noise(fit, new.starts()[-1:]) if may_be_noisy else fit)]
    if may_be_noisy and spec.lengthscale is not None:  # That leaves no kernel with a penalty.
        noise = _with_noise(Search(data, spec, noise)["plain"], []).noise
    search, names = Search(data, spec, noise), list(spec.kernels)
    fits = {name: search[name] for name in spec.only} or search.explore()
    return _blended({names.index(name): fit for name, fit in fits.items()}, len(runs.unit))


@outside_inference()
def refine(runs: Runs, spec: Spec, members: Sequence[Member]) -> list[Member]:
    """Move each kernel a few steps up the likelihood from where it is."""
    data, fits = Likelihood.of(runs), {}
    for member in members:
        penalty = PENALTIES.get(list(spec.kernels)[member.choice])
        fit = Fit.of(member.kernel, data, NEGLIGIBLE_GAIN if spec.searches else UNDETECTABLE_GAIN, penalty)
        free = spec.noise is None and bool(penalty or runs.scatter or member.nugget > MIN_NUGGET)
        fits[member.choice] = fit.climbed([fit.theta], Noise(member.nugget, free), WARM_EVALUATIONS)
    return _blended(fits, data.n) if spec.searches else [_member(0, fits[0])]


def weights_of(risks: Sequence[float], runs: int) -> dict[int, float]:
    """By their places and heaviest first, the weights of those that count in a blend. They sum to 1."""
    risk = np.nan_to_num(risks, nan=np.inf).clip(1e-300, 1e300)
    weights = (risk.min() / risk) ** SHARPNESS
    order = np.argsort(-weights, kind="stable")[: min(MOST_MEMBERS, max(1, RUNS_IN_A_BLEND // runs))]
    kept = order[weights[order] >= LEAST_WEIGHT]
    return dict(zip(kept.tolist(), (weights[kept] / weights[kept].sum()).tolist(), strict=True))


def _blended(by_choice: Mapping[int, Fit], runs: int) -> list[Member]:
    """Each σ̂² is scaled so that 95% of the LOO errors are well inside their intervals."""
    members, (choices, fits) = [], zip(*by_choice.items(), strict=True)
    for place, weight in weights_of([fit.risk for fit in fits], runs).items():
        error, variance = fits[place].held_out
        widening = max(NARROWEST, float((error.abs() / variance.sqrt()).quantile(0.95)) / Z_95)
        members.append(_member(choices[place], fits[place], (widening * fits[place].optimism) ** 2, weight))
    return members


def _member(choice: int, fit: Fit, inflation: float = 1.0, weight: float = 1.0) -> Member:
    write_theta(fit.kernel, fit.on_device)
    return Member(choice, fit.kernel, fit.noise.nugget, inflation, weight)


def _with_noise(exact: Fit, more_starts: Sequence[np.ndarray]) -> Fit:
    """The same kernel with a fitted nugget, if that explains the outputs clearly better."""
    # Noise can be only a part of the error that interpolation leaves.
    slight = float(exact.solution.loo.variance.median() / exact.solution.variance) / 10
    probes = [exact.climbed([exact.theta], Noise(slight, free=True))]
    probe = min(probes + [exact.climbed([start], UNKNOWN) for start in more_starts], key=lambda fit: fit.loss)
    if probe.loss > exact.loss - NOISE_EVIDENCE:
        return exact
    # The probe may only have found a better hill.
    exact = min(exact, exact.climbed([probe.theta], EXACT), key=lambda fit: fit.loss)
    # A jump or a cusp also raises the likelihood of noise, but smoothing then spoils the typical run.
    spoilt = probe.loo_error(power=0.5) > TYPICAL_LOSS * exact.loo_error(power=0.5)
    return exact if spoilt or probe.loss > exact.loss - NOISE_EVIDENCE else probe
