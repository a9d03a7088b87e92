"""A Kriging uses the kernel, the mean and the noise that a GPyTorch user assigns, or says why it cannot."""

import pickle
import subprocess
import sys

import gpytorch
import pytest
import torch
from gpytorch.kernels import RQKernel, ScaleKernel
from gpytorch.means import ConstantMean, LinearMean, ZeroMean
from torch.testing import assert_close

import vigf_torch as vt
from tests.helpers import design, uniform, unit_bounds, wave

X, AT, BOUNDS = design(14, 2), 0.1 + 0.8 * uniform(6, 2), unit_bounds(2)
Y = wave(X) + 3 * X[:, :1] + 2


def kriging(**options):
    return vt.Kriging(X, Y, bounds=BOUNDS, **{"kernel": "matern52"} | options)


class TheirGP(gpytorch.models.ExactGP):
    """GPyTorch's own inference, on the modules of one of our models."""

    def __init__(self, ours):
        super().__init__(X, Y[:, 0], ours.likelihood)
        self.mean_module, self.covar_module = ours.mean_module, ours.covar_module
        self.process_variance = ours.mixture().gps[0].process_variance.detach()[0]

    def forward(self, x):
        covariance = self.process_variance * self.covar_module(x)
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), covariance)


def doubt_about_the_trend(prior, noise, columns):
    """u(x)ᵀ (Fᵀ K⁻¹ F)⁻¹ u(x′), with u = h − Fᵀ K⁻¹ k."""
    K = prior[:14, :14] + noise * torch.eye(14)
    F = columns(X)
    u = columns(AT).T - F.T @ torch.linalg.solve(K, prior[:14, 14:])
    return u.T @ torch.linalg.solve(F.T @ torch.linalg.solve(K, F), u)


TRENDS = {
    "ours": (None, lambda x: torch.ones_like(x[:, :1])),
    "constant": (ConstantMean, lambda x: torch.ones_like(x[:, :1])),
    "linear": (lambda: LinearMean(2), lambda x: torch.cat([torch.ones_like(x[:, :1]), x], dim=1)),
    "zero": (ZeroMean, lambda x: x[:, :0]),
}


