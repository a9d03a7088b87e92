"""Units, the outputs' scale and the order of runs do not matter."""

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from torch.testing import assert_close

import vigf_torch as vt
from tests.helpers import design, emulate, nrmse, points, uniform, unit_bounds
from vigf_torch.problems import franke

SEEDS = st.integers(0, 1000)
POWERS = st.integers(-12, 12).map(lambda power: 10.0**power)
P = uniform(200, 2)


def first_proposals(X, Y, bounds):
    return vt.propose(vt.PVIGF(vt.Kriging(X, Y, bounds=bounds).fit()), bounds, q=2, seed=0)


@pytest.mark.slow
@given(SEEDS, POWERS, st.sampled_from([0, 1e6]), POWERS, st.floats(-100, 100))
@example(0, 1e12, 0, 1.0, 0.0)
@example(0, -1e-12, 0, 1.0, 0.0)
@example(0, 1.0, 1e6, 1e-6, 3.0)
def test_units_and_scale(seed, scale, offset, width, origin):
    X, bounds = design(10, 2, seed), unit_bounds(2)
    Y, widths = torch.from_numpy(franke(X.numpy()))[:, None], torch.tensor([width, 1], dtype=torch.float64)
    changed = first_proposals((X + origin) * widths, (Y + offset) * scale, (bounds + origin) * widths)
    assert_close(changed / widths - origin, first_proposals(X, Y, bounds), atol=1e-4, rtol=0)


@pytest.mark.slow
@given(SEEDS, st.permutations(range(15)))
def test_order_of_runs(seed, order):
    X = design(15, 2, seed)
    Y = torch.from_numpy(franke(X.numpy()))[:, None]
    runs = [(X[order], Y[order]), (X, Y)]
    shuffled, ordered = ([each.record() for each in vt.Kriging(*own).fit().members] for own in runs)
    assert shuffled == ordered
    assert_close(*(first_proposals(*own, unit_bounds(2)) for own in runs), atol=1e-5, rtol=0)


@given(SEEDS, st.permutations(range(6)))
def test_order_of_results(seed, order):
    def after(order):
        campaign = vt.Campaign(franke.inputs, seed=seed)
        runs = campaign.ask(6)
        for i in [*order, order[0]]:
            campaign.tell(runs[i], franke(runs[i].x))
        return points(campaign.ask(2))

    np.testing.assert_array_equal(after(order), after(range(6)))


@pytest.fixture(scope="module")
def plain():
    return emulate(franke, budget=30)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "offset"), [(1e12, 0), (1e-12, 0), (1, 1e6)])
def test_whole_campaigns_in_other_units(plain, scale, offset):
    other = emulate(lambda x: scale * franke(x / [1e5, 3e-4]) + offset, [(0, 1e5), (0, 3e-4)], budget=30)
    np.testing.assert_allclose(points(other.runs[:8]) / [1e5, 3e-4], points(plain.runs[:8]), atol=1e-4)
    X = P.numpy()
    error = nrmse((other.emulator.mean(X * [1e5, 3e-4]) - offset) / scale, franke(X))
    # Rounding parts the two designs in the end, after which they differ as two seeds do.
    assert 0.5 < error / nrmse(plain.emulator.mean(X), franke(X)) < 2
