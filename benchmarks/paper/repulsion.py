"""The repulsion in one input, on a function and five runs of our own."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import vigf_torch as vt

RUNS = (0.05, 0.2, 0.45, 0.7, 0.9)
# Five runs cannot fix a lengthscale, and holding it leaves the new run as the only change.
LENGTHSCALE = 0.3


class Repulsion(NamedTuple):
    """Curves over `x`. `updated` is VIGF once the `pending` run has been made."""

    runs: np.ndarray
    outputs: np.ndarray
    pending: float
    x: np.ndarray
    truth: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    vigf: np.ndarray
    pvigf: np.ndarray
    updated: np.ndarray


def _function(x: Tensor) -> Tensor:
    return torch.sin(8 * x) + 2 * x


def _model(X: Tensor) -> vt.Kriging:
    bounds = torch.tensor([[0.0], [1.0]])
    return vt.Kriging(X, _function(X), bounds=bounds, kernel="paper", lengthscale=LENGTHSCALE).fit()


def repulsion() -> Repulsion:
    X = torch.tensor(RUNS, dtype=torch.float64)[:, None]
    # The cells' centres, which miss the runs, where VIGF is 0 and the repulsion has no value.
    grid = ((torch.arange(1000, dtype=torch.float64) + 0.5) / 1000).view(-1, 1, 1)
    model = _model(X)
    pending = grid[vt.VIGF(model)(grid).argmax()]
    updated = _model(torch.cat([X, pending]))
    with torch.no_grad():
        posterior = model.posterior(grid)
        curves = [grid, _function(grid), posterior.mean, posterior.variance.sqrt()]
        criteria = vt.VIGF(model), vt.PVIGF(model, X_pending=pending), vt.VIGF(updated)
        curves += [criterion(grid).exp() for criterion in criteria]
    return Repulsion(
        X.numpy().ravel(), _function(X).numpy().ravel(), float(pending), *(c.numpy().ravel() for c in curves)
    )
