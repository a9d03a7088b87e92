import copy
import pickle

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import LogNormalPrior
from scipy.optimize import differential_evolution
from torch.testing import assert_close

import vigf_torch as vt
from benchmarks.correctness import worked_example as example
from tests.helpers import design, fitted, model_error, uniform, unit_bounds, wave

P, BOUNDS = uniform(20, 2), unit_bounds(2)


def moments(model, X=P):
    posterior = model.posterior(X)
    return torch.cat([posterior.mean, posterior.variance.sqrt()], dim=-1)


def test_gpytorch_sees_the_estimated_trend_and_variance():
    X, Y = torch.tensor(example.X), torch.tensor(example.Y)
    model = vt.Kriging(X, Y, bounds=BOUNDS, kernel="paper", lengthscale=example.LENGTHSCALE, nugget=0).fit()
    assert_close(model(P).mean, model.posterior(P).mean[:, 0])
    prior = model.train()(X)
    assert prior.mean.tolist() == pytest.approx([example.BETA] * 5)
    assert prior.variance.tolist() == pytest.approx([example.SIGMA2] * 5)


@pytest.mark.parametrize(
    "kernel", ["auto", "paper", "matern32", "matern52", "rbf", ScaleKernel(MaternKernel())]
)
def test_every_kernel_interpolates_and_learns(kernel):
    model = fitted(30, kernel=kernel)
    assert model.nugget == 1e-13
    assert_close(model.posterior(model.train_inputs[0]).mean[:, 0], model.train_targets, atol=1e-4, rtol=0)
    assert model_error(model) < 0.02


def test_fit_reaches_the_likelihoods_maximum():
    X = design(20, 2).numpy()
    y = vt.problems.franke(X)

    def loss(lengthscale):
        r = np.sqrt(3) * np.abs(X[:, None] - X) / lengthscale
        inverse = np.linalg.inv(np.prod((1 + r) * np.exp(-r), axis=-1))
        residual = y - inverse.sum(0) @ y / inverse.sum()
        return 10 * np.log(residual @ inverse @ residual / 20) - np.linalg.slogdet(inverse)[1] / 2

    model = vt.Kriging(torch.tensor(X), torch.tensor(y)[:, None], bounds=BOUNDS, kernel="paper").fit()
    best = differential_evolution(loss, [(0.01, 2)] * 2, rng=0).fun
    assert loss(model.covar_module.lengthscale.detach().numpy()) < best + 0.01


def test_given_values_are_held():
    model = fitted(lengthscale=[0.4, 0.7], nugget=1e-5)
    assert model.covar_module.lengthscale[0].tolist() == pytest.approx([0.4, 0.7])
    assert model.nugget == 1e-5


def test_a_users_kernel_is_copied_and_its_prior_counts():
    kernel = RBFKernel(lengthscale_prior=LogNormalPrior(np.log(0.1), 0.001))
    assert fitted(kernel=kernel).covar_module.lengthscale.item() == pytest.approx(0.1, rel=0.01)
    assert kernel.raw_lengthscale.item() == 0


def test_noise_is_found_and_smoothed():
    X = design(100, 2)
    model = vt.Kriging(X, wave(X) + 0.05 * torch.randn(100, 1), bounds=BOUNDS).fit()
    assert model.likelihood.noise.sqrt().item() == pytest.approx(0.05, rel=0.3)
    assert model_error(model) * 2.8 < 0.05, "The outputs span 2.8, and the error is below the noise."


def test_four_digits_cost_no_more_than_their_rounding():
    X = design(100, 2)
    model = vt.Kriging(X, wave(X).round(decimals=3), bounds=BOUNDS).fit()
    assert model.likelihood.noise.sqrt().item() == pytest.approx(1e-3 / 12**0.5, rel=0.3)
    assert model_error(model) < 2e-4


@pytest.mark.parametrize("shift", [0, 1e-12])
def test_a_repeated_run_counts_once(shift):
    X = design(12, 2)
    twice = torch.cat([X, X[:2] + shift])
    model, once = vt.Kriging(twice, wave(twice), bounds=BOUNDS).fit(), fitted()
    assert_close(moments(model), moments(once))
    assert_close(model.loo().error, once.loo().error[[*range(12), 0, 1]])
    assert_close(moments(once.condition_on_observations(twice[12:], wave(twice[12:]))), moments(once))


