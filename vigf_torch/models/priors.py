"""Priors on a kernel's parameters, which keep a fit to few, rough runs from following them too closely.

Each takes a batch of log lengthscales (`b x d`), nuggets and numbers of runs (`b x 1`). It gives minus its
log density, and the gradient of that in the log lengthscales and in the nugget's logarithm.
"""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from vigf_torch.models.kernels import NativeKernel
from vigf_torch.models.kernels.likeness import SPREAD

Prior = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]

# The standard deviations of the normal priors, about 0, on the other parameters.
DEVIATIONS = {"warp": 1.0, "raw_weight": 2.0}
# The exponent that the jointly robust prior's author recommends.
ROBUST_POWER = 0.2
# How far log lengthscales stray from their mean, and the mean from that of the cube's diagonal.
APART, TOGETHER = 1.0, 1.5


def jointly_robust(log_lengths: Tensor, nugget: Tensor, n: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The prior of RobustGaSP: tᵃ exp(−(a + d) h t), with t = h Σ 1/ℓⱼ + nugget and the spacing h = n^(−1/d).

    It favours few inputs that matter.
    """
    spacing = n ** (-1 / (dim := log_lengths.shape[-1]))
    rates, decay = spacing / log_lengths.exp(), spacing * (ROBUST_POWER + dim)
    total = rates.sum(dim=-1, keepdim=True) + nugget
    slope = decay.sub(total.reciprocal(), alpha=ROBUST_POWER)
    return (decay * total).sub_(total.log(), alpha=ROBUST_POWER), -slope * rates, slope * nugget


def alike(log_lengths: Tensor, nugget: Tensor, n: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Log lengthscales are normal about their own mean. It favours many inputs that matter a little."""
    dim, mean = log_lengths.shape[-1], log_lengths.mean(dim=-1, keepdim=True)
    own, shared = (log_lengths - mean) / APART, (mean - math.log(dim) / 2) / TOGETHER
    squares = (own * own).sum(dim=-1, keepdim=True).addcmul_(shared, shared)
    return nugget.add(squares, alpha=0.5), (own / APART).add_(shared, alpha=1 / TOGETHER / dim), nugget


def precisions(kernel: NativeKernel, prior: Prior | None) -> np.ndarray:
    """Those of the normal priors on θ. A category's places are so many that all fits have one."""
    deviations = {**(DEVIATIONS if prior else {}), "place": SPREAD}
    return kernel.theta(**{name: deviation**-2 for name, deviation in deviations.items()})
