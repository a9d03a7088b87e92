"""The features that cannot be combined are refused at once."""

import gpytorch
import numpy as np
import pytest
import torch

import vigf_torch as vt
from tests.common.cases import NOISE, Case


def test_known_noise_must_have_the_arrays_shape():
    case = Case("matern52", "exact", "log", "curve", None, 1)
    points, results = case.runs(0)
    with pytest.raises(vt.InputError, match="Give one for each value, or one for all"):
        vt.fit(points, results | {"error": np.full((24, 2), NOISE)}, noisy={"curve": "error"})


def test_a_kernel_must_suit_the_number_of_inputs():
    kernel = gpytorch.kernels.RBFKernel(ard_num_dims=3)
    X = np.random.default_rng(0).random((8, 2))
    for make in (
        lambda: vt.fit(X, X[:, 0], kernel=kernel),
        lambda: vt.Campaign([(0, 1)] * 2, kernel=kernel),
        lambda: vt.Kriging(torch.tensor(X), torch.tensor(X[:, :1]), kernel=kernel),
    ):
        with pytest.raises(vt.InputError, match="kernel: it cannot take points of 2 inputs"):
            make()
