"""Our criteria on GPyTorch models that are not BoTorch's, against formulas worked from their posterior."""

import copy
import pickle

import gpytorch
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import IndexKernel, MaternKernel, MultitaskKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood
from torch.testing import assert_close

import vigf_torch as vt
from tests.helpers import design, uniform, unit_bounds, wave

X, BOUNDS = design(10, 2), unit_bounds(2)
Y = 3 + 2 * wave(X)[:, 0]
POINTS = uniform(40, 2)
NOISE = 1e-3


class Plain(gpytorch.models.ExactGP):
    def __init__(self, inputs=X, targets=Y, kernel=None, likelihood=None):
        super().__init__(inputs, targets, likelihood or GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = kernel or ScaleKernel(MaternKernel())

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Warped(Plain):
    """Its `forward` takes only a matrix, and it has an attribute whose name BoTorch uses too."""

    outcome_transform = "none"

    def forward(self, x):
        return super().forward(torch.stack([x[:, 0].square(), x[:, 1]], dim=1))


class TwoTasks(Plain):
    def __init__(self):
        kernel = MultitaskKernel(MaternKernel(), num_tasks=2)
        super().__init__(X, torch.stack([Y, -Y], dim=1), kernel, MultitaskGaussianLikelihood(2))

    def forward(self, x):
        return MultitaskMultivariateNormal(torch.zeros_like(x), self.covar_module(x))


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(len(X))
        super().__init__(gpytorch.variational.VariationalStrategy(self, X, distribution))


def plain(kind=Plain, inputs=X, dtype=torch.float64):
    """In training mode, as GPyTorch builds it."""
    model = kind(inputs).to(dtype)
    model.likelihood.noise = NOISE
    model.covar_module.base_kernel.lengthscale = 0.4
    return model


def posterior(model, points):
    twin = copy.deepcopy(model).eval()
    distribution = twin(points)
    return distribution.mean, distribution.covariance_matrix


def vigf_by_hand(model, points=POINTS):
    runs = model.train_inputs[0]
    mean, covariance = posterior(model, points)
    variance = covariance.diag()
    width = runs.amax(dim=0) - runs.amin(dim=0)
    nearest = torch.cdist(points / width, runs / width).argmin(dim=1)
    bias = mean - model.train_targets[nearest]
    return 4 * variance * bias**2 + 2 * variance**2


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 2e-2)])
def test_the_value_is_the_formula_and_the_model_is_untouched(dtype, tolerance, training):
    # In float32 a variance beside a run is a small difference of large numbers, and keeps few digits.
    model, points = plain(dtype=dtype).train(training), POINTS.to(dtype)
    before = copy.deepcopy((model.state_dict(), model.train_inputs, model.train_targets))

    value = vt.VIGF(model, log=False)(points[:, None])
    assert_close(value, vigf_by_hand(model, points), rtol=tolerance, atol=0)
    for criterion in (vt.PVIGF, vt.Integrated):
        batch = vt.propose(criterion(model), BOUNDS.to(dtype), q=2, seed=0, raw_samples=16, steps=2)
        assert (batch.shape, batch.dtype) == ((2, 2), dtype)

    assert_close((model.state_dict(), model.train_inputs, model.train_targets), before, rtol=0, atol=0)
    assert {module.training for module in model.modules()} == {training}
    assert all(parameter.grad is None for parameter in model.parameters())


def test_a_forward_that_knows_no_batches():
    model, points = plain(Warped).eval(), uniform(600, 2)  # More than the model is given at once.
    assert_close(vt.VIGF(model, log=False)(points[:, None]), vigf_by_hand(model, points))


def test_one_input_given_as_a_vector():
    model, points = plain(inputs=X[:, 0]), POINTS[:, :1]
    assert_close(vt.VIGF(model, log=False)(points[:, None]), vigf_by_hand(model, points))


def test_a_posterior_transform_scales_the_output():
    model, transform = plain(), ScalarizedPosteriorTransform(torch.tensor([-2.0], dtype=torch.float64), 5.0)
    criterion = vt.VIGF(model, posterior_transform=transform, log=False)
    assert_close(criterion(POINTS[:, None]), 2**4 * vigf_by_hand(model))


def test_batches_are_repelled_by_the_posterior_correlation():
    model, pairs, pending = plain().eval(), POINTS[:6].reshape(3, 2, 2), POINTS[6:7]
    values = vt.PVIGF(model, X_pending=pending, log=False)(pairs)
    for pair, value in zip(pairs, values, strict=True):
        _, covariance = posterior(model, torch.cat([pair, pending]))
        std = covariance.diag().sqrt()
        repulsion = 1 - covariance / std.outer(std)
        expected = vigf_by_hand(model, pair).prod() * repulsion[0, 1] * repulsion[0, 2] * repulsion[1, 2]
        assert_close(value, expected, rtol=1e-7, atol=0)


def test_integrated_is_the_mean_fall_in_variance():
    model, points, reference = plain(), POINTS[:5], POINTS[5:]
    _, covariance = posterior(model, POINTS)
    falls = covariance[:5, 5:].square() / covariance.diag()[:5, None]
    value = vt.Integrated(model, reference=reference, log=False)(points[:, None])
    # The criterion gives the new run a noise of a millionth of the outputs' variance.
    assert_close(value, falls.mean(dim=1), rtol=1e-3, atol=0)


def test_optimize_acqf_climbs_it():
    model = plain().eval()
    torch.manual_seed(0)
    point, value = optimize_acqf(vt.VIGF(model), BOUNDS, q=1, num_restarts=4, raw_samples=64)
    assert_close(value.exp(), vigf_by_hand(model, point)[0])
    assert value.exp() > vigf_by_hand(model).max()


@pytest.mark.parametrize("training", [False, True])
def test_later_runs_are_followed(training):
    model = plain().train(training)
    criterion = vt.VIGF(model, log=False)
    before = criterion(POINTS[:, None])
    more = design(14, 2, seed=3)
    model.set_train_data(more, wave(more)[:, 0], strict=False)
    after = criterion(POINTS[:, None])
    assert_close(after, vigf_by_hand(model))
    assert not torch.allclose(after, before)


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("kind", [vt.PVIGF, vt.Integrated])
def test_a_criterion_survives_pickling(kind, training):
    criterion = kind(plain().train(training), X_pending=POINTS[:1])
    value = criterion(POINTS[1:4, None])
    restored = pickle.loads(pickle.dumps(criterion))
    assert_close(restored(POINTS[1:4, None]), value)
    assert restored.model.training == training


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: Plain(None, None), "no training data"),
        (lambda: Plain(X[:0], Y[:0]), "no training data"),
        (lambda: Plain(X.expand(3, -1, -1), Y.expand(3, -1)), r"batch of \(3,\)"),
        (lambda: Plain(kernel=MaternKernel(batch_shape=torch.Size([3]))).double(), r"batch of \(3,\)"),
        (lambda: Plain(X, Y.expand(3, -1)), r"targets have shape \(3, 10\)"),
        (lambda: Plain(kernel=MaternKernel() * IndexKernel(2, active_dims=[1])), "several tasks"),
        (lambda: Plain((X, X.round())), "several tensors"),
        (lambda: Plain(X.round().long()), "float32 or float64"),
        (TwoTasks, "several tasks"),
        (Variational, "approximate GP"),
        (lambda: gpytorch.models.IndependentModelList(Plain(), Plain()), "not a single ExactGP"),
    ],
)
def test_an_unsupported_model_is_told_why(build, reason):
    with pytest.raises(vt.InputError, match=reason):
        vt.VIGF(build())
