"""Choosing among kernels, and between an exact and a noisy simulator."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel

from vigf_torch.models.likelihood import Estimate, Likelihood
from vigf_torch.models.parameters import form_of, read_theta
from vigf_torch.models.solver import MIN_NUGGET, Solution

# Where the search for a nugget starts: large enough that the likelihood has a slope there.
TRIAL_NUGGET = 1e-4
# The gain in log likelihood that shows noise. Without noise it arises by chance about once in a hundred.
NOISE_EVIDENCE = 3.0
TYPICAL_LOSS = 1.1


class Candidate:
    """A kernel on offer. Parameters that need no gradient are held at their values."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.form = kernel, form_of(kernel)
        self.theta = read_theta(kernel).cpu().numpy()
        self.free = np.array([p.requires_grad for p in kernel.parameters() for _ in range(p.numel())], bool)

    def starts(self) -> list[np.ndarray]:
        return list(
            np.unique([np.where(self.free, start, self.theta) for start in self.form.starts()], axis=0)
        )

    def fit(self, data: Likelihood, starts: Sequence[np.ndarray], nugget: float, noisy: bool) -> "Fit":
        estimates = (data.maximise(self.form, start, nugget, free=self.free, noisy=noisy) for start in starts)
        return Fit(self, min(estimates, key=lambda estimate: estimate.loss))


class Fit(NamedTuple):
    candidate: Candidate
    estimate: Estimate

    def solution(self, data: Likelihood) -> Solution:
        theta = torch.from_numpy(self.estimate.theta).to(data.outputs.device)
        return data.solve(self.candidate.form, theta, self.estimate.nugget)[0]

    def loo_error(self, data: Likelihood, power: float = 2) -> float:
        return float(self.solution(data).loo.error.abs().pow(power).mean())


def select(data: Likelihood, candidates: Sequence[Candidate], nugget: float | None, noisy: bool) -> Fit:
    """Fit each candidate by maximum likelihood, and keep the one with the least leave-one-out error.

    Args:
        nugget: A nugget to hold fixed. With None the outputs are taken as exact, unless they show noise.
        noisy: Whether they are known to be noisy.
    """
    if nugget is None and noisy:
        fits = [each.fit(data, each.starts(), TRIAL_NUGGET, noisy=True) for each in candidates]
    else:
        held = MIN_NUGGET if nugget is None else nugget
        fits = [each.fit(data, each.starts(), held, noisy=False) for each in candidates]
        if nugget is None:
            fits = _with_noise(data, fits) or fits
    return fits[0] if len(fits) == 1 else min(fits, key=lambda fit: fit.loo_error(data))


def _with_noise(data: Likelihood, exact: Sequence[Fit]) -> list[Fit] | None:
    """The candidates fitted with a nugget, if that explains the outputs clearly better.

    The test is not made with RBF where there is a choice: it takes any roughness for noise.
    """
    witness = next(
        (fit for fit in exact if getattr(fit.candidate.kernel, "correlation", "") == "matern52"), exact[0]
    )
    candidate = witness.candidate
    # Noise can be only a part of the error that interpolation leaves.
    solution = witness.solution(data)
    slight = float(solution.loo.variance.median() / solution.variance) / 10
    probe = min(
        candidate.fit(data, [witness.estimate.theta], slight, noisy=True),
        candidate.fit(data, candidate.starts()[-1:], TRIAL_NUGGET, noisy=True),
        key=lambda fit: fit.estimate.loss,
    )
    theta, nugget, loss = probe.estimate
    if loss > witness.estimate.loss - NOISE_EVIDENCE:
        return None
    # A jump or a cusp also raises the likelihood of noise, but smoothing then spoils the typical run.
    if probe.loo_error(data, power=0.5) > min(fit.loo_error(data, power=0.5) for fit in exact) * TYPICAL_LOSS:
        return None
    # The probe may only have found a better hill.
    again = candidate.fit(data, [theta], MIN_NUGGET, noisy=False)
    if loss > min(fit.estimate.loss for fit in (*exact, again)) - NOISE_EVIDENCE:
        return [again if fit is witness and again.estimate.loss < fit.estimate.loss else fit for fit in exact]
    return [
        probe if fit is witness else fit.candidate.fit(data, [theta], nugget, noisy=True) for fit in exact
    ]
