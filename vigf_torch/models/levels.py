"""How a fidelity level stands on the one below."""

import torch
from torch import Tensor

from vigf_torch.models.mixture import Mixture
from vigf_torch.models.trends import CONSTANT, Basis

# A lower emulator that varies less than this over the runs, for its size, says nothing about them.
LEAST_VARIATION = 1e-8


def basis_on(lower: Mixture, train_X: Tensor, affine: bool) -> Basis:
    """h = m̃, the mean of the `lower` level, or h = (1, m̃) if `affine`. A useless m̃ is left out."""
    offset = 0.0 if affine else lower.training.centre / lower.training.scale

    def columns(X: Tensor) -> Tensor:
        mean = (lower.standardised_mean(X) + offset).unsqueeze(-1)
        return torch.cat([torch.ones_like(mean), mean], dim=-1) if affine else mean

    at_runs = columns(train_X.detach())[..., -1]
    if affine:
        # Two runs would fix both coefficients, and leave nothing from which to estimate σ².
        is_useful = at_runs.shape[-1] > 2 and at_runs.max() - at_runs.min() > LEAST_VARIATION
    else:
        is_useful = at_runs.abs().max() > LEAST_VARIATION
    return Basis(columns, has_constant=affine) if is_useful else CONSTANT


def gains(top: Mixture) -> list[Tensor]:
    """For each level, the product of the β̂² above it: what its standardised variance adds at the top."""
    from_the_top = [torch.ones_like(top.training.scale)]
    for level in top.levels[:0:-1]:
        from_the_top.append(from_the_top[-1] * level.slope.square())
    return from_the_top[::-1]
