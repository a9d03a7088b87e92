"""Kriging under BoTorch's own fitting and acquisition functions."""

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement, qMaxValueEntropy
from botorch.acquisition.active_learning import qNegIntegratedPosteriorVariance
from botorch.acquisition.analytic import LogNoisyExpectedImprovement
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from scipy.stats import norm
from torch.testing import assert_close

import vigf_torch as vt
from tests.helpers import design, emulate, fitted, ripple, slow, uniform, unit_bounds, wave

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


def test_a_fantasys_variance_has_the_shape_of_its_mean():
    model = fitted()
    posterior = model.fantasize(AT[:2], SobolQMCNormalSampler(torch.Size([4]))).posterior(AT[2:5])
    assert (
        posterior.variance.shape
        == posterior.mean.shape
        == posterior.rsample(torch.Size([])).shape
        == (4, 3, 1)
    )
    assert qMaxValueEntropy(model, AT, X_pending=uniform(2, 2, 7))(uniform(5, 2, 8)[:, None]).isfinite().all()


def test_tiny_outputs_keep_their_variances_in_a_list():
    Y = {"p": 1e-6 * wave(X)[:, 0], "q": 3e-6 * X[:, 0].exp()}
    emulator = vt.fit(X, Y, [(0, 1)] * 2, kernel="matern52", transform=None)
    posterior = emulator.model.posterior(AT.view(4, 5, 2))
    assert_close(
        posterior.variance.sqrt().view(20, 2), torch.tensor(emulator.predict(AT).std), rtol=1e-6, atol=0
    )
    spread = posterior.rsample(torch.Size([2000])).std(dim=0) / posterior.variance.sqrt()
    assert spread.median().item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("criterion", [vt.VIGF, slow(vt.EIGF), vt.ESLOO, vt.MICE])
def test_a_mixed_batch_is_built_one_point_at_a_time(criterion):
    options = {"num_restarts": 2, "raw_samples": 16, "fixed_features_list": [{1: 0.25}, {1: 0.75}]}
    batch, value = optimize_acqf_mixed(criterion(fitted()), BOUNDS, q=2, **options)
    assert set(batch[:, 1].tolist()) <= {0.25, 0.75}
    assert value.isfinite()
    assert not torch.equal(*batch)


@pytest.mark.parametrize("mode", [torch.inference_mode, slow(torch.no_grad)])
@pytest.mark.parametrize("criterion", [vt.PVIGF, vt.Integrated, vt.ESLOO, vt.MICE])
def test_autograd_may_be_off(mode, criterion):
    def work():
        model = vt.Kriging(X.clone(), wave(X), bounds=BOUNDS.clone()).fit()
        more = model.condition_on_observations(AT[:1].clone(), wave(AT[:1]))
        return vt.propose(criterion(more, X_pending=AT[1:2].clone()), BOUNDS.clone(), q=2, seed=0)

    with mode():
        found = work()
    assert_close(found, work())


@pytest.mark.parametrize("options", [{}, slow({"criterion": "integrated"}), slow({"initial": [6, 3]})])
def test_a_campaign_goes_into_and_out_of_inference_mode(options):
    simulators = [ripple] * len(options.get("initial", [0]))
    with torch.inference_mode():
        campaign = emulate(simulators, budget=12, **options)
        mean = campaign.predict(AT).mean
    assert campaign.runs == emulate(simulators, budget=12, **options).runs
    assert (campaign.predict(AT).mean == mean).all()
    assert campaign.ask()


@pytest.mark.parametrize("change", ["conditioned", "cast"])
def test_the_runs_of_a_changed_botorch_model_are_read_as_it_has_them(change):
    def build(runs):
        return SingleTaskGP(
            runs, wave(runs / 10), input_transform=Normalize(2, bounds=10 * BOUNDS.to(runs))
        ).eval()

    if change == "cast":
        model, expected = build(10 * X.float()).to(torch.float64), 10 * X
    else:
        models, expected = ModelListGP(build(10 * X)), 10 * torch.cat([X, AT[:1]])
        models.posterior(AT)
        model = models.condition_on_observations(
            [models.models[0].transform_inputs(10 * AT[:1])], wave(AT[:1])
        )
    assert_close(vt.VIGF(model).view().X, expected, atol=1e-5, rtol=0)
    assert vt.VIGF(model)(10 * AT[1:, None]).isfinite().all()


@pytest.mark.parametrize(
    "make",
    [
        lambda model: LogNoisyExpectedImprovement(model, X),
        lambda model: qJointEntropySearch(model, AT[:3], wave(AT[:3])),
        lambda model: PathwiseThompsonSampling(model),
    ],
)
def test_what_the_manual_says_does_not_work(make):
    with pytest.raises(Exception):  # noqa: B017, PT011
        make(fitted())(AT[:, None])
