"""Priors on a kernel's parameters, which keep a fit to few, rough runs from following them too closely.

Each takes the log lengthscales, the nugget and the number of runs. It gives minus its log density, and the
gradient of that in the log lengthscales and in the nugget's logarithm.
"""

import math
from collections.abc import Callable

import numpy as np

from vigf_torch.models.kernels import NativeKernel
from vigf_torch.models.kernels.likeness import SPREAD

Penalty = Callable[[np.ndarray, float, int], tuple[float, np.ndarray, float]]

# The standard deviations of the normal priors, about 0, on the other parameters.
DEVIATIONS = {"warp": 1.0, "raw_weight": 2.0}
# The exponent that the jointly robust prior's author recommends.
ROBUST_POWER = 0.2
# How far log lengthscales stray from their mean, and the mean from that of the cube's diagonal.
APART, TOGETHER = 1.0, 1.5


def jointly_robust(log_lengths: np.ndarray, nugget: float, n: int) -> tuple[float, np.ndarray, float]:
    """The prior of RobustGaSP: tᵃ exp(−(a + d) h t), with t = h Σ 1/ℓⱼ + nugget and the spacing h = n^(−1/d).

    It favours few inputs that matter.
    """
    spacing = n ** (-1 / len(log_lengths))
    rates, decay = spacing * np.exp(-log_lengths), spacing * (ROBUST_POWER + len(log_lengths))
    total = float(rates.sum()) + nugget
    slope = decay - ROBUST_POWER / total
    return decay * total - ROBUST_POWER * math.log(total), -slope * rates, slope * nugget


def pooled(log_lengths: np.ndarray, nugget: float, n: int) -> tuple[float, np.ndarray, float]:
    """Log lengthscales are normal about their own mean. It favours many inputs that matter a little."""
    dim, mean = len(log_lengths), float(log_lengths.mean())
    own, shared = (log_lengths - mean) / APART, (mean - math.log(dim) / 2) / TOGETHER
    return (own @ own + shared**2) / 2 + nugget, own / APART + shared / TOGETHER / dim, nugget


# The kernels of the family that are fitted with a penalty and a nugget. The others pass through the runs.
PENALTIES: dict[str, Penalty] = {
    "sparse": jointly_robust,
    "pooled": pooled,
    "grainy": jointly_robust,
    "additive": jointly_robust,
    "noisy smooth": jointly_robust,
    "noisy front": jointly_robust,
    "product": jointly_robust,
}


def penalty_on(
    kernel: NativeKernel, penalty: Penalty | None, n: int
) -> Callable[[np.ndarray, float], tuple[float, np.ndarray]]:
    """The whole penalty for θ and a nugget, with its gradient in θ and in the nugget's logarithm.

    The places of a category's values are so many that every kernel holds them back.
    """
    deviations = {**(DEVIATIONS if penalty else {}), "place": SPREAD}
    precision = kernel.theta(**{name: deviation**-2 for name, deviation in deviations.items()})

    def evaluate(theta: np.ndarray, nugget: float) -> tuple[float, np.ndarray]:
        value, by_lengths, by_nugget = penalty(theta[: kernel.dim], nugget, n) if penalty else (0, 0, 0)
        gradient = np.append(precision * theta, by_nugget)
        gradient[: kernel.dim] = by_lengths
        return value + precision @ theta**2 / 2, gradient

    return evaluate
