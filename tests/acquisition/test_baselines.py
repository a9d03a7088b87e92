"""ES-LOO and MICE against their definitions, written out with dense matrices."""

import itertools

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from scipy.stats import norm
from torch.testing import assert_close

import vigf_torch as vt
from benchmarks.correctness import worked_example
from tests.helpers import (
    campaign_error,
    design,
    emulate,
    fitted,
    least_gap,
    points,
    ripple,
    slow,
    uniform,
    unit_bounds,
    wave,
)

AT = uniform(5, 2)


def test_es_loo():
    model = fitted(kernel="paper")
    criterion, (X,), (e, v) = vt.ESLOO(model, X_pending=AT[:1], log=False), model.train_inputs, model.loo()
    second = criterion.view().scores
    assert_close(second.train_targets.exp(), (v + e**2) / (2 * v**2 + 4 * v * e**2).sqrt())
    assert second.covar_module.lengthscale.min() >= 0.164
    faces = [
        X[X[:, j].sub(side).abs().argmin()].index_fill(0, torch.tensor(j), side)
        for j in (0, 1)
        for side in (0, 1)
    ]
    others = torch.cat([X, AT[:1], torch.stack(faces), torch.tensor([*itertools.product((0, 1), repeat=2)])])
    posterior = second.posterior(AT[1:])
    s = posterior.variance[:, 0].sqrt()
    z = (posterior.mean[:, 0] - second.train_targets.max()) / s
    improvement = s * (z * torch.tensor(norm.cdf(z)) + torch.tensor(norm.pdf(z)))
    repulsion = (1 - second.covar_module(AT[1:], others).to_dense()).prod(dim=-1)
    assert_close(criterion(AT[1:, None]), improvement * repulsion, atol=0, rtol=1e-6)


def test_mice():
    model = fitted(kernel="paper")
    criterion = vt.MICE(model, log=False)
    candidates = criterion.candidates
    for x, others in [(candidates[:1], candidates[1:]), (AT[:1], candidates)]:
        K = model.covar_module(torch.cat([x, others])).to_dense() + torch.eye(len(others) + 1)
        assert_close(criterion(x)[0], model.posterior(x).variance[0, 0] * K.inverse()[0, 0])
    best = candidates[criterion(candidates[:, None]).argmax()]
    assert_close(vt.propose(criterion, unit_bounds(2))[0], best)


@pytest.mark.parametrize("criterion", [slow("esloo"), "mice"])
def test_campaigns(criterion):
    campaign = emulate(ripple, budget=24, criterion=criterion, kernel="paper", batch_size=2)
    assert campaign_error(campaign, ripple) < 0.03
    assert least_gap(points(campaign.runs)) > 0.01
    assert len(emulate(lambda x: 1.0, budget=9, criterion=criterion).runs) == 9
    with pytest.raises(vt.InputError, match="with levels"):
        vt.Campaign([(0, 1)], criterion=criterion, levels=2)


@pytest.mark.parametrize("criterion", [vt.ESLOO, vt.MICE])
def test_they_need_our_model(criterion):
    with pytest.raises(vt.InputError, match="needs a Kriging"):
        criterion(SingleTaskGP(design(5, 2), wave(design(5, 2))))


def test_discrepancy():
    assert vt.discrepancy(worked_example.X) == pytest.approx(worked_example.DISCREPANCY, rel=1e-8)
    assert vt.discrepancy([[15.0]], bounds=[[10], [20]]) == pytest.approx(np.sqrt(1 / 12))
    with pytest.raises(vt.InputError, match="inside the bounds"):
        vt.discrepancy([[2.0]])
