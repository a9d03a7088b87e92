"""What the auto kernel learns beyond the inputs' own axes."""

import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import vigf_torch as vt
from tests.helpers import design, model_error, uniform, unit_bounds, wave
from vigf_torch.models.kernels import FrontKernel


def fit(function, n, d=2, **options):
    X = design(n, d)
    return vt.Kriging(X, function(X), bounds=unit_bounds(d), **options).fit()


def slanted(X):
    return torch.erf(9 * (X[:, :1] + 0.7 * X[:, 1:] - 0.8)) + X[:, 1:] ** 2


def curved(X):
    return torch.atan(25 * (X.square().sum(dim=-1, keepdim=True) - 0.5))


@pytest.mark.parametrize("function", [slanted, curved])
def test_a_front_is_learnt_and_stored(function):
    model = fit(function, 60)
    assert isinstance(model.covar_module, FrontKernel)
    assert model_error(model, function) < model_error(fit(function, 60, kernel="matern52"), function) / 5
    twin, at = vt.Kriging(design(60, 2), function(design(60, 2)), bounds=unit_bounds(2)), uniform(5, 2)
    twin.load_state_dict(model.state_dict())
    for copy in (twin, pickle.loads(pickle.dumps(model))):
        assert_close(copy.posterior(at).variance, model.posterior(at).variance)
    assert torch.autograd.gradcheck(
        lambda X: model.posterior(X).mean, at.requires_grad_(), eps=1e-4, atol=1e-3, rtol=1e-2
    )


def test_where_there_is_no_front_none_is_learnt():
    assert not isinstance(fit(wave, 40).covar_module, FrontKernel)


def test_a_warp_suits_a_power_law_and_goes_on_beyond_the_bounds():
    def law(X):
        return (X[:, :1] + 0.05) ** -0.5 + torch.sin(3 * X[:, 1:])

    model = fit(law, 30)
    assert model_error(model, law) < model_error(fit(law, 30, kernel="matern52"), law) / 5
    with pytest.warns(vt.VigfWarning, match="outside"):
        assert model.posterior(torch.tensor([[-5.0, 7.0], [5.0, -7.0]])).mean.isfinite().all()


def test_noise_on_a_front_is_found():
    model = fit(lambda X: slanted(X) + 0.02 * torch.randn(len(X), 1), 90)
    assert model.likelihood.noise.sqrt().item() == pytest.approx(0.02, rel=0.4)


def test_few_inputs_that_matter_among_many():
    def sparse(X):
        return wave(X[:, [4, 17]])

    model = fit(sparse, 70, d=25)
    assert (model.covar_module.lengthscale[0] < 1e3).nonzero()[:, 0].tolist() == [4, 17]
    assert model_error(model.refine(), sparse) < 1e-4


@pytest.mark.slow
def test_error_bars_cover():
    def cover(problem):
        def function(X):
            low, high = np.transpose(problem.inputs)
            return torch.tensor(problem(low + (high - low) * X.numpy()))[:, None]

        X = uniform(500, problem.dim)
        posterior = fit(function, 20 * problem.dim, problem.dim).posterior(X)
        return ((posterior.mean - function(X)).square() <= 1.96**2 * posterior.variance).double().mean()

    assert 0.85 < np.median([cover(problem) for problem in vt.problems.PAPER[:5]]) < 0.995


def test_a_fit_works_in_inference_mode():
    with torch.inference_mode():
        assert model_error(fit(curved, 60), curved) < 0.01
