"""The blend against the mixture that it stands for, and its parts against their definitions."""

import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime
from torch.testing import assert_close

import vigf_torch as vt
from benchmarks.harness.likelihoods import evaluated, fit_at, sample_of
from tests.helpers import design, uniform, unit_bounds, wave
from vigf_torch.models import geometry
from vigf_torch.models.family import FAMILY
from vigf_torch.models.kernels import ProductKernel
from vigf_torch.models.solver import Solution, factorise

X, AT, BOUNDS = design(20, 2), 0.1 + 0.8 * uniform(5, 2), unit_bounds(2)
Y = wave(X) + (1e4 * X).sin().sum(dim=-1, keepdim=True) / 20


@pytest.fixture(scope="module")
def model():
    return vt.Kriging(X, Y, bounds=BOUNDS).fit()


def test_it_has_the_mean_and_covariance_of_draws_from_its_members(model):
    assert len(model.members) > 1
    draws = []
    for member in model.members:
        alone = vt.Kriging(X, Y, bounds=BOUNDS)
        alone.members = [member]
        draws.append(alone.posterior(AT).rsample(torch.Size([round(400_000 * member.weight)]))[..., 0])
    draws, posterior = torch.cat(draws), model.posterior(AT).distribution
    assert_close(posterior.mean, draws.mean(dim=0), atol=posterior.stddev.max() / 100, rtol=0)
    assert_close(posterior.covariance_matrix, draws.T.cov(), atol=posterior.variance.max() / 100, rtol=0)


def test_the_criterion_reads_the_blend(model):
    posterior = model.posterior(AT)
    bias, variance = posterior.mean - Y[torch.cdist(AT, X).argmin(dim=1)], posterior.variance
    assert_close(vt.VIGF(model, log=False)(AT[:, None]), (4 * variance * bias**2 + 2 * variance**2)[:, 0])


def test_every_member_is_stored(model):
    twin = vt.Kriging(X, Y, bounds=BOUNDS)
    twin.load_state_dict(model.state_dict())
    for copy in (twin, pickle.loads(pickle.dumps(model))):
        assert_close(copy.posterior(AT).variance, model.posterior(AT).variance, rtol=1e-12, atol=0)


@pytest.mark.parametrize("recipe", [each for each in FAMILY if each.prior], ids=lambda each: each.name)
def test_a_priors_gradient(recipe):
    kernel = recipe.make(3)
    data = sample_of(unit := design(20, 3), wave(unit)[:, 0])

    def at(point):
        return evaluated(fit_at(data, kernel, point[:-1], np.exp(point[-1]), recipe.prior))[0]

    point = np.random.default_rng(0).normal(size=len(kernel.limits()) + 1)
    np.testing.assert_allclose(at(point)[1:], approx_fprime(point, lambda each: at(each)[0]), atol=1e-5)


def test_groups_are_left_out_together():
    R, F, groups = (
        ProductKernel("matern52", 2)(X).to_dense().detach(),
        torch.ones_like(Y),
        torch.arange(20) // 3,
    )
    whole = Solution(factorise(R, 0), F, Y[:, 0])
    error, variance = whole.left_out_together(groups)
    for held in (groups == group for group in range(7)):
        rest = Solution(factorise(R[~held][:, ~held], 0), F[~held], Y[~held, 0])
        v, u = rest.features(R[held][:, ~held], F[held])
        assert_close(error[held], Y[held, 0] - rest.mean(R[held][:, ~held], F[held]))
        assert_close(variance[held], whole.variance * (1 - v.square().sum(dim=1) + u.square().sum(dim=1)))


def test_a_crowd_stands_for_no_more_than_its_corner():
    runs = torch.cat([design(48, 2), 0.25 * design(150, 2), 5 + design(20, 2)])
    shares = geometry.shares(runs, None)
    assert shares[(runs < 0.25).all(dim=1)].sum() == pytest.approx(1 / 16, abs=0.04)
    assert shares[-20:].sum() < 1e-3


def test_the_inherited_variance_is_that_of_draws_from_the_level_below():
    options, costly = {"kernel": "matern52", "lengthscale": 0.5}, design(7, 2, seed=3)
    lower = vt.Kriging(X, wave(X), bounds=BOUNDS, **options).fit()
    model = vt.HierarchicalKriging(costly, 2 * wave(costly) + costly[:, :1], lower=lower, **options).fit()
    cheap = lower.posterior(torch.cat([AT, costly]))
    errors, kernel = (
        (cheap.rsample(torch.Size([100_000])) - cheap.mean)[..., 0],
        model.covar_module.requires_grad_(False),
    )
    R, F, inverse = kernel(costly).to_dense(), cheap.mean[5:], torch.linalg.inv
    beta = (F.T @ inverse(R) @ model.train_targets) / (F.T @ inverse(R) @ F)
    bordered = torch.cat([torch.cat([R, F], 1), torch.cat([F.T, torch.zeros(1, 1)], 1)])
    weights = (torch.cat([kernel(AT, costly).to_dense(), cheap.mean[:5]], 1) @ inverse(bordered))[:, :7]
    top = model.mixture()
    found = top.inherited_variance(AT, top.project(AT)) * top.training.scale**2
    assert_close(found, (beta * (errors[:, :5] - errors[:, 5:] @ weights.T)).var(dim=0), rtol=0.03, atol=0)


def test_a_pickle_keeps_what_the_user_froze_or_attached():
    model = vt.Kriging(X, Y, kernel="rbf")
    model.covar_module.raw_lengthscale.requires_grad_(False)
    model.head, model.note = torch.nn.Linear(1, 1), "mine"
    twin = pickle.loads(pickle.dumps(model))
    assert (twin.covar_module.raw_lengthscale.requires_grad, twin.note) == (False, "mine")
    assert_close(twin.head.weight, model.head.weight)
