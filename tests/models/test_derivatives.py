"""The kriging equations with derivatives among their rows, against autograd and GPyTorch."""

import pickle
from dataclasses import replace

import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from gpytorch.kernels.matern52_kernel_grad import Matern52KernelGrad
from torch.autograd.functional import jacobian
from torch.testing import assert_close

import vigf_torch as vt
from tests.helpers import design, model_error, uniform, unit_bounds, wave
from vigf_torch.models.derivatives import Gradients
from vigf_torch.models.family import FAMILY, NUMBERS
from vigf_torch.models.fit import Fit
from vigf_torch.models.gp import GP, Points
from vigf_torch.models.kernels import AnovaKernel, FrontKernel, ProductKernel, RadialKernel
from vigf_torch.models.kernels.joint import Joint
from vigf_torch.models.kernels.slopes import Rows
from vigf_torch.models.likelihood import Batch
from vigf_torch.models.noise import UNKNOWN
from vigf_torch.models.sample import Sample
from vigf_torch.models.spec import Member, Spec, Template
from vigf_torch.models.training import TrainingSet
from vigf_torch.models.trends import ZERO
from vigf_torch.space import Cube

KERNELS = {
    **{
        f"product {name}": lambda name=name: ProductKernel(name, 3)
        for name in ("matern32", "matern52", "rbf")
    },
    "anova": lambda: AnovaKernel("matern32", 3),
    "warped anova": lambda: AnovaKernel("matern52", 3, warped=True),
    "smooth": lambda: AnovaKernel("rbf", 3, warped=True),
    "radial": lambda: RadialKernel(3),
    "front": lambda: FrontKernel(3),
}


def slopes(X, function=wave):
    X = X.clone().requires_grad_()
    return torch.autograd.grad(function(X).sum(), X)[0]


def training_of(X, gradients=None, **options):
    gradients = slopes(X) if gradients is None else gradients
    cube = Cube(unit_bounds(X.shape[1]))
    return TrainingSet(X, wave(X)[:, 0], cube, given_gradients=gradients.numpy(), **options)


def member_of(kernel, nugget=1e-6, **blocks):
    kernel = kernel.with_derivatives()
    return Member(0, Template.of(kernel), kernel.theta(**blocks), nugget)


def with_gradients(n=8, function=wave, **options):
    X = design(n, 2)
    return vt.Kriging(X, function(X), bounds=unit_bounds(2), train_gradients=slopes(X, function), **options)


