"""Kriging under BoTorch's own fitting and acquisition functions."""

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.active_learning import qNegIntegratedPosteriorVariance
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from scipy.stats import norm
from torch.testing import assert_close

import vigf_torch as vt
from tests.helpers import design, fitted, uniform, unit_bounds, wave

X, AT, BOUNDS = design(12, 2), uniform(20, 2), unit_bounds(2)


def test_fit_gpytorch_mll_is_fit():
    model = vt.Kriging(X, wave(X), bounds=BOUNDS)
    assert not fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).training
    assert_close(model.posterior(AT).mean, fitted().posterior(AT).mean)


def test_a_model_list_is_fitted_sampled_conditioned_and_restored():
    def build():
        return ModelListGP(*(vt.Kriging(X, factor * wave(X), bounds=BOUNDS) for factor in (1, 2)))

    models, restored, single = build(), build(), fitted().posterior(AT)
    fit_gpytorch_mll(SumMarginalLogLikelihood(models.likelihood, models))
    restored.load_state_dict(models.state_dict())
    assert_close(restored.posterior(AT).mean, single.mean * torch.tensor([1, 2]))
    assert models.posterior(AT).rsample(torch.Size([3])).shape == (3, 20, 2)
    more = models.condition_on_observations([AT[:1]] * 2, torch.ones(1, 2, dtype=torch.float64))
    assert_close(more.posterior(AT[:1]).mean, torch.ones(1, 2, dtype=torch.float64), atol=1e-3, rtol=0)


def test_expected_improvement_and_its_noisy_form_agree_with_the_formula():
    model, best = fitted(n=6), wave(design(6, 2)).max()
    posterior = model.posterior(AT)
    deviation = posterior.variance[:, 0].sqrt()
    z = (posterior.mean[:, 0] - best) / deviation
    expected = deviation * (z * torch.tensor(norm.cdf(z)) + torch.tensor(norm.pdf(z)))
    assert_close(LogExpectedImprovement(model, best)(AT[:, None]).exp(), expected)
    noisy = qLogNoisyExpectedImprovement(model, design(6, 2))
    assert_close(noisy(AT[:, None]).exp(), expected, atol=2e-3, rtol=0.05)
    assert optimize_acqf(noisy, BOUNDS, q=2, num_restarts=2, raw_samples=16)[1].isfinite()


def test_integrated_variance_is_the_conditional_variance_and_has_a_gradient():
    model, new = fitted(kernel="matern52"), uniform(3, 2, seed=5)
    criterion = qNegIntegratedPosteriorVariance(model, AT)
    c = model.posterior(torch.cat([AT, new])).distribution.covariance_matrix
    expected = -(c.diag()[:20, None] - c[:20, 20:] ** 2 / c.diag()[20:]).mean(dim=0)
    assert_close(criterion(new[:, None]), expected, rtol=1e-5, atol=0)
    assert torch.autograd.gradcheck(criterion, new[None, :2].requires_grad_(), atol=1e-5, rtol=1e-3)


def test_fantasies_are_a_batch_of_models():
    model, sampler = fitted(kernel="matern52"), SobolQMCNormalSampler(torch.Size([4]))
    fantasy = model.fantasize(AT[:6].view(3, 2, 2), sampler)
    assert fantasy.batch_shape == (4, 3)
    assert_close(fantasy.posterior(AT[:6].view(3, 2, 2)).mean[..., 0], fantasy.train_targets[..., -2:])
    assert len(model.train_targets) == 12


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_samples_at_many_points_have_the_posteriors_spread(scale):
    posterior = vt.Kriging(X, scale * wave(X), bounds=BOUNDS, kernel="rbf").fit().posterior(uniform(300, 2))
    ratio = posterior.rsample(torch.Size([2000])).std(dim=0) / posterior.variance.sqrt()
    assert ratio.median().item() == pytest.approx(1, abs=0.1)
