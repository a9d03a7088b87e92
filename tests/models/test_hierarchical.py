import copy
import pickle

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

import vigf_torch as vt
from tests.helpers import design, model_error, slow, uniform, unit_bounds, wave

LOW, HIGH, AT, BOUNDS = design(30, 2, seed=1), design(9, 2), uniform(6, 2), unit_bounds(2)


def coarse(X):
    return 0.8 * wave(X) + 0.2 * X[..., 1:]


def stack(cheap=coarse, X=HIGH, **options):
    lower = vt.Kriging(LOW, cheap(LOW), bounds=BOUNDS, **options).fit()
    return vt.HierarchicalKriging(X, wave(X), lower=lower, **options).fit()


@pytest.fixture(scope="module")
def alone():
    return model_error(vt.Kriging(HIGH, wave(HIGH), bounds=BOUNDS).fit())


@pytest.mark.parametrize("X", [HIGH, slow(LOW[:9])], ids=["apart", "nested"])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (-1, 273), (1e-9, 0), (1e9, 1e12)])
def test_a_cheap_model_helps_in_any_units(alone, X, scale, offset):
    assert model_error(stack(lambda X: scale * coarse(X) + offset, X)) < alone / 5


@pytest.mark.parametrize("kernel", ["auto", "paper"])
@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_constant_cheap_model_is_as_none(kernel, value):
    model = stack(lambda X: torch.full_like(X[:, :1], value), kernel=kernel)
    plain = vt.Kriging(HIGH, wave(HIGH), bounds=BOUNDS, kernel=kernel).fit()
    assert_close(model.posterior(AT).mean, plain.posterior(AT).mean, atol=1e-3, rtol=0)
    assert vt.VIGF_HK(model)(torch.tensor([[[0.5, 0.5, 0.0]]], dtype=torch.float64)).isfinite()


def test_an_unrelated_cheap_model_costs_little(alone):
    assert model_error(stack(lambda X: (9 * X[:, 1:]).cos())) < 2 * alone


def test_gradients_flow_through_the_lower_emulator():
    model = stack(kernel="matern52", lengthscale=0.5)
    assert torch.autograd.gradcheck(lambda X: model.posterior(X).mean, AT.clone().requires_grad_())
    assert torch.autograd.gradcheck(lambda X: model.posterior(X).variance, AT.clone().requires_grad_())


def test_fitting_leaves_the_lower_alone_and_changes_to_it_are_followed():
    model = stack()
    before, mean = copy.deepcopy(model.lower.state_dict()), model.posterior(AT).mean
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert_close(model.lower.state_dict(), before, rtol=0, atol=0)
    model.lower.set_train_data(LOW[:8], coarse(LOW[:8])[:, 0], strict=False)
    assert not torch.allclose(model.posterior(AT).mean, mean, atol=1e-3)


def test_copies_updates_and_state():
    model = stack()
    restored = vt.HierarchicalKriging(HIGH, wave(HIGH), lower=vt.Kriging(LOW, coarse(LOW), bounds=BOUNDS))
    restored.load_state_dict(model.state_dict())
    for twin in (restored, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(twin.posterior(AT).mean, model.posterior(AT).mean)
    more = model.condition_on_observations(AT, wave(AT))
    assert_close(more.posterior(AT).mean, wave(AT), atol=1e-4, rtol=0)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_very_few_costly_runs(n):
    posterior = stack(X=HIGH[:n]).posterior(HIGH[:n])
    assert_close(posterior.mean, wave(HIGH[:n]), atol=1e-5, rtol=0)


def test_a_lower_model_that_does_not_fit_is_refused():
    with pytest.raises(vt.InputError, match="expected 2 inputs"):
        vt.HierarchicalKriging(HIGH[:, :1], wave(HIGH), lower=stack())
    with pytest.raises(vt.InputError, match="lower: expected"):
        vt.HierarchicalKriging(HIGH, wave(HIGH), lower=None)
