import pytest
import torch
from torch.testing import assert_close

import vigf_torch as vt
from tests.helpers import fitted, least_gap, uniform, unit_bounds

P, BOUNDS = uniform(6, 2), unit_bounds(2)
CRITERIA = [vt.VIGF, vt.EIGF, vt.MSE, vt.PVIGF]


@pytest.fixture(scope="module")
def model():
    return fitted(kernel="matern52")


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("kernel", ["auto", "paper"])
def test_finite_at_runs_and_pending_points(criterion, kernel):
    model = fitted(25, kernel=kernel)
    X = torch.cat([model.train_inputs[0], P]).unsqueeze(1).requires_grad_()
    value = criterion(model, X_pending=P)(X)
    assert value.isfinite().all()
    assert torch.autograd.grad(value.sum(), X)[0].isfinite().all()
    assert (model.posterior(X).variance > 0).all()


def test_gradient_matches_finite_differences(model):
    assert torch.autograd.gradcheck(
        vt.PVIGF(model, X_pending=P[4:]), P[:4].view(2, 2, 2).requires_grad_(), atol=1e-3
    )


def test_a_joint_batch_scores_the_sum_of_its_greedy_steps(model):
    steps = [vt.VIGF(model, X_pending=P[:i])(P[i : i + 1]) for i in range(2, 6)]
    assert_close(vt.PVIGF(model, X_pending=P[:2])(P[2:]), sum(steps))


@pytest.mark.parametrize("criterion", CRITERIA[:3])
def test_only_pvigf_takes_a_batch(model, criterion):
    with pytest.raises(vt.InputError, match="sequential=True"):
        criterion(model)(P[None])


def test_the_search_beats_many_random_points(model):
    criterion = vt.VIGF(model)
    assert criterion(vt.propose(criterion, BOUNDS, seed=0)) >= criterion(uniform(5000, 2)[:, None]).max()


def test_a_batch_is_spread_out_and_repeatable_and_leaves_no_trace(model):
    criterion, state = vt.PVIGF(model, X_pending=P[:1]), torch.get_rng_state()
    batch = vt.propose(criterion, BOUNDS, q=5, seed=0)
    assert least_gap(torch.cat([batch, P[:1]])) > 0.05
    assert torch.equal(batch, vt.propose(criterion, BOUNDS, q=5, seed=0))
    assert torch.equal(criterion.X_pending, P[:1])
    assert torch.equal(state, torch.get_rng_state())


def test_the_search_keeps_to_its_bounds(model):
    batch = vt.propose(vt.PVIGF(model), torch.tensor([[0.25, 0.5], [0.5, 0.5]]), q=3, seed=0)
    assert ((batch[:, 0] >= 0.25) & (batch[:, 0] <= 0.5) & (batch[:, 1] == 0.5)).all()
    assert least_gap(batch) > 0.01
