"""Where runs fail: a Gaussian-process classifier, by Laplace's approximation."""

from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from vigf_torch.models.kernels.correlations import CORRELATIONS
from vigf_torch.models.tensors import distances

# The variance of the log odds, from failures at random to a sharp border; the share of it that is local;
# and the local lengthscale, for the cube's diagonal. The evidence chooses among them.
VARIANCES, LOCAL_SHARES, LENGTHSCALES = (0.1, 30.0, 1000.0), (0.01, 1.0), (0.15, 0.5)
NEWTON_STEPS = 15
# Log odds of about one failure in eight. Runs up to there still push the known border outwards.
SAFE = -2.0
# Beyond this many runs, only those nearest to a run of the other kind are used.
MOST_RUNS = 300


class FailureModel:
    """The log odds of failure: a quadratic, which learns a simple border from few runs, plus a local part.

    Args:
        unit: `n x d` runs in the unit cube.
        failed: Which of them failed. Both kinds must be present.
        handicap: What failures at random must gain in log evidence, to be preferred to a region that fails.
    """

    def __init__(self, unit: Tensor, failed: Tensor, handicap: float = 0.0) -> None:
        if len(unit) > MOST_RUNS:
            apart = distances(unit, unit).masked_fill_(failed[:, None] == failed, torch.inf).amin(dim=-1)
            kept = apart.topk(MOST_RUNS, largest=False).indices
            unit, failed = unit[kept], failed[kept]
        self._unit, labels = unit, failed.to(unit.dtype)
        self._usual = labels.mean().logit()
        options = list(product(VARIANCES, LOCAL_SHARES, LENGTHSCALES))
        kernels = torch.stack([_kernel(unit, unit, *option) for option in options])
        weights, evidence = _laplace(kernels, labels, self._usual)
        handicaps = evidence.new_tensor([handicap if each[0] == VARIANCES[0] else 0 for each in options])
        best = int((evidence - handicaps).argmax())
        self._option, self._weights = options[best], weights[best]

    @property
    def is_at_random(self) -> bool:
        return self._option[0] == VARIANCES[0]

    def log_odds(self, unit: Tensor) -> Tensor:
        return self._usual + _kernel(unit, self._unit, *self._option) @ self._weights

    def is_safe(self, unit: Tensor) -> Tensor:
        """Whether a run is unlikely to fail, or no more likely than anywhere else."""
        return self.log_odds(unit) < (torch.inf if self.is_at_random else SAFE)


def _kernel(a: Tensor, b: Tensor, variance: float, share: float, lengthscale: float) -> Tensor:
    rho = CORRELATIONS["matern52"]
    local = rho(distances(a, b) * (rho.rate / lengthscale / a.shape[-1] ** 0.5))
    return variance * (1 + _terms(a) @ _terms(b).mT + share * local)


def _terms(unit: Tensor) -> Tensor:
    centred = 2 * unit - 1
    return torch.cat([centred, centred**2], dim=-1)


def _laplace(kernels: Tensor, labels: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """For each of a batch of kernel matrices K, the a of the mode f = mean + Ka, and the log evidence."""
    offsets = torch.zeros_like(kernels[..., :1])
    identity = torch.eye(len(labels), dtype=labels.dtype, device=labels.device)
    for _ in range(NEWTON_STEPS):
        chance = (mean + offsets).sigmoid()
        root = (chance * (1 - chance)).sqrt()
        lower = torch.linalg.cholesky(identity + root * kernels * root.mT)
        target = root**2 * offsets + labels[:, None] - chance
        weights = target - root * torch.cholesky_solve(root * (kernels @ target), lower)
        offsets = kernels @ weights
    fit = logsigmoid((2 * labels - 1) * (mean + offsets[..., 0])) - (weights * offsets)[..., 0] / 2
    return weights[..., 0], (fit - lower.diagonal(dim1=-2, dim2=-1).log()).sum(dim=-1)
