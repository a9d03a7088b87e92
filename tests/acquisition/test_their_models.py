"""Our criteria on BoTorch's models, against the formula worked from the posterior and the raw runs."""

import copy

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import (
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskMultiFidelityGP,
    SingleTaskVariationalGP,
)
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import ChainedOutcomeTransform, Log, Normalize, Standardize
from botorch.models.transforms.input import InputPerturbation
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

import vigf_torch as vt
from tests.helpers import design, uniform, wave

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")

BOUNDS = torch.tensor([[0.0, 100.0], [1.0, 400.0]], dtype=torch.float64)
UNIT = design(10, 2)
X, Y = BOUNDS[0] + UNIT * BOUNDS.diff(dim=0), 30 + 7 * wave(UNIT)
AT = (BOUNDS[0] + uniform(40, 2) * BOUNDS.diff(dim=0))[:, None]


def normalize():
    return Normalize(2, bounds=BOUNDS)


def by_hand(mean, variance, runs=X, outputs=Y, box=BOUNDS):
    """VIGF at AT, for a mean and variance of shape `40 x members`."""
    width = box[1] - box[0]
    bias = mean - outputs[((AT - runs) / width).norm(dim=-1).argmin(dim=-1)]
    return (4 * variance * bias**2 + 2 * variance**2).mean(dim=-1)


def moments(posterior):
    return posterior.mean.reshape(40, -1), posterior.variance.reshape(40, -1)


def saas():
    pytest.importorskip("numpyro", reason="BoTorch needs JAX and NumPyro to build this model")
    model = SaasFullyBayesianSingleTaskGP(X, Y, input_transform=normalize(), outcome_transform=Standardize(1))
    shapes = {"lengthscale": (3, 1, 2), "outputscale": (3,), "mean": (3,), "noise": (3, 1)}
    model.load_mcmc_samples({name: 0.1 + torch.rand(shape).double() for name, shape in shapes.items()})
    return model


MODELS = {
    "normalised": lambda: SingleTaskGP(X, Y, input_transform=normalize()),
    "not standardised": lambda: SingleTaskGP(X, Y, input_transform=normalize(), outcome_transform=None),
    "fixed noise": lambda: SingleTaskGP(X, Y, torch.full_like(Y, 1e-3), input_transform=normalize()),
    "ensemble": lambda: EnsembleMapSaasSingleTaskGP(X, Y, input_transform=normalize()),
}


@pytest.mark.parametrize("name", [*MODELS, "fully Bayesian"])
def test_the_value_is_the_formula_and_the_model_is_untouched(name):
    if name in MODELS:
        model = MODELS[name]()
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    else:
        model = saas().eval()
    before = copy.deepcopy((model.state_dict(), model.train_inputs, model.train_targets))
    assert_close(vt.VIGF(model, log=False)(AT), by_hand(*moments(model.posterior(AT))))
    assert vt.propose(vt.PVIGF(model), BOUNDS, q=2, seed=0, steps=2).shape == (2, 2)
    assert_close((model.state_dict(), model.train_inputs, model.train_targets), before, rtol=0, atol=0)
    assert not model.training


def test_a_model_in_training_mode_stays_so():
    model = MODELS["normalised"]()
    value = vt.VIGF(model, log=False)(AT)
    assert model.training
    assert_close(value, by_hand(*moments(model.posterior(AT))))


def test_distances_follow_bounds_or_else_the_runs():
    model, box = SingleTaskGP(X, Y).eval(), torch.tensor([[0.0, 0.0], [1.0, 9000.0]], dtype=torch.float64)
    at = moments(model.posterior(AT))
    assert_close(vt.VIGF(model, log=False)(AT), by_hand(*at, box=torch.stack(X.aminmax(dim=0))))
    assert_close(vt.VIGF(model, bounds=box, log=False)(AT), by_hand(*at, box=box))


@pytest.mark.parametrize("chained", [False, True])
def test_under_log_it_works_on_the_log_scale(chained):
    transform = ChainedOutcomeTransform(log=Log(), standardize=Standardize(1)) if chained else Log()
    model = SingleTaskGP(X, Y, input_transform=normalize(), outcome_transform=transform).eval()
    twin = SingleTaskGP(
        X, Y.log(), input_transform=normalize(), outcome_transform=Standardize(1) if chained else None
    )
    assert_close(vt.VIGF(model, log=False)(AT), by_hand(*moments(twin.posterior(AT)), outputs=Y.log()))


