import pytest
import torch
from botorch.optim import optimize_acqf_mixed
from torch.testing import assert_close

import vigf_torch as vt
from tests.helpers import design, least_gap, uniform, unit_bounds, wave
from vigf_torch.acquisition.levels import with_level

BOUNDS, AT = unit_bounds(2), uniform(7, 2)


@pytest.fixture(scope="module")
def models():
    """Three levels, with single-column trends."""
    options, found = {"kernel": "paper", "bounds": BOUNDS}, []
    for n, scale in [(14, 50.0), (9, -2.0), (6, 1.0)]:
        X = design(n, 2, seed=n)
        Y = scale * (wave(X) + X[:, 1:] / n)
        kind, lower = (vt.HierarchicalKriging, {"lower": found[-1]}) if found else (vt.Kriging, {})
        found.append(kind(X, Y, **options, **lower).fit())
    return found


def slope(model):
    """β̂ by the textbook formula."""
    (X,), y = model.train_inputs, model.train_targets
    F, R = model.lower.posterior(X).mean[:, 0], model.covar_module(X).to_dense().detach()
    return F @ torch.linalg.solve(R, y) / (F @ torch.linalg.solve(R, F))


@pytest.mark.parametrize("costs", [None, [1, 4, 20]])
def test_a_levels_variance_is_scaled_by_the_slopes_above_it(models, costs):
    top = models[-1]
    bias = top.posterior(AT).mean[:, 0] - top.train_targets[torch.cdist(AT, *top.train_inputs).argmin(dim=1)]
    for level, gain in enumerate([(slope(models[1]) * slope(top)) ** 2, slope(top) ** 2, 1]):
        variance = gain * models[level].posterior(AT).variance[:, 0] * (20 / costs[level] if costs else 1)
        X = with_level(AT, level)[:, None]
        assert_close(vt.MSE_HK(top, costs=costs, log=False)(X), variance)
        assert_close(vt.EIGF_HK(top, costs=costs, log=False)(X), bias**2 + variance)
        assert_close(vt.VIGF_HK(top, costs=costs, log=False)(X), 4 * variance * bias**2 + 2 * variance**2)


def test_a_point_is_repelled_by_its_own_level_alone(models):
    X, free = with_level(AT[:3], 0), vt.VIGF_HK(models[-1], log=False)
    X[2, -1] = 2
    c = models[0].posterior(AT[:2]).distribution.covariance_matrix
    repulsion, single = 1 - c[0, 1] / c.diag().prod().sqrt(), free(X[:, None])
    assert_close(vt.VIGF_HK(models[-1], X_pending=X[1:], log=False)(X[:1]), single[:1] * repulsion)
    assert_close(free(X), single.prod()[None] * repulsion)


@pytest.mark.slow
def test_both_searches_choose_the_point_and_the_level(models):
    criterion, box = vt.VIGF_HK(models[-1], costs=[1, 4, 20]), torch.tensor([[0, 0, 0], [1, 1, 2.0]]).double()
    grid = torch.cat([with_level(uniform(300, 2), level) for level in range(3)])
    ours = vt.propose(criterion, BOUNDS, q=4, seed=0)
    levels = [{2: level} for level in range(3)]
    theirs, _ = optimize_acqf_mixed(criterion, box, 2, 3, levels, raw_samples=128, options={"maxiter": 10})
    for X in (ours, theirs):
        assert criterion(X[:1]) > criterion(grid[:, None]).quantile(0.99)
        assert least_gap(X) > 0.02
    box[0, 2] = 2
    assert vt.propose(criterion, box, seed=0)[0, 2] == 2


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m: vt.VIGF_HK(m[0]), "needs a HierarchicalKriging"),
        (lambda m: vt.VIGF_HK(m[1], costs=[0, 1]), "positive number for each of 2 levels"),
        (lambda m: vt.VIGF_HK(m[2], costs=[1, 2]), "each of 3 levels"),
        (lambda m: vt.VIGF_HK(m[1])(with_level(AT[:1], 2)), "from 0 to 1, got 2"),
        (lambda m: vt.VIGF_HK(m[1])(AT[:1]), "q x 3"),
    ],
)
def test_mistakes(models, mistake, message):
    with pytest.raises(vt.InputError, match=message):
        mistake(models)
