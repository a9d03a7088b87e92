"""Fitting one kernel, and telling an exact simulator from a noisy one."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from vigf_torch.models.kernels import NativeKernel
from vigf_torch.models.likelihood import MAX_EVALUATIONS, NEGLIGIBLE_GAIN, Estimate, Likelihood
from vigf_torch.models.parameters import form_of, read_theta
from vigf_torch.models.solver import MIN_NUGGET, Solution

# Where the search for a nugget starts: large enough that the likelihood has a slope there.
TRIAL_NUGGET = 1e-4
# The gain in log likelihood that shows noise. Without noise it arises by chance about once in a hundred.
NOISE_EVIDENCE = 3.0
# Smoothing may raise the typical LOO error by this factor, and still be believed.
TYPICAL_LOSS = 1.1


class Candidate:
    """A kernel on offer, for one data set. Parameters that need no gradient are held at their values."""

    def __init__(self, kernel: Kernel, data: Likelihood, negligible: float = NEGLIGIBLE_GAIN) -> None:
        self._negligible = negligible
        self.kernel, self.form, self.data = kernel, form_of(kernel), data
        self.theta = read_theta(kernel).cpu().numpy()
        self._free = np.array([p.requires_grad for p in kernel.parameters() for _ in range(p.numel())], bool)

    def starts(self) -> list[np.ndarray]:
        return list(
            np.unique([np.where(self._free, start, self.theta) for start in self.form.starts()], axis=0)
        )

    def free(self, theta: np.ndarray) -> np.ndarray:
        return self._free & self.form.in_use(theta) if isinstance(self.form, NativeKernel) else self._free

    def fit(
        self, starts: Sequence[np.ndarray], nugget: float, noisy: bool, evaluations: int = MAX_EVALUATIONS
    ) -> "Fit":
        """The best of the ascents from `starts`. If `noisy`, the nugget climbs too."""
        estimates = (
            self.data.maximise(
                self.form,
                start,
                nugget,
                free=self.free(start),
                noisy=noisy,
                evaluations=evaluations,
                negligible=self._negligible,
            )
            for start in starts
        )
        return Fit(self, min(estimates, key=lambda estimate: estimate.loss), noisy)


class Fit:
    def __init__(self, candidate: Candidate, estimate: Estimate, noisy: bool) -> None:
        self.candidate, self.noisy = candidate, noisy
        self.theta, self.nugget, self.loss = estimate
        self.size = int(candidate.free(self.theta).sum()) + noisy

    @cached_property
    def on_device(self) -> Tensor:
        return torch.from_numpy(self.theta).to(self.candidate.data.outputs.device)

    @cached_property
    def solution(self) -> Solution:
        return self.candidate.data.solve(self.candidate.form, self.on_device, self.nugget)[0]

    def loo_error(self, power: float = 2) -> float:
        """The mean of the LOO errors' sizes to this power, as an error again."""
        return float(self.solution.loo.error.abs().pow(power).mean()) ** (1 / power)


def first_fit(candidate: Candidate, nugget: float | None, conflicting: bool) -> Fit:
    """A fit from the kernel's own starts.

    Args:
        nugget: A nugget to hold fixed. With None the outputs are taken as exact, unless they show noise.
        conflicting: Whether two runs at the same inputs disagree, so that they are known to be noisy.
    """
    if nugget is not None:
        return candidate.fit(candidate.starts(), nugget, noisy=False)
    if conflicting:
        return candidate.fit(candidate.starts(), TRIAL_NUGGET, noisy=True)
    return with_noise(candidate.fit(candidate.starts(), MIN_NUGGET, noisy=False), candidate.starts()[-1:])


def with_noise(exact: Fit, more_starts: Sequence[np.ndarray] = ()) -> Fit:
    """The same kernel with a fitted nugget, if that explains the outputs clearly better."""
    candidate, solution = exact.candidate, exact.solution
    # Noise can be only a part of the error that interpolation leaves.
    slight = float(solution.loo.variance.median() / solution.variance) / 10
    probes = [candidate.fit([exact.theta], slight, noisy=True)]
    probes += [candidate.fit([start], TRIAL_NUGGET, noisy=True) for start in more_starts]
    probe = min(probes, key=lambda fit: fit.loss)
    if probe.loss > exact.loss - NOISE_EVIDENCE:
        return exact
    # The probe may only have found a better hill.
    exact = min(exact, candidate.fit([probe.theta], MIN_NUGGET, noisy=False), key=lambda fit: fit.loss)
    # A jump or a cusp also raises the likelihood of noise, but smoothing then spoils the typical run.
    spoilt = probe.loo_error(power=0.5) > TYPICAL_LOSS * exact.loo_error(power=0.5)
    return exact if spoilt or probe.loss > exact.loss - NOISE_EVIDENCE else probe