@pytest.mark.parametrize("trend", TRENDS)
@pytest.mark.parametrize("kernel", ["matern52", RQKernel(ard_num_dims=2)], ids=["named", "own"])
@torch.no_grad()
def test_gpytorchs_inference_gives_our_posterior_but_for_the_doubt_about_the_trend(kernel, trend):
    make, columns = TRENDS[trend]
    ours = kriging(kernel=kernel, nugget=1e-4)
    if make:
        ours.mean_module = make()
    posterior = ours.fit().posterior(AT).distribution
    theirs = TheirGP(ours).eval()
    with gpytorch.settings.fast_computations(False, False, False):
        expected = theirs(AT)
    prior = theirs.forward(torch.cat([X, AT])).covariance_matrix
    covariance = expected.covariance_matrix + doubt_about_the_trend(prior, ours.likelihood.noise, columns)
    assert_close(posterior.mean, expected.mean)
    assert_close(posterior.covariance_matrix, covariance, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("first", ["auto", "matern52"])
def test_an_assigned_kernel_is_the_one_that_is_fitted(first):
    model = kriging(kernel=first)
    model.covar_module = kernel = RQKernel(ard_num_dims=2)
    expected = kriging(kernel=RQKernel(ard_num_dims=2)).fit().posterior(AT)
    assert model.fit().covar_module is kernel
    for copy in (model, pickle.loads(pickle.dumps(model))):
        assert_close(copy.posterior(AT).mean, expected.mean)
        assert_close(copy.posterior(AT).variance, expected.variance)


@pytest.mark.parametrize("kernel", ["auto", "matern52"])
def test_what_is_frozen_stays(kernel):
    model = kriging(kernel=kernel)
    model.covar_module.lengthscale = torch.tensor([0.3, 0.7], dtype=torch.float64)
    model.covar_module.raw_lengthscale.requires_grad_(False)
    assert model.fit().covar_module.lengthscale[0].tolist() == pytest.approx([0.3, 0.7])
    assert len(model.members) == 1


@pytest.mark.parametrize("kernel", ["auto", "matern52"])
def test_an_assigned_noise_is_the_noise(kernel):
    model = kriging(kernel=kernel)
    model.likelihood.noise = 0.01
    stated = vt.Kriging(X, Y, torch.full_like(Y, 0.01), bounds=BOUNDS, kernel=kernel).fit()
    assert_close(model.fit().posterior(AT).mean, stated.posterior(AT).mean, rtol=1e-4, atol=1e-4)
    restored = kriging(kernel=kernel)
    restored.load_state_dict(model.state_dict())
    for copy in (model, restored, pickle.loads(pickle.dumps(model))):
        added = copy.posterior(AT, observation_noise=True).variance - copy.posterior(AT).variance
        assert_close(added, torch.full_like(added, 0.01))
        assert_close(copy.posterior(AT).mean, model.posterior(AT).mean)


def test_assigned_variances_change_the_posterior_at_once():
    model = vt.Kriging(X, Y, torch.full_like(Y, 1e-6), bounds=BOUNDS, kernel="matern52").fit()
    assert model.posterior(X).variance.max() < 2e-6
    model.train_Yvar = torch.full_like(Y, 0.04)
    assert 0.004 < model.posterior(X).variance.min() < model.posterior(X).variance.max() < 0.04
    afresh = vt.Kriging(X, Y, torch.full_like(Y, 0.04), bounds=BOUNDS, kernel="matern52").fit()
    assert_close(model.fit().posterior(AT).mean, afresh.posterior(AT).mean)


@pytest.mark.parametrize("kernel", ["auto", "matern52"])
def test_a_linear_mean_finds_a_plane_and_is_stored(kernel):
    plane = X @ torch.tensor([[2.0], [-3.0]], dtype=torch.float64) + 5
    model = vt.Kriging(X, plane + 1e-3 * wave(X), bounds=BOUNDS, kernel=kernel)
    model.mean_module = LinearMean(2)
    for copy in (model.fit(), pickle.loads(pickle.dumps(model))):
        assert copy.posterior(AT).mean.isfinite().all()
        assert copy.mean_module.weights[:, 0].tolist() == pytest.approx([2, -3], abs=0.02)
    assert vt.VIGF(model)(AT[:, None]).isfinite().all()


def test_the_blend_takes_a_zero_mean():
    model = kriging(kernel="auto")
    model.mean_module = ZeroMean()
    assert_close(model.fit().posterior(AT).mean, wave(AT) + 3 * AT[:, :1] + 2, atol=0.5, rtol=0)


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("likelihood", gpytorch.likelihoods.StudentTLikelihood(), "Assign likelihood.noise or train_Yvar"),
        ("mean_module", gpytorch.means.ConstantMeanGrad(), "estimated in closed form"),
        ("mean_module", ConstantMean().requires_grad_(False), "cannot be frozen"),
        ("mean_module", LinearMean(3), "for 2 inputs"),
        ("covar_module", torch.nn.Linear(2, 2), "expected a GPyTorch kernel"),
        ("covar_module", ScaleKernel(RQKernel(ard_num_dims=3)), "cannot take points of 2 inputs"),
        ("train_Yvar", torch.ones(3, 1), "14 x 1"),
    ],
)
def test_what_cannot_be_used_is_refused_with_the_reason(name, value, reason):
    model = kriging().fit()
    before = model.posterior(AT).mean
    with pytest.raises(vt.InputError, match=reason):
        setattr(model, name, value)
    assert_close(model.posterior(AT).mean, before)


def test_the_trend_of_a_level_cannot_be_replaced():
    model = vt.HierarchicalKriging(X[:6], 2 * Y[:6], lower=kriging().fit(), kernel="matern52")
    with pytest.raises(vt.InputError, match="its lower level"):
        model.mean_module = ZeroMean()


@pytest.mark.slow
def test_importing_the_kernels_allocates_no_large_array():
    program = (
        "import gpytorch, botorch, tracemalloc; tracemalloc.start(); import vigf_torch.models.kernels; "
        "print(tracemalloc.get_traced_memory()[1])"
    )
    peak = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert int(peak) < 10 * 2**20
