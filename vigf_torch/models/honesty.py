"""Allowing for the parameters that were fitted to the very runs by which a kernel is judged."""

import math

import torch

from vigf_torch.models.selection import Fit
from vigf_torch.models.solver import whiten

Z_95 = 1.959964
# Errors at new points exceed what k parameters leave at n runs by about exp(OPTIMISM k / n).
OPTIMISM = 2.0
PROBES = 256
# Error bars are never narrowed by more than this factor.
NARROWEST = 0.3


def optimism(fit: Fit) -> float:
    return math.exp(OPTIMISM * min(1, fit.size / fit.candidate.data.n))


def expected_error(fit: Fit) -> float:
    """A score by which to compare kernels: the LOO error, and the doubt between the runs.

    A kernel can bend itself to suit every run and be lost between them. LOO cannot see that, but s² does.
    """
    points, solution = fit.candidate.data.pairs.points, fit.solution
    steps = torch.arange(PROBES, dtype=points.dtype, device=points.device)
    # Steps by irrational numbers spread the probes evenly, and need no seed.
    first, second, share = (steps * ratio % 1 for ratio in (1 / PROBES, 5**0.5 / 2 - 0.5, 2**0.5))
    start, end = (points[(len(points) * place).long()] for place in (first, second))
    features, correlate = fit.candidate.form.at(fit.on_device)
    probes, runs = features(start.lerp(end, 0.1 + 0.4 * share[:, None])), features(points)
    explained = whiten(solution.factor.lower, correlate(probes, runs))
    doubt = solution.variance * (1 - explained.square().sum(dim=-1)).clamp_min(0).mean()
    return math.sqrt(fit.loo_error() ** 2 + float(doubt)) * optimism(fit)


def inflation(fit: Fit) -> float:
    """The factor on σ̂² with which 95% of the LOO errors are inside their intervals, with room to spare."""
    error, variance = fit.solution.loo
    return (max(NARROWEST, float((error.abs() / variance.sqrt()).quantile(0.95)) / Z_95) * optimism(fit)) ** 2