@pytest.mark.parametrize("categories", [{}, {1: 3}])
@pytest.mark.parametrize("name", KERNELS)
def test_the_blocks_are_the_kernels_own_derivatives(name, categories):
    kernel = KERNELS[name]().with_categories(categories).with_derivatives()
    theta = torch.from_numpy(np.random.default_rng(0).normal(0, 0.5, len(kernel.limits())))
    X, features, correlate = design(4, 3), *kernel.at(theta)
    X[:, 1] = (2 * X[:, 1]).round() / 2 if categories else X[:, 1]
    rows = Rows(torch.tensor([0, 0, 1, 3, 3, 2]), torch.tensor([0, 2, 2, 0, 2, 0 if categories else 1]))

    def first(a, b):
        whole = jacobian(lambda b: correlate(features(a), features(b)).sum(dim=1), b, create_graph=True)
        return whole[:, rows.runs, rows.inputs]

    # Autograd cannot take the second derivative of a distance at 0, so one side moves by a hair.
    second = jacobian(lambda a: first(a, X).sum(dim=0), X + 1e-6)[:, rows.runs, rows.inputs]
    correlations = correlate(features(X), features(X))
    matrix = Joint(kernel, theta, X, rows).matrix(correlations, torch.zeros(()))
    assert_close(matrix[:4, 4:], first(X, X), rtol=1e-6, atol=1e-6)
    assert_close(matrix[4:, 4:], second, rtol=2e-3, atol=1e-3)
    assert_close(matrix, matrix.T)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda: ProductKernel("rbf", 2), gpytorch.kernels.RBFKernelGrad),
        (lambda: RadialKernel(2), Matern52KernelGrad),
    ],
)
def test_the_posterior_is_that_of_gpytorchs_derivative_kernels(ours, theirs):
    X, at, lengths = design(6, 2), uniform(5, 2), np.array([0.4, 0.7])
    training = training_of(X, basis=ZERO)
    gp = GP(training, member_of(ours(), raw_lengthscale=np.log(lengths)))
    found = gp.project(Points(at, ZERO.columns(at)))

    kernel = theirs(ard_num_dims=2).double()
    kernel.lengthscale = torch.from_numpy(lengths)
    joint = kernel(torch.cat([X, at])).to_dense().detach()  # Each point's value, and then its derivatives.
    targets = (torch.cat([wave(X), slopes(X)], dim=1) / training.scale).flatten()
    noise = torch.cat(
        [torch.full_like(X[:, :1], 1e-6), 1e-3 * training.derivatives.shape.view(6, 2)], 1
    ).flatten()
    among, across = joint[:18, :18] + noise.diag(), joint[18::3, :18]
    variance = targets @ torch.linalg.solve(among, targets) / 18
    assert_close(found.mean, across @ torch.linalg.solve(among, targets), rtol=1e-4, atol=1e-4)
    covariance = variance * (joint[18::3, 18::3] - across @ torch.linalg.solve(among, across.T))
    assert_close(gp.covariance(found, found), covariance, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("name", ["few inputs", "anova", "front"])
def test_the_likelihoods_gradient_and_padding(name):
    """The second sample lacks some derivatives, so the batch pads it."""
    X, choice = design(9, 3), NUMBERS[name]
    template = Spec(FAMILY, has_derivatives=True).template(choice, 3, X.device)
    fits = []
    for gradients in (slopes(X), slopes(X).where(uniform(9, 3) > 0.2, torch.nan)):
        fit = Fit.of(template, Sample(training_of(X, gradients), {}, X.device), 0.5, FAMILY[choice].prior)
        fits.append(
            replace(fit, theta=np.random.default_rng(0).normal(0, 0.3, len(fit.theta)), noise=UNKNOWN)
        )
    batch = Batch(fits)
    x = batch.points()
    loss, gradient = batch(x)
    steps = 1e-5 * torch.eye(x.shape[1], dtype=x.dtype)
    differences = torch.cat([batch(x + step)[0] - batch(x - step)[0] for step in steps], dim=1) / 2e-5
    assert_close(gradient, differences, rtol=1e-4, atol=1e-4)
    assert loss[1].item() == pytest.approx(Batch(fits[1:]).losses()[0])
    np.testing.assert_allclose(batch.diagnostics()[1].loo_error, Batch(fits[1:]).diagnostics()[0].loo_error)


@pytest.mark.parametrize("n", [7, 380])
def test_a_run_leaves_with_its_gradient(n):
    X, member = design(n, 2), member_of(RadialKernel(2), raw_lengthscale=-2, raw_derivative_noise=-3)
    whole = GP(training := training_of(X), member)
    errors = whole.held_out(None).error * training.scale
    for run in (0, 3, n - 1):
        others = training_of(X[torch.arange(n) != run])
        mean = GP(others, member).mean(Points(X[[run]], torch.ones_like(X[:1, :1])))
        assert errors[run].item() == pytest.approx(
            (wave(X[run]) - others.restore(mean)).item(), rel=0.01, abs=1e-6
        )


def test_too_many_derivatives_leave_those_that_vary_most():
    points = uniform(50, 3).numpy()
    table = np.column_stack([np.sin(9 * points[:, 0]), 0.2 * points[:, 1], np.full(50, 5.0)])
    gradients = Gradients(table, points, np.zeros((50, 3, 1)))
    chosen, backwards = gradients.chosen(40), gradients.of_runs(np.arange(50)[::-1]).chosen(40)
    counts = np.bincount(chosen.inputs)
    assert counts.sum() == 40
    assert counts[0] > counts[1] > counts[2] > 0
    assert sorted(chosen.values) == sorted(backwards.values)


@pytest.mark.parametrize("kernel", ["auto", "paper", "rbf"])
def test_kriging_gains_from_them(kernel):
    X = design(8, 2)
    without = vt.Kriging(X, wave(X), bounds=unit_bounds(2), kernel=kernel).fit()
    assert model_error(with_gradients(kernel=kernel).fit()) < 0.4 * model_error(without)


def test_a_linear_mean_has_its_slopes_too():
    def plane(X):
        return 3 * X[..., :1] - 2 * X[..., 1:] + 0.01 * wave(X)

    model = with_gradients(function=plane, kernel="matern52", lengthscale=0.05)
    model.mean_module = gpytorch.means.LinearMean(2)
    model.fit()
    assert model.mean_module.weights.flatten().tolist() == pytest.approx([3, -2], abs=0.03)


def test_a_level_stands_on_the_slopes_of_the_one_below():
    def fine(X):
        return 2 * wave(X) + 0.3 * X[..., 1:]

    X = design(3, 2, seed=1)
    model = vt.HierarchicalKriging(
        X, fine(X), lower=with_gradients(12).fit(), train_gradients=slopes(X, fine)
    )
    assert model_error(model.fit(), fine) < 0.005


def test_it_is_stored_and_extended():
    X, at = design(12, 2), uniform(4, 2)
    wrong = slopes(X) * torch.tensor([1.0, -1.0])
    model = vt.Kriging(X, wave(X), train_gradients=wrong, bounds=unit_bounds(2))
    with pytest.warns(vt.VigfWarning, match=r"columns \[1\] of train_gradients contradict"):
        model.fit()
    twin = vt.Kriging(X, wave(X), train_gradients=wrong, bounds=unit_bounds(2))
    twin.load_state_dict(model.state_dict())
    for each in (twin, pickle.loads(pickle.dumps(model))):
        assert_close(each.posterior(at).mean, model.posterior(at).mean)

    model = with_gradients(5, kernel="matern52").fit()
    more = model.condition_on_observations(at, wave(at), gradients=slopes(at))
    assert_close(slopes(at, lambda X: more.posterior(X).mean), slopes(at), rtol=0, atol=0.05)
    assert model.condition_on_observations(at, wave(at)).train_gradients[5:].isnan().all()


def test_botorch_fantasises_and_our_criteria_propose():
    model, candidates = with_gradients(5, kernel="matern52").fit(), uniform(3, 2)[:, None].requires_grad_()
    values = qNegIntegratedPosteriorVariance(model, uniform(20, 2, seed=2))(candidates)
    assert (values > -model.posterior(uniform(20, 2, seed=2)).variance.mean()).all()
    assert torch.autograd.grad(values.sum(), candidates)[0].isfinite().all()
    for criterion in (vt.VIGF, vt.PVIGF, vt.Integrated):
        batch = vt.propose(criterion(model), unit_bounds(2), q=2, seed=0)
        assert torch.cdist(batch, model.train_inputs[0]).min() > 0.05


def test_refusals():
    model, X = with_gradients(), design(8, 2)
    with pytest.raises(vt.InputError, match="train_gradients: derivatives need one of the named kernels"):
        with_gradients(kernel=gpytorch.kernels.RBFKernel())
    with pytest.raises(vt.InputError, match="covar_module: derivatives need one of the named kernels"):
        model.covar_module = gpytorch.kernels.RBFKernel()
    with pytest.raises(vt.InputError, match=r"shape 8 x 2, got \(2, 8\)"):
        vt.Kriging(X, wave(X), train_gradients=slopes(X).T)
    with pytest.raises(vt.InputError, match="need a model that has train_gradients"):
        vt.Kriging(X, wave(X)).condition_on_observations(X / 2, wave(X / 2), gradients=X)
    model.set_train_data(X[:5], wave(X[:5])[:, 0], strict=False)
    with pytest.raises(vt.InputError, match="train_gradients: the runs have changed"):
        model.fit()
    model.train_gradients = slopes(X[:5])
    assert model_error(model.fit()) < 0.1
