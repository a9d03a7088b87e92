"""Experiments, repeats and correlated errors, against the closed forms of a linear model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import vigf_torch as vt
from vigf_torch.designs import latin_hypercube

pytestmark = pytest.mark.filterwarnings("error::vigf_torch.VigfWarning")

LINE = np.c_[np.ones(4), np.linspace(0, 1, 4)]
SUM, GAP = [1, 1], [1, -2]
CLOSE = 0.04 * linalg.toeplitz(0.8 ** np.arange(4))
SHARED = 0.01 * np.eye(3) + 0.04


def assert_posterior(found, terms, values, covariance):
    weighted = np.linalg.solve(covariance, terms).T
    expected = np.linalg.inv(weighted @ terms)
    stds = expected.diagonal() ** 0.5
    assert_allclose((found.samples.mean() - expected @ weighted @ values) / stds, 0, atol=0.15)
    assert_allclose((found.samples.cov() - expected) / np.outer(stds, stds), 0, atol=0.15)


@pytest.mark.parametrize(
    ("measurement", "terms", "values", "covariance"),
    [
        (vt.Measurement({"line": [1, 1.2, 1.7, 2]}, CLOSE), LINE, [1, 1.2, 1.7, 2], CLOSE),
        (
            vt.Measurement({"line": [[1, np.nan, 1.7, 2], [1.1, 1.3, 1.5, 2.1]]}, CLOSE),
            np.r_[LINE[[0, 2, 3]], LINE],
            [1, 1.7, 2, 1.1, 1.3, 1.5, 2.1],
            linalg.block_diag(CLOSE[np.ix_([0, 2, 3], [0, 2, 3])], CLOSE),
        ),
        (
            vt.Measurement({"line": [1, 1.2, 1.7, 2]}, 0.1, discrepancy=CLOSE),
            LINE,
            [1, 1.2, 1.7, 2],
            CLOSE + 0.01 * np.eye(4),
        ),
        (
            vt.Measurement(
                {"sum": [1, 1.1, 0.8], "gap": 2}, {"sum": 0.1, "gap": 0}, discrepancy={"sum": 0.2, "gap": 0.3}
            ),
            [SUM] * 3 + [GAP],
            [1, 1.1, 0.8, 2],
            linalg.block_diag(SHARED, 0.09),
        ),
        (
            vt.Measurement({"sum": [1, 1.1, 0.8], "gap": [2, 2.4]}, {"sum": SHARED, "gap": [0.1, 0.3]}),
            [SUM] * 3 + [GAP] * 2,
            [1, 1.1, 0.8, 2, 2.4],
            linalg.block_diag(SHARED, 0.01, 0.09),
        ),
        (vt.Measurement({"sum": 1, "gap": 2}, CLOSE[:2, :2]), [SUM, GAP], [1, 2], CLOSE[:2, :2]),
    ],
    ids=["correlated", "repeats with a gap", "smooth discrepancy", "discrepancy", "repeats", "two outputs"],
)
def test_each_form_of_error(plane, measurement, terms, values, covariance):
    assert_posterior(vt.calibrate(plane, measurement, size=2000), np.array(terms), values, covariance)


@pytest.fixture(scope="module")
def dosed():
    a, b, dose = latin_hypercube(30, 3, np.random.default_rng(0)).T
    box = dict.fromkeys(["a", "b", "dose"], (0, 1))
    return vt.fit({"a": a, "b": b, "dose": dose}, a + b * dose, box, kernel="rbf", transform=None)


def test_experiments_share_what_they_do_not_hold(dosed):
    experiments = [vt.Measurement(y, 0.02, at={"dose": dose}) for dose, y in ((0.1, 0.45), (0.9, 0.85))]
    found = vt.calibrate(dosed, experiments, size=2000)
    assert found.free == tuple(found.samples) == ("a", "b")
    assert_posterior(found, np.array([[1, 0.1], [1, 0.9]]), [0.45, 0.85], 0.02**2 * np.eye(2))
    assert found.plausible(a=0.4, b=0.5) is found.plausible(a=0.4, b=0.5, dose=0.3) is True
    assert np.median(found.implausibility(found.samples)) < 1
    assert pickle.loads(pickle.dumps(found)).implausibility(a=0.2, b=0.5) > 10

    (ax,) = vt.plots.fit(found)
    (_, low), (_, high) = ax.collections[0].get_segments()[1]
    assert (ax.get_xlabel(), low, high) == (
        "dose",
        pytest.approx(0.81, abs=0.01),
        pytest.approx(0.89, abs=0.01),
    )
    assert vt.plots.calibration(found).shape == (2, 2)


@pytest.fixture(scope="module")
def coarse():
    x = np.linspace(0, 3, 9)
    return vt.fit(x, np.exp(x), kernel="matern32", transform=None)


def test_the_doubt_ratio_and_the_implausibility_of_a_number(coarse):
    with pytest.warns(vt.VigfWarning, match="doubt is .* times the measurement's error, so more runs"):
        found = vt.calibrate(coarse, 8.0, 0.01, size=1000)
    _, std = coarse.predict(found.samples)
    assert found.doubt_ratio == pytest.approx(np.mean(std**2) ** 0.5 / 0.01, rel=0.02)
    mean, std = coarse.predict(grid := np.linspace(0, 3, 50))
    assert_allclose(found.implausibility(grid), abs(mean - 8) / np.hypot(std, 0.01), rtol=1e-3)
    assert vt.calibrate(coarse, 8.0, 1.0, size=400).doubt_ratio < 0.5


def test_a_measurement_without_error_leaves_the_emulators_doubt(coarse):
    with pytest.warns(vt.VigfWarning, match="all that blurs a measurement without error"):
        samples = vt.calibrate(coarse, 8.0, 0).samples["x0"]
    grid = np.linspace(1.9, 2.24, 5001)
    density = stats.norm.pdf(8, *coarse.predict(grid))
    assert (
        stats.kstest(samples, lambda x: np.interp(x, grid, density.cumsum() / density.sum())).statistic < 0.05
    )


def test_repeats_that_contradict_their_error_are_named(plane):
    with pytest.warns(vt.VigfWarning, match="repeats of sum at b = 0 scatter 10 times as widely"):
        vt.calibrate(plane, vt.Measurement({"sum": [0.9, 1, 1.1]}, 0.01, at={"b": 0}), size=400)


def test_a_series_names_its_places():
    rate, times = np.linspace(1, 3, 10), np.array([0, 0.5, 1, 2])
    emulator = vt.fit(rate, {"y": np.outer(rate, times)}, coordinates={"y": {"time": times}}, kernel="rbf")
    found = vt.calibrate(emulator, pd.Series({2: 4.0, 0.5: 1.0}), [0.02, 0.5], size=1000)
    assert found.summary().iloc[0, :2].tolist() == pytest.approx([2, 0.01], abs=0.002)
    assert vt.plots.fit(found)[0].get_xlabel() == "time"
    with pytest.raises(vt.InputError, match="must name places along time"):
        vt.calibrate(emulator, pd.Series({2: 4.0, 0.7: 1.0}), 0.1)


@pytest.mark.parametrize("criterion", ["vigf", "integrated"])
def test_a_tiny_plausible_region_steers_a_campaign(plane, criterion):
    with pytest.warns(vt.VigfWarning, match="more runs"):
        found = vt.calibrate(plane, {"sum": 1, "gap": -2}, {"sum": 1e-7, "gap": 1e-7}, size=400)
    assert found.plausible_share < 1e-7
    campaign = vt.Campaign(plane.inputs, feasible=found.plausible, criterion=criterion, seed=0)
    campaign.add(plane.data.X, plane.data.values("sum"))
    runs = [*campaign.ask(2), *vt.Campaign(plane.inputs, feasible=found.plausible, seed=0).ask(2)]
    assert_allclose([run.x for run in runs], [[0, 1]] * 4, atol=0.005)


@pytest.mark.parametrize(
    ("observed", "error", "options", "message"),
    [
        ({"line": [1, 2, 3, 4]}, np.triu(CLOSE), {}, "is no covariance"),
        ({"line": [1, 2, 3, 4]}, 2 * np.eye(4) - 1, {}, "is no covariance"),
        ({"line": [1, 2, 3, 4]}, np.eye(3), {}, "or a 4 x 4 covariance, got 3 x 3"),
        ({"line": [1, 2, 3, 4]}, [1, 1, np.nan, 1], {}, "0 or more for each value"),
        ({"sum": 1, "gap": 2}, np.eye(3), {}, "each of their 2 values"),
        ({"sum": 1}, 1, {"at": {"bb": 1}}, "Did you mean 'b'"),
        ({"sum": 1}, 1, {"at": {"b": [1, 2]}}, "give a list of measurements"),
        ({"sum": 1}, 1, {"at": {"a": 1, "b": 2}}, "nothing to calibrate"),
        ({"sum": 1}, 1, {"discrepancy": {"gap": 1}}, "observed value and its discrepancy"),
        ({"sum": np.ones(2001)}, 1, {}, "Too many observed values"),
    ],
)
def test_a_mistake_is_named(plane, observed, error, options, message):
    with pytest.raises(vt.InputError, match=message):
        vt.calibrate(plane, vt.Measurement(observed, error, **options))


def test_each_verb_takes_its_own_kind(plane):
    measurement = vt.Measurement({"sum": 1}, 1)
    with pytest.raises(vt.InputError, match="a Measurement has its own"):
        vt.calibrate(plane, measurement, {"b": 3})
    with pytest.raises(vt.InputError, match="not aimed at a measurement"):
        vt.calibrate(plane)
    with pytest.raises(vt.InputError, match="is for calibrate"):
        vt.reliability(plane, measurement)
