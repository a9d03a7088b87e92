"""The engine's likelihood of one kernel, in a form that can be set against an independent formula."""

from dataclasses import replace

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from vigf_torch.models.fit import Fit
from vigf_torch.models.likelihood import Batch
from vigf_torch.models.noise import Noise
from vigf_torch.models.priors import Prior
from vigf_torch.models.sample import Sample
from vigf_torch.models.spec import Template
from vigf_torch.models.training import TrainingSet
from vigf_torch.models.trends import CONSTANT, Basis
from vigf_torch.space import Cube


def sample_of(unit: Tensor, y: Tensor, basis: Basis = CONSTANT) -> Sample:
    """Of `n x d` points in the unit cube, and `n` or `m x n` outputs."""
    cube = Cube(torch.stack([torch.zeros_like(unit[0]), torch.ones_like(unit[0])]))
    return Sample(TrainingSet(unit, y, cube, basis=basis, is_array=y.ndim > 1), {}, unit.device)


def fit_at(data: Sample, kernel: Kernel, theta: np.ndarray, nugget: float, prior: Prior | None = None) -> Fit:
    return replace(Fit.of(Template.of(kernel), data, 0.01, prior), theta=theta, noise=Noise(nugget))


def evaluated(*fits: Fit) -> np.ndarray:
    """A row for each: its loss, and the gradient in θ and in the nugget's logarithm."""
    batch = Batch(fits)
    with torch.no_grad():
        return torch.cat(batch(batch.points()), dim=1).cpu().numpy()


def flat(log_lengths: Tensor, nugget: Tensor, n: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A flat prior, which leaves the restricted likelihood and the normal priors."""
    return 0 * nugget, 0 * log_lengths, 0 * nugget
