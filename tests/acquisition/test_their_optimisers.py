import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from torch.testing import assert_close

import vigf_torch as vt
from tests.helpers import design, fitted, least_gap, slow, uniform, unit_bounds, wave

pytestmark = pytest.mark.filterwarnings("ignore:Optimization failed")

BOUNDS, PENDING = unit_bounds(2), uniform(2, 2)
EFFORT = {
    "num_restarts": 3,
    "raw_samples": 64,
    "options": {"maxiter": 15},
    "retry_on_optimization_warning": False,
}


@pytest.fixture(params=["ours", slow("theirs")])
def criterion(request):
    X = design(12, 2)
    return vt.PVIGF(
        fitted() if request.param == "ours" else SingleTaskGP(X, wave(X)).eval(), X_pending=PENDING
    )


@pytest.mark.parametrize(("q", "sequential"), [(1, False), (3, True), (3, False)])
def test_batches_beat_random_ones(criterion, q, sequential):
    X, _ = optimize_acqf(criterion, BOUNDS, q=q, sequential=sequential, **EFFORT)
    assert criterion(X) > criterion(uniform(100 * q, 2).view(100, q, 2)).quantile(0.9)
    assert least_gap(torch.cat([X, PENDING])) > 0.02
    assert_close(criterion.X_pending, PENDING)


@pytest.mark.slow
def test_linear_constraints_and_fixed_features(criterion):
    below = [(torch.tensor([0, 1]), -torch.ones(2, dtype=torch.float64), -0.6)]
    X, _ = optimize_acqf(criterion, BOUNDS, q=2, sequential=True, inequality_constraints=below, **EFFORT)
    assert (X.sum(dim=-1) <= 0.6 + 1e-6).all()
    X, _ = optimize_acqf(criterion, BOUNDS, q=2, fixed_features={1: 0.25}, **EFFORT)
    assert (X[:, 1] == 0.25).all()


def test_mixed_and_discrete(criterion):
    X, _ = optimize_acqf_mixed(criterion, BOUNDS, q=2, fixed_features_list=[{0: 0.2}, {0: 0.7}], **EFFORT)
    assert set(X[:, 0].tolist()) <= {0.2, 0.7}
    choices = torch.cat([uniform(50, 2), design(12, 2)])
    X, _ = optimize_acqf_discrete(criterion, q=3, choices=choices)
    assert_close(X[0], choices[criterion(choices[:, None]).argmax()])
    assert least_gap(torch.cat([X, PENDING, design(12, 2)])) > 0


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_size_of_the_outputs_does_not_matter(scale):
    def proposal(factor):
        torch.manual_seed(1)
        X = design(12, 2)
        model = vt.Kriging(X, factor * wave(X), bounds=BOUNDS).fit()
        return optimize_acqf(vt.VIGF(model), BOUNDS, q=1, num_restarts=8, raw_samples=256)[0]

    assert_close(proposal(scale), proposal(1), atol=2e-3, rtol=0)
