"""The mean and the variance of a mixture of predictions. Each formula takes arrays or tensors."""

from collections.abc import Sequence
from typing import Any


def average(weights: Sequence[Any], values: Sequence[Any]) -> Any:
    """Σ wᵢ vᵢ, for weights that sum to 1."""
    if len(values) == 1:
        return values[0]
    terms = [weight * value for weight, value in zip(weights, values, strict=True)]
    return sum(terms[1:], terms[0])


def disagreements(weights: Sequence[Any], means: Sequence[Any], mean: Any) -> list[Any]:
    """√wᵢ (mᵢ − m). Their products are what the parts' disagreement adds to the covariance."""
    return [weight**0.5 * (part - mean) for weight, part in zip(weights, means, strict=True)]


def mixed_moments(weights: Sequence[Any], means: Sequence[Any], variances: Sequence[Any]) -> tuple[Any, Any]:
    """m = Σ wᵢ mᵢ, and s² = Σ wᵢ (sᵢ² + (mᵢ − m)²)."""
    mean = average(weights, means)
    variance = average(weights, variances)
    for gap in disagreements(weights, means, mean):
        variance = variance + gap * gap
    return mean, variance