def test_float32():
    model = SingleTaskGP(X.float(), Y.float(), input_transform=normalize().float()).eval()
    expected = by_hand(*moments(model.posterior(AT.float()))).float()
    assert_close(vt.VIGF(model, log=False)(AT.float()), expected, rtol=1e-3, atol=0)
    assert vt.propose(vt.PVIGF(model), BOUNDS.float(), q=2, seed=0).dtype == torch.float32


@pytest.mark.parametrize("weights", [[0.0, -2.0], [1.0, 3.0]])
@pytest.mark.parametrize("kind", ["batched", "list", "list of ours"])
def test_outputs_through_a_posterior_transform(kind, weights):
    both, weights = torch.cat([Y, UNIT[:, :1].cos()], dim=-1), torch.tensor(weights, dtype=torch.float64)
    model = {
        "batched": lambda: SingleTaskGP(X, both, input_transform=normalize()),
        "list": lambda: ModelListGP(
            *(SingleTaskGP(X, y, input_transform=normalize()) for y in both.split(1, 1))
        ),
        "list of ours": lambda: ModelListGP(*(vt.Kriging(X, y, bounds=BOUNDS) for y in both.split(1, 1))),
    }[kind]().eval()
    mean, variance = moments(model.posterior(AT))
    column = weights[:, None]
    criterion = vt.VIGF(model, posterior_transform=ScalarizedPosteriorTransform(weights, 5.0), log=False)
    assert_close(criterion(AT), by_hand(mean @ column, variance @ column**2, outputs=both @ column))


def test_each_member_of_a_list_has_its_own_runs():
    first, second = (
        SingleTaskGP(X[rows], Y[rows], input_transform=normalize()) for rows in (slice(4), slice(3, 10))
    )
    model, weights = ModelListGP(first, second).eval(), torch.tensor([0.0, 1.0], dtype=torch.float64)
    criterion = vt.VIGF(model, posterior_transform=ScalarizedPosteriorTransform(weights), log=False)
    assert_close(criterion(AT), by_hand(*moments(second.posterior(AT)), X[3:], Y[3:]))
    with pytest.raises(vt.InputError, match="different runs"):
        vt.VIGF(model, posterior_transform=ScalarizedPosteriorTransform(weights + 1))


def test_repulsion_uses_the_posterior_correlation():
    model = MODELS["normalised"]().eval()
    covariance = model.posterior(AT[:3, 0]).distribution.covariance_matrix
    repulsion = 1 - covariance / covariance.diag().outer(covariance.diag()).sqrt()
    single = vt.VIGF(model, log=False)(AT[:2])
    joint = vt.PVIGF(model, X_pending=AT[2], log=False)(AT[None, :2, 0])
    assert_close(joint[0], single.prod() * repulsion[0, 1] * repulsion[0, 2] * repulsion[1, 2])


@pytest.mark.parametrize("criterion", [vt.VIGF, vt.Integrated, vt.VIGF_HK])
@pytest.mark.parametrize("weights", [None, [0.0, 1.0], [1.0, 1.0]])
def test_a_multi_fidelity_model_is_sent_to_the_levels(criterion, weights):
    model, transform = SingleTaskMultiFidelityGP(UNIT, Y, data_fidelities=[1]), None
    if weights is not None:
        model = ModelListGP(SingleTaskGP(UNIT, Y), model)
        transform = ScalarizedPosteriorTransform(torch.tensor(weights, dtype=torch.float64))
    with pytest.raises(vt.InputError, match=r"MultiFidelityGP: its fidelity.*HierarchicalKriging.*VIGF_HK"):
        criterion(model, posterior_transform=transform)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: SingleTaskGP(X, Y.repeat(1, 2)), "2 outputs"),
        (lambda: SingleTaskGP(X.expand(3, -1, -1), Y.expand(3, -1, -1)), "batch of"),
        (lambda: SingleTaskVariationalGP(X, Y), "not an exact"),
        (lambda: GenericDeterministicModel(wave), "not an exact"),
        (lambda: MultiTaskGP(UNIT.round(), Y, task_feature=1, output_tasks=[0]), "several tasks"),
        (lambda: SingleTaskGP(X, Y, input_transform=InputPerturbation(UNIT)), "one value for each point"),
        (lambda: "model", "expected a BoTorch model"),
    ],
)
def test_an_unsupported_model_is_told_why(build, reason):
    with pytest.raises(vt.InputError, match=reason):
        vt.VIGF(build())
