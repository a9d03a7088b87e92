"""An interval holds all that is not known, and a tie is on neither side of a threshold."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import vigf_torch as vt
from tests.helpers import emulate, slow
from vigf_torch.designs import latin_hypercube
from vigf_torch.uses.noise import Shape

pytestmark = pytest.mark.filterwarnings("ignore::vigf_torch.VigfWarning")

NORMALS = {"a": stats.norm(), "b": stats.norm()}


def above(limit):
    return vt.Threshold("y", above=limit)


def fitted(function, reach=4, runs=40, **options):
    a, b = reach * (2 * latin_hypercube(runs, 2, np.random.default_rng(0)).T - 1)
    return vt.fit({"a": a, "b": b}, function(a, b), NORMALS, **options)


@pytest.fixture(scope="module")
def total():
    return fitted(lambda a, b: a + b, reach=6, runs=16, kernel="rbf")


@pytest.fixture(scope="module")
def crashing():
    return fitted(lambda a, b: np.where(b > 2, np.nan, a), kernel="rbf")


@pytest.fixture(scope="module")
def table():
    return pd.DataFrame(stats.multivariate_normal(cov=[[1, 0.8], [0.8, 1]]).rvs(1000, 0), columns=["a", "b"])


def test_nothing_is_known_where_the_simulator_crashes(crashing, tmp_path):
    found = vt.reliability(crashing, above(3.5))
    estimate, low, high = found.probability
    assert estimate == pytest.approx(stats.norm.sf(3.5), rel=0.02)
    assert low <= stats.norm.sf(3.5) * stats.norm.cdf(2)
    assert stats.norm.sf(2) <= high < 0.1
    assert found.emulator_precision < 0.05
    assert "gave no result in 10 runs" in found.lasting_caveats[0]
    for twin in (vt.Emulator.load(crashing.save(tmp_path / "a.vigf")), pickle.loads(pickle.dumps(crashing))):
        assert vt.reliability(twin, above(3.5)).probability.high == pytest.approx(high, rel=0.01)


def test_every_answer_speaks_of_the_crashes(crashing):
    spread = vt.propagate(crashing)
    assert spread.probability("y", above=3).high >= stats.norm.sf(2)
    assert spread.summary([0.99]).loc["y", "99%"]["high"] == np.inf
    assert "no result" in spread.caveats[-1]
    assert "no result" in vt.calibrate(crashing, 1, 0.1, False, size=400).lasting_caveats[0]
    assert "crashes" in [finding.kind for finding in crashing.check()]


def test_crashes_that_come_at_random_hide_nothing():
    is_lost = np.random.default_rng(1).random(120) < 0.2
    emulator = fitted(lambda a, b: np.where(is_lost, np.nan, a), runs=120, kernel="rbf")
    found = vt.reliability(emulator, above(3))
    assert found.precision < 0.05
    assert not found.lasting_caveats


@pytest.mark.parametrize("limit", [2, 5.5, 7])
def test_a_table_is_a_sample(total, table, limit):
    count = int((table.sum(axis=1) > limit).sum())
    exact = stats.binomtest(count, len(table)).proportion_ci(0.9)
    found = vt.reliability(total, above(limit), table)
    for _, low, high in (found.probability, vt.propagate(total, table).probability("y", above=limit)):
        assert low <= stats.norm.sf(limit, scale=3.6**0.5) <= high
        assert high == pytest.approx(exact.high, rel=0.25)
    assert any("table" in caveat for caveat in found.caveats) == (count < 50)


def test_a_sorted_table_does_not_reach_a_far_quantile(total, table):
    summary = vt.propagate(total, table.sort_values("a")).summary([0.5, 0.9999]).loc["y"]
    _, low, high = summary.loc["mean"]
    assert high - low == pytest.approx(2 * 1.65 * (3.6 / 1000) ** 0.5, rel=0.4)
    assert summary.loc["99.99%", "high"] == np.inf


@pytest.mark.parametrize("rows", [np.linspace(-0.5, 0.5, 100), np.zeros(10)])
def test_a_table_beside_a_distribution_may_lack_its_worst_rows(total, rows):
    unseen = stats.binomtest(0, len(rows)).proportion_ci(0.9).high - 1e-9
    assert vt.reliability(total, above(4.5), {"a": rows}).probability.high >= unseen
    spread = vt.propagate(total, {"a": rows})
    assert spread.probability("y", above=4.5).high >= unseen
    assert any("all alike" in caveat for caveat in spread.caveats) == (len(rows) == 10)


def test_a_far_quantile_outside_the_box_is_open():
    a = np.linspace(-3, 3, 12)
    spread = vt.propagate(vt.fit({"a": a}, np.sin(a / 3), kernel="rbf"), {"a": stats.norm()})
    with pytest.warns(vt.VigfWarning, match="99.9999% quantile of y rests on a tail of the inputs"):
        assert spread.summary([0.999999]).loc["y", "99.9999%"]["high"] == np.inf


def test_a_far_quantile_is_computed_as_a_rare_event(total):
    shares = [1e-4, 0.9999, 0.999999]
    spread = pickle.loads(pickle.dumps(vt.propagate(total)))
    summary = spread.summary(shares, level=0.99).loc["y"][2:]
    truths = stats.norm.ppf(shares, scale=2**0.5)
    assert list(summary.index) == ["0.01%", "99.99%", "99.9999%"]
    assert_allclose(summary["estimate"], truths, atol=0.03)
    assert ((summary["low"] <= truths) & (truths <= summary["high"])).all()


@pytest.mark.slow
def test_so_is_that_of_an_array_and_the_deviation_of_a_heavy_tail(plane):
    inputs = {"a": stats.norm(0, 0.5), "b": stats.norm(0, 0.5)}
    found = vt.propagate(plane, inputs, outputs="line").summary([0.99999]).xs("99.999%", level="statistic")
    assert_allclose(
        found["estimate"], stats.norm.isf(1e-5) * 0.5 * np.hypot(1, np.linspace(0, 1, 4)), rtol=0.02
    )
    x = np.linspace(-7, 7, 20)
    spread = vt.propagate(vt.fit({"a": x}, np.exp(1.5 * x), transform="log"), {"a": stats.norm()})
    assert spread.summary().loc["y", "std"]["estimate"] == pytest.approx(stats.lognorm(1.5).std(), rel=0.05)


def test_what_lies_beyond_all_runs_is_in_the_upper_end():
    X = 2 * stats.norm.ppf(latin_hypercube(14, 5, np.random.default_rng(0))).clip(-1, 1)
    emulator = vt.fit(X, (X.sum(axis=1) / 5**0.5 - 3.4).clip(0) + X[:, 0] / 100, [stats.norm()] * 5)
    assert vt.reliability(emulator, above(0.1)).probability.high > 2.3e-4
    a = stats.pareto(1.5).ppf(np.linspace(0.05, 0.99, 10))
    assert (
        vt.reliability(vt.fit({"a": a}, a, {"a": stats.pareto(1.5)}), above(1000)).probability.high > 3.2e-5
    )


@pytest.mark.parametrize("shape", [Shape(), Shape(0.3, 3.0), Shape(2.0, 2.0)])
def test_a_shape_of_noise_is_standard_and_has_its_density(shape):
    values = shape.at(stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000))
    assert_allclose([values.mean(), values.std()], [0, 1], atol=0.01)
    mass = integrate.quad(lambda value: np.exp(shape.log_density(np.array([value])))[0], -1, 2, limit=200)[0]
    assert mass == pytest.approx(np.mean((values > -1) & (values < 2)), abs=1e-3)


@pytest.mark.parametrize(("runs", "seed"), [(60, 0), slow(60, 1), slow(400, 2)])
def test_lopsided_noise_has_its_long_tail(runs, seed):
    a = np.linspace(-4, 6, runs)
    results = a + np.random.default_rng(seed).exponential(size=runs)
    emulator = vt.fit({"a": a}, results, {"a": stats.norm()}, noisy=True)
    found = vt.reliability(emulator, above(7))
    assert found.probability.low <= stats.exponnorm(1).sf(7) <= found.probability.high
    assert any("tail of the noise" in caveat for caveat in found.caveats)
    assert vt.propagate(emulator).summary([0.9999]).loc["y", "99.99%"]["high"] > stats.exponnorm(1).isf(1e-4)
    assert stats.skew(emulator.sample({"a": [0.0]}, 4000, noise=True)) > 0.8


@pytest.mark.parametrize(("step", "limit"), [(1.0, 8), (0.1, 0.6), (1 / 3, 1)])
def test_a_count_that_lies_on_the_limit_is_on_neither_side(step, limit):
    n, on_the_limit = np.arange(14), round(limit / step)
    emulator = vt.fit({"n": n}, step * n, {"n": stats.poisson(3)})
    spread = vt.propagate(emulator)
    truths = {"above": stats.poisson.sf(on_the_limit, 3), "below": stats.poisson.cdf(on_the_limit - 1, 3)}
    for side, truth in truths.items():
        found = vt.reliability(emulator, vt.Threshold("y", **{side: limit}))
        assert_allclose(found.probability, truth, rtol=0.02)
        assert spread.probability("y", **{side: limit}).estimate == pytest.approx(truth, abs=5e-4)
        assert emulator.probability([on_the_limit], **{side: limit}) < 0.01


@pytest.mark.parametrize("step", [1, 0.1, 0.25, 20])
def test_a_result_that_is_rounded(step):
    a = np.random.default_rng(0).uniform(-4, 4, 150)
    emulator = vt.fit({"a": a}, step * np.round(3 * a), {"a": stats.norm()}, kernel="matern52")
    found = vt.reliability(emulator, above(6 * step))
    assert found.probability.estimate == pytest.approx(stats.norm.sf(6.5 / 3), rel=0.2)
    assert vt.propagate(emulator).samples["y"].nunique() < 30


def test_a_saturated_output_stays_under_its_ceiling():
    assert vt.propagate(fitted(lambda a, b: (a + b).clip(max=1))).samples["y"].max() == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "thresholds", "options", "truth"),
    [
        (lambda a, b: (a - 1).clip(0) * np.exp(b / 9), [above(0), above(0.3)], {}, stats.norm.sf(1)),
        (
            lambda a, b: (a - 1).clip(0),
            vt.Threshold("y", above=0, below=1),
            {},
            stats.norm.sf([1, 2]) @ [1, -1],
        ),
        (lambda a, b: np.exp(a - 1).clip(1), above(1), {"transform": "log"}, stats.norm.sf(1)),
    ],
    ids=["a system", "two limits", "a logarithm"],
)
def test_other_plateaus_on_a_limit(function, thresholds, options, truth):
    X = np.random.default_rng(0).uniform(-4, 4, (40, 2))
    emulator = vt.fit(X, function(*X.T), [stats.norm()] * 2, **options)
    assert vt.reliability(emulator, thresholds).probability.estimate == pytest.approx(truth, rel=0.1)


@pytest.mark.slow
def test_the_edge_of_a_plateau_is_no_surer_than_the_guesses_beyond_it():
    X = np.random.default_rng(0).random((40, 2))
    emulator = vt.fit(X, np.expm1(3 * (X.sum(axis=1) - 1.3)).clip(0), [(0, 1)] * 2)
    _, low, high = vt.reliability(emulator, above(0), level=0.95).probability
    assert 0.2 < low < 0.7**2 / 2 < high < 0.3


@pytest.mark.slow
def test_a_plateau_that_no_model_can_go_past_is_in_the_interval():
    rng = np.random.default_rng(0)
    a = rng.random(60)
    dead_band = vt.fit({"a": a}, np.sign(a - 0.5) * (abs(a - 0.5) - 0.35).clip(0), {"a": (0, 1)})
    noisy = vt.fit({"a": a}, (a - 0.8 + 0.05 * rng.normal(size=60)).clip(0), {"a": (0, 1)}, noisy=True)
    for emulator, aim, truth in (
        (dead_band, [above(0), vt.Threshold("y", below=0)], 0.3),
        (noisy, above(0), 0.2),
    ):
        found = vt.reliability(emulator, aim)
        assert found.probability.low <= truth <= found.probability.high
        assert found.probability.estimate == pytest.approx(truth, abs=0.12)
        assert any("rests on 0" in caveat for caveat in found.caveats)
    curve = vt.fit({"a": a}, {"y": (a[:, None] - [0.5, 0.8]).clip(0)}, {"a": (0, 1)})
    with pytest.warns(vt.VigfWarning, match="rests on 0"):
        _, low, high = vt.propagate(curve).probability("y", above=0)
    assert ((low <= [0.5, 0.2]) & (high >= [0.5, 0.2])).all()


def test_whole_results_on_a_grid_are_not_taken_for_counts():
    a, b = (each.ravel() for each in np.meshgrid(*[np.arange(-4.0, 5, 2)] * 2))
    emulator = vt.fit({"a": a, "b": b}, a + b, NORMALS)
    for limit in (2, 3):
        truth = stats.norm.sf(limit / 2**0.5)
        assert vt.reliability(emulator, above(limit)).probability.estimate == pytest.approx(truth, rel=0.03)


@pytest.mark.parametrize("bounds", [None, slow({"y": (0, None)})])
def test_a_plateau_on_the_limit(bounds):
    emulator = fitted(lambda a, b: (a + b - 3).clip(0), output_bounds=bounds)
    truth = stats.norm.sf(3 / 2**0.5)
    assert vt.reliability(emulator, above(0)).probability.estimate == pytest.approx(truth, rel=0.05)
    assert vt.propagate(emulator).probability("y", above=0).estimate == pytest.approx(truth, rel=0.1)
    assert_allclose(emulator.probability([[0, 0], [3, 3]], above=0), [0, 1], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, {"y": (0, None)}])
def test_an_aim_finds_the_edge_of_a_plateau(bounds):
    campaign = emulate(lambda a, b: max(0, a + b - 3), NORMALS, aim=above(0), output_bounds=bounds, budget=30)
    assert_allclose(vt.reliability(campaign).probability, stats.norm.sf(3 / 2**0.5), rtol=0.1)


@pytest.mark.slow
def test_more_points_of_a_curve_do_not_make_a_poor_emulator_surer():
    times = np.linspace(0, 1, 1000)

    def pulse(delay, width):
        return np.exp(-(((times - delay) / width) ** 2))

    rng = np.random.default_rng(0)
    X = [0.3, 0.05] + [0.4, 0.1] * latin_hypercube(16, 2, rng)
    emulator = vt.fit(X, {"y": [pulse(*x) for x in X]})
    for truth in ([0.41, 0.07], [0.55, 0.12], [0.63, 0.09]):
        observed = rng.normal(pulse(*truth), 0.01)
        sparse = np.where(np.arange(1000) % 20, np.nan, observed)
        few, many = (vt.calibrate(emulator, each, 0.01, size=400).samples for each in (sparse, observed))
        assert (abs(many.mean() - truth) < 3 * many.std()).all()
        assert (many.std() > few.std() / 2).all()
