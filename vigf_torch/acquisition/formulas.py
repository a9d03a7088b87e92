"""The criteria's mathematics. Z ~ N(y* + b, s²) is the emulator, y* the nearest run's output."""

import math

from torch import Tensor

# Rounding takes a correlation past 1. Held below it, the repulsion's logarithm stays finite.
MAX_CORRELATION = 1 - 1e-12


def log_variance(bias: Tensor, variance: Tensor) -> Tensor:
    """log MSE: Var[Z] = s²."""
    return variance.log()


def log_improvement_mean(bias: Tensor, variance: Tensor) -> Tensor:
    """log EIGF: E[(Z − y*)²] = b² + s²."""
    return (bias * bias + variance).log()


def log_improvement_variance(bias: Tensor, variance: Tensor) -> Tensor:
    """log VIGF: Var[(Z − y*)²] = 4 s² b² + 2 s⁴."""
    return math.log(2) + variance.log() + (2 * bias * bias + variance).log()


def log_loo_score(error: Tensor, variance: Tensor) -> Tensor:
    """ES-LOO's score: the mean of the squared error over its standard deviation, (v + e²) / √(2v² + 4ve²)."""
    return log_improvement_mean(error, variance) - log_improvement_variance(error, variance) / 2


def log_repulsion(correlation: Tensor) -> Tensor:
    """log RF: RF = 1 − Cor[Z(x), Z(xᵤ)]."""
    return (-correlation.clamp(-1, MAX_CORRELATION)).log1p()


def log_mean(logarithms: Tensor) -> Tensor:
    """The logarithm of the mean over the first axis: an ensemble's members, or a campaign's outputs."""
    return logarithms.logsumexp(dim=0) - math.log(len(logarithms))
