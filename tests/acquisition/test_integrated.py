import numpy as np
import pytest
import torch
from botorch.acquisition.active_learning import qNegIntegratedPosteriorVariance
from botorch.models import SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.optim import optimize_acqf
from torch.testing import assert_close

import vigf_torch as vt
from tests.helpers import (
    campaign_error,
    design,
    emulate,
    fitted,
    least_gap,
    points,
    ripple,
    uniform,
    unit_bounds,
    wave,
)
from vigf_torch.acquisition.levels import with_level

X, AT, REFERENCE = design(12, 2), uniform(3, 2), uniform(40, 2, seed=2)


def weighted_variance(model, new):
    """Σ w s² over the reference points, once `new` has been run."""
    error, variance = model.loo()
    closeness = torch.cdist(REFERENCE, *model.train_inputs) ** -4
    weights = closeness @ (error**2 / variance) / closeness.sum(dim=-1)
    weights = weights + 0.3 * weights.mean()
    c, r = model.posterior(torch.cat([REFERENCE, new])).distribution.covariance_matrix, len(REFERENCE)
    return (c[:r, :r] - c[:r, r:] @ c[r:, r:].inverse() @ c[r:, :r]).diag() @ weights / weights.sum()


@pytest.mark.parametrize(("pending", "q"), [(0, 1), (0, 3), (1, 2), (2, 1)])
def test_it_is_the_fall_in_weighted_variance(pending, q):
    model, known, new = fitted(kernel="matern52"), AT[:pending], AT[pending : pending + q]
    fall = weighted_variance(model, known) - weighted_variance(model, torch.cat([known, new]))
    criterion = vt.Integrated(model, X_pending=known, reference=REFERENCE, log=False)
    assert_close(criterion(new)[0], fall, rtol=1e-4, atol=0)
    assert torch.autograd.gradcheck(criterion, new.clone().requires_grad_(), rtol=1e-3)


@pytest.mark.parametrize("kind", [SingleTaskGP, EnsembleMapSaasSingleTaskGP])
def test_on_their_models_it_is_their_integrated_variance(kind):
    model = kind(X, wave(X), torch.full((12, 1), 1e-6 * wave(X).var()).double()).eval()
    before = model.posterior(REFERENCE).variance.mean()
    if kind is SingleTaskGP:
        after = -qNegIntegratedPosteriorVariance(model, REFERENCE)(AT[:, None])
        assert_close(
            vt.Integrated(model, reference=REFERENCE, log=False)(AT[:, None]),
            before - after,
            rtol=1e-2,
            atol=0,
        )
    criterion = vt.Integrated(model, X_pending=AT[:1], reference=REFERENCE, log=False)
    assert 0 < criterion(AT[1:]) < before
    assert criterion(AT[:1]) < 1e-3 * criterion(AT[1:])


def test_both_searches():
    criterion, bounds = vt.Integrated(fitted()), unit_bounds(2)
    bar = criterion(uniform(200, 2).view(100, 2, 2)).quantile(0.9)
    assert criterion(vt.propose(criterion, bounds, q=2, seed=0)) > bar
    assert criterion(optimize_acqf(criterion, bounds, 2, 3, 32, options={"maxiter": 10})[0]) > bar


def test_levels_add_up_by_worth():
    lower = fitted(kernel="paper")
    model = vt.HierarchicalKriging(X[:6] * 0.9, wave(X[:6] * 0.9).exp(), lower=lower, kernel="paper").fit()
    options = {"reference": REFERENCE, "log": False}
    gain = (
        vt.MSE_HK(model, costs=[1, 5], log=False)(with_level(AT[:1], 0)) / lower.posterior(AT[:1]).variance[0]
    )
    expected = gain * vt.Integrated(lower, **options)(AT[:2]) + vt.Integrated(model, **options)(AT[2:])
    batch = torch.cat([with_level(AT[:2], 0), with_level(AT[2:], 1)])
    assert_close(vt.Integrated_HK(model, costs=[1, 5], **options)(batch), expected)


@pytest.mark.parametrize("function", [lambda x: 3.0, lambda x: 2 * x[0] - x[1]])
def test_with_nothing_left_to_learn_it_spreads_out(function):
    assert least_gap(points(emulate(function, budget=25, criterion="integrated").runs)) > 0.03


@pytest.mark.slow
def test_a_campaign_with_everything():
    def fine(x):
        return {"a": ripple(x), "b": np.nan if x[0] > 0.95 else 1e6 * x[0] * x[1]}

    simulators = [lambda x: {name: value + x[1] for name, value in fine(x).items()}, fine]
    options = {"costs": [1, 4], "batch_size": 3, "feasible": lambda x: x.sum() > 0.1}
    campaign = emulate(simulators, budget=70, criterion="integrated", **options)
    assert all(run.x.sum() > 0.1 for run in campaign.runs)
    assert campaign.predict([0.5, 0.5]).mean[0] == pytest.approx(
        [ripple(np.array([0.5, 0.5])), 2.5e5], rel=1e-2
    )
    assert campaign_error(emulate(ripple, budget=30, criterion="integrated"), ripple) < 1e-3
