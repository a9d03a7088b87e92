"""Spreads what is known at the runs over the points between them."""

from torch import Tensor

from vigf_torch.models.tensors import distances


def by_nearness(places: Tensor, runs: Tensor, values: Tensor) -> Tensor:
    """At each of the `places`, a mean of the runs' `values` in which the nearest count most."""
    closeness = distances(places, runs).clamp_min(1e-9) ** -4
    return closeness / closeness.sum(dim=-1, keepdim=True) @ values
