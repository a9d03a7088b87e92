import numpy as np
import pytest
from numpy.testing import assert_allclose

import vigf_torch as vt
from tests.analysis.campaigns import filled


@pytest.mark.slow
def test_ishigami():
    def ishigami(X):
        return np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2

    first, second, joint = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    expected = np.array([[first, first + joint], [second, second], [0, joint]]) / (first + second + joint)
    found = filled(ishigami, dict.fromkeys("abc", (-np.pi, np.pi)), n=160, kernel="auto").sensitivity()
    assert (list(found.index), list(found.columns)) == (list("abc"), ["first_order", "total"])
    assert_allclose(found, expected, atol=0.01)


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (-1e10, 1), (0, 1e-170), (0, 1e170)])
def test_a_product_in_any_units(offset, scale):
    found = filled(lambda X: offset + scale * X[:, 0] * X[:, 1], [(-1, 3), (-1, 3), (0, 1)]).sensitivity()
    # Each factor has mean 1 and variance 4/3, so the variance is 4/3 + 4/3 + 16/9.
    assert_allclose(found, [[0.3, 0.7], [0.3, 0.7], [0, 0]], atol=0.01)


def test_inputs_are_uniform_on_their_own_scales():
    campaign = filled(lambda X: np.log10(X[:, 0]) - X[:, 1], [(1, 1000, "log"), (0, 2, "int")])
    variances = np.array([3**2 / 12, np.var([0, 1, 2])])
    assert_allclose(campaign.sensitivity()["total"], variances / variances.sum(), atol=0.005)


def test_one_input_has_all_of_the_variance():
    assert_allclose(filled(inputs=[(0, 1)], n=8).sensitivity(), [[1, 1]], atol=0.005)


def test_several_outputs_and_a_constant_one():
    campaign = filled(lambda X: {"slope": X[:, 1], "flat": np.full(len(X), 0.1)}, n=10)
    both = campaign.sensitivity()
    assert both["slope"].equals(campaign.sensitivity("slope"))
    assert_allclose(both["slope"], [[0, 0], [1, 1]], atol=0.005)
    assert not both["flat"].to_numpy().any()
    with pytest.raises(vt.InputError, match="Did you mean 'slope'"):
        campaign.sensitivity("slop")


def test_a_constraint_is_warned_of():
    with pytest.warns(vt.VigfWarning, match="whole box"):
        filled(n=8, feasible=lambda x: x.sum() < 1.5).sensitivity()


def test_too_few_runs():
    with pytest.raises(vt.CampaignError, match="2 or more"):
        filled(n=1).sensitivity()
