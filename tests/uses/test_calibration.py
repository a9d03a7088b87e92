import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import vigf_torch as vt


@pytest.fixture(scope="module")
def found(plane):
    return vt.calibrate(plane, {"sum": 1, "gap": -2}, {"sum": 0.1, "gap": 0.2}, size=2000)


def test_a_linear_problem(found):
    inverse = np.linalg.inv([[1, 1], [1, -2]])
    assert_allclose(found.samples.mean(), [0, 1], atol=0.01)
    assert_allclose(found.samples.cov(), inverse @ np.diag([0.01, 0.04]) @ inverse.T, atol=1e-3)
    assert found.plausible_share == pytest.approx(0.6 * 1.2 / 3 / 100, rel=0.25)
    assert found.converged
    assert vt.plots.calibration(found)[1, 0].get_ylabel() == "b"


@pytest.mark.slow
def test_a_curve_with_a_gap_and_a_prior(plane):
    times, observed = np.array([0, 1 / 3, 1]), [1.0, 1.2, np.nan, 1.9]
    found = vt.calibrate(plane, {"line": observed}, {"line": 0.3}, {"b": stats.norm(0, 0.5)}, size=2000)
    terms = np.c_[np.ones(3), times] / 0.3
    covariance = np.linalg.inv(terms.T @ terms + np.diag([0, 4]))
    assert_allclose(found.summary()["mean"], covariance @ terms.T @ [1.0, 1.2, 1.9] / 0.3, atol=0.03)
    assert_allclose(found.summary()["std"], covariance.diagonal() ** 0.5, rtol=0.08)


def test_two_answers_and_the_emulators_doubt_match_quadrature():
    x, grid = np.linspace(-1, 1.6, 9), np.linspace(-1, 1.6, 20_001)
    emulator = vt.fit(x, np.where(x < 0, 3, 1) * x**2, kernel="matern32")
    mean, std = emulator.predict(grid)
    density = stats.norm.pdf(0.7, mean, np.hypot(std, 0.01))
    found = vt.calibrate(emulator, 0.7, 0.01)
    samples = found.samples["x0"]
    assert 0.1 < np.mean(samples < 0) < 0.5
    assert (
        stats.kstest(samples, lambda at: np.interp(at, grid, density.cumsum() / density.sum())).statistic
        < 0.05
    )
    assert found.plausible_share == pytest.approx(
        np.mean(abs(mean - 0.7) <= 3 * np.hypot(std, 0.01)), rel=0.02
    )


def test_the_plausible_region_steers_a_campaign(plane, found):
    test = pickle.loads(pickle.dumps(found.plausible))
    assert (test(a=0, b=1), test([0, 2]), test(a=[0, 3], b=1).tolist()) == (True, False, [True, False])
    for run in vt.Campaign(plane.inputs, feasible=test, seed=0).ask(4):
        assert abs(run.x.sum() - 1) < 0.31


def test_a_held_input_keeps_its_value_in_the_test(plane):
    found = vt.calibrate(plane, {"sum": 1}, {"sum": 0.1}, {"b": 3}, size=400)
    assert list(found.summary().index) == ["a"]
    assert found.plausible(a=-2) is found.plausible(a=-2, b=0) is True


@pytest.mark.slow
def test_no_match_is_said(plane):
    with pytest.warns(vt.VigfWarning, match="Nothing in the box matches the measurement: .* by (9.9|10)"):
        found = vt.calibrate(plane, {"sum": 11.02}, {"sum": 0.1}, size=400)
    assert found.plausible_share == 0


@pytest.mark.slow
def test_a_sampler_that_has_not_converged_says_so():
    X = np.random.default_rng(0).uniform(-1, 1, (40, 2))
    ring = vt.fit(X, (X**2).sum(axis=1), kernel="rbf")
    with pytest.warns(vt.VigfWarning, match="not converged in x"):
        assert not vt.calibrate(ring, 0.5, 1e-7, size=400).converged


@pytest.mark.slow
def test_a_category_gets_probabilities(kinds):
    found = vt.calibrate(kinds, {"sag": 4.5}, {"sag": 0.05}, {"plies": 4, "load": 3}, size=400)
    assert found.summary()["mean"].idxmax() == "fibre = carbon"
    assert vt.plots.calibration(found).shape == (1, 1)


@pytest.mark.parametrize(
    ("observed", "error", "message"),
    [
        ({"sum": 1}, {"gap": 1}, "both an observed value and its error"),
        ({"summ": 1}, {"summ": 1}, "Did you mean 'sum'"),
        ({"sum": 1}, {"sum": -1}, "0 or more"),
        ({"sum": np.nan}, {"sum": 1}, "finite"),
        ({"line": [1, 2]}, {"line": 1}, "line as 4 values, got 2 values"),
        (1, 1, "expected outputs with values"),
    ],
)
def test_a_mistake_is_named(plane, observed, error, message):
    with pytest.raises(vt.InputError, match=message):
        vt.calibrate(plane, observed, error)


def test_a_poor_emulator_of_a_curve_is_not_sure_and_wrong():
    times, x = np.linspace(0, 5, 60), np.linspace(1, 4, 8)
    emulator = vt.fit(x, {"y": np.cos(np.outer(x, times))})
    for truth in (1.3, 2.0, 2.4, 3.3, 3.7):
        samples = vt.calibrate(emulator, np.cos(truth * times), 0.01, size=1000).samples["x0"]
        assert 0.01 < np.mean(samples < truth) < 0.99