@pytest.mark.parametrize("kernel", ["auto", "paper"])
def test_conflicting_runs_are_noise(kernel):
    model = fitted(20, kernel=kernel)
    x = model.train_inputs[0][3:4]
    with pytest.warns(vt.VigfWarning, match="Runs 3 and 20 have the same inputs"):
        model = model.condition_on_observations(x, wave(x) + 0.1)
    assert 0 < (model.posterior(x).mean - wave(x)).item() < 0.1
    assert model_error(model) < 0.05


@pytest.mark.parametrize("value", [0.0, 0.1, -3e12])
@pytest.mark.parametrize("n", [1, 6])
def test_constant_outputs(value, n):
    model = vt.Kriging(design(n, 2), torch.full((n, 1), value, dtype=torch.float64), bounds=BOUNDS).fit()
    assert (model.posterior(P).mean == value).all()
    assert vt.VIGF(model)(P[:, None]).isfinite().all()


def test_constant_input_and_fewer_runs_than_inputs():
    X = design(4, 8).index_fill(1, torch.tensor([2]), 0.5)
    model = vt.Kriging(X, wave(X)).fit()
    assert_close(model.posterior(X).mean, wave(X), atol=1e-6, rtol=0)
    assert moments(model, uniform(5, 8)).isfinite().all()


def test_float32_is_computed_in_float64():
    X = design(30, 2).float()
    single = vt.Kriging(X, wave(X)).fit().float()
    double = vt.Kriging(X.double(), wave(X).double()).fit()
    assert_close(moments(single, P.float()), moments(double, P.float().double()).float())
    assert vt.propose(vt.VIGF(single), BOUNDS.float(), seed=0).dtype == torch.float32


def test_a_thousand_runs_are_still_exact():
    X = uniform(1000, 3)
    model = vt.Kriging(X, wave(X), kernel="matern32", lengthscale=0.5).fit()
    assert_close(model.posterior(X).mean, wave(X), atol=1e-9, rtol=0)


def test_conditioning_equals_starting_again():
    options = {"bounds": BOUNDS, "kernel": "matern52", "lengthscale": 0.4}
    X = design(15, 2)
    first = vt.Kriging(X[:12], wave(X[:12]), **options).fit()
    before = moments(first)
    grown = first.condition_on_observations(X[12:], wave(X[12:]))
    assert_close(moments(grown), moments(vt.Kriging(X, wave(X), **options).fit()))
    assert_close(moments(first), before)


def test_no_cache_goes_stale():
    model, X = fitted(kernel="matern52"), design(9, 2, seed=5)
    criterion = vt.VIGF(model)
    before = criterion(P[:, None])
    for clone in (copy.deepcopy(criterion), pickle.loads(pickle.dumps(criterion)), criterion.to("cpu")):
        assert_close(clone(P[:, None]), before)
    model.covar_module.lengthscale = 0.25
    model.set_train_data(X, wave(X)[:, 0], strict=False)
    criterion(P[:, None])
    model.train_targets.mul_(2)
    fresh = vt.Kriging(X, 2 * wave(X), bounds=BOUNDS, kernel="matern52", lengthscale=0.25)
    assert_close(criterion(P[:, None]), vt.VIGF(fresh)(P[:, None]))


def test_extrapolation_warns():
    with pytest.warns(vt.VigfWarning, match="outside"):
        assert fitted().posterior(P + 1).mean.isfinite().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"train_Y": torch.zeros(20)}, r"expected shape 20 x 1, got \(20,\)"),
        (
            {"train_Y": torch.full((20, 1), torch.nan)},
            r"train_Y: expected finite numbers, got nan at \[0, 0\]",
        ),
        ({"train_X": P.numpy()}, "expected a torch tensor, got ndarray"),
        ({"bounds": unit_bounds(3)}, "expected shape 2 x 2"),
        ({"bounds": BOUNDS.flip(0)}, "lows below their highs"),
        ({"bounds": BOUNDS * 0}, "lows below their highs"),
        ({"kernel": "matern"}, "Did you mean 'matern"),
        ({"lengthscale": [1, 2, 3]}, "one positive number, or 2"),
        ({"nugget": -1}, "0 or more"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(vt.InputError, match=message):
        vt.Kriging(**{"train_X": P, "train_Y": wave(P), **change})
