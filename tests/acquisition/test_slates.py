"""What a slate keeps up, against the criterion itself with the same points pending."""

import pytest
import torch
from torch.testing import assert_close

import vigf_torch as vt
from tests.helpers import design, fitted, uniform, unit_bounds, wave
from vigf_torch.acquisition.combined import Combined, Total
from vigf_torch.acquisition.levels import with_level

POINTS, EARLIER, REFERENCE = uniform(40, 2), uniform(2, 2, seed=2), uniform(64, 2, seed=3)
TAKEN = [7, 0, 31, 12]
IS_LEFT = [place not in TAKEN for place in range(len(POINTS))]


def after_taking(scorer, level=0):
    slate = scorer.slate(POINTS, level)
    for place in TAKEN:
        slate.take(torch.tensor([place]))
    return slate.values[IS_LEFT]


def options_of(name):
    return {"reference": REFERENCE} if name == "integrated" else {}


@pytest.fixture(scope="module")
def blend():
    return fitted(10)


def test_each_point_adds_its_repulsion_as_in_pvigf(blend):
    found = after_taking(Combined("vigf", [[blend.mixture()]]))
    batches = torch.cat([POINTS[TAKEN].expand(len(found), -1, -1), POINTS[IS_LEFT][:, None]], dim=1)
    expected = vt.PVIGF(blend)(batches)
    assert_close(found - found[0], expected - expected[0])


@pytest.mark.parametrize("name", ["vigf", "eigf", "mse", "mice", "integrated"])
@pytest.mark.parametrize("earlier", [EARLIER, EARLIER[:0]], ids=["pending", "alone"])
def test_for_several_outputs(blend, name, earlier):
    X = blend.train_inputs[0]
    noisy = vt.Kriging(X, wave(X).exp(), torch.full((10, 1), 0.01), bounds=unit_bounds(2), kernel="rbf").fit()
    outputs = [[blend.mixture()], [noisy.mixture()]]

    def scorer(pending):
        parts = [
            Combined(name, some, X_pending=pending, **options_of(name)) for some in (outputs, outputs[:1])
        ]
        return Total(parts, POINTS)

    expected = scorer(torch.cat([earlier, POINTS[TAKEN]]))(POINTS[IS_LEFT], 0)
    assert_close(after_taking(scorer(earlier)), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", ["vigf", "integrated"])
@pytest.mark.parametrize("level", [0, 1])
def test_on_two_levels(name, level):
    X = design(6, 2, seed=4)
    lower = fitted(12, kernel="matern52")
    model = vt.HierarchicalKriging(X, wave(X) + X[:, :1] ** 2, lower=lower, kernel="matern52").fit()

    def scorer(pending):
        return Combined(name, [[model.mixture()]], X_pending=pending, costs=[1, 4], **options_of(name))

    earlier = torch.cat([with_level(EARLIER[:1], 0), with_level(EARLIER[1:], 1)])
    expected = scorer(torch.cat([earlier, with_level(POINTS[TAKEN], level)]))(POINTS[IS_LEFT], level)
    assert_close(after_taking(scorer(earlier), level), expected, atol=1e-5, rtol=0)
