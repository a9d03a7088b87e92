"""Stock BoTorch: run wherever a `SingleTaskGP`, refitted at each step, is least sure."""

import numpy as np
import torch
from botorch.acquisition.analytic import PosteriorStandardDeviation
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.harness.protocol import Predictor, starting_runs
from benchmarks.problems.tasks import Task

NOISE_FRACTION = 1e-6


def emulate(task: Task, seed: int) -> Predictor:
    torch.manual_seed(seed)
    X, y = starting_runs(task, np.random.default_rng(seed))
    bounds = torch.tensor([[0.0] * task.dim, [1.0] * task.dim], dtype=torch.float64)
    model = _fit(X, y)
    while len(X) < task.budget:
        best, _ = optimize_acqf(
            PosteriorStandardDeviation(model), bounds, q=1, num_restarts=10, raw_samples=512
        )
        point = best.numpy()
        X, y = np.vstack([X, point]), np.append(y, task.evaluate(point))
        model = _fit(X, y)

    @torch.no_grad()
    def predict(points: np.ndarray) -> np.ndarray:
        return model.posterior(torch.from_numpy(points)).mean.numpy().ravel()

    return predict


def _fit(X: np.ndarray, y: np.ndarray) -> SingleTaskGP:
    Y = torch.from_numpy(y[:, None])
    model = SingleTaskGP(torch.from_numpy(X), Y, torch.full_like(Y, NOISE_FRACTION * Y.var().item()))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model
