"""Small data sets and measures that many tests share."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist

import vigf_torch as vt
from vigf_torch.designs import latin_hypercube

SQUARE = [(0, 1), (0, 1)]


def slow(*values, id=None):
    """A case of a parametrised test that only `make test-slow` runs."""
    return pytest.param(*values, id=id, marks=pytest.mark.slow)


def unit_bounds(d):
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)


def design(n, d, seed=0):
    return torch.from_numpy(latin_hypercube(n, d, np.random.default_rng(seed)))


def uniform(n, d, seed=1):
    return torch.from_numpy(np.random.default_rng(seed).random((n, d)))


def wave(X):
    """A smooth function of `… x d` points, as `… x 1`."""
    return torch.sin(5 * X[..., :1]) + (X[..., -1:] - 0.3).square() * (1 + X[..., :1])


def ripple(x):
    """`wave` as a simulator."""
    return np.sin(5 * x[..., 0]) + (x[..., -1] - 0.3) ** 2 * (1 + x[..., 0])


def fitted(n=12, d=2, **options):
    X = design(n, d)
    return vt.Kriging(X, wave(X), bounds=unit_bounds(d), **options).fit()


def model_error(model, function=wave):
    X = uniform(500, model.dim)
    return nrmse(model.posterior(X).mean.numpy(), function(X).numpy())


def campaign_error(campaign, function, d=2):
    X = uniform(500, d).numpy()
    return nrmse(campaign.emulator.mean(X), np.array([function(x) for x in X]))


def nrmse(predicted, truth):
    return np.sqrt(np.mean((predicted - truth) ** 2)) / np.ptp(truth)


def points(runs):
    return np.array([run.x for run in runs])


def least_gap(X):
    return pdist(np.asarray(X)).min()


def emulate(simulator, inputs=SQUARE, **options):
    return vt.emulate(simulator, inputs, **{"seed": 0, "progress": False, **options})
