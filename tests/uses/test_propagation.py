import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import vigf_torch as vt
from vigf_torch.uses.draws import BIAS, correlated_normals

NORMALS = {"a": stats.norm(1, 0.6), "b": stats.Normal(mu=0, sigma=0.8)}
pytestmark = pytest.mark.filterwarnings("error::vigf_torch.VigfWarning")


def test_a_sum_of_normals(plane):
    spread, truth = vt.propagate(plane, NORMALS), stats.norm(1, 1)
    assert list(spread.samples) == ["a", "b", "sum", "gap", "line_0", "line_1", "line_2", "line_3"]
    summary = spread.summary(level=0.999).loc["sum"]
    expected = [1, 1, *truth.ppf([0.05, 0.5, 0.95])]
    assert ((summary["low"] < expected) & (expected < summary["high"])).all()
    assert_allclose(summary["estimate"], expected, atol=0.05)
    estimate, low, high = spread.probability("sum", above=2, below=3, level=0.999)
    assert low < truth.cdf(3) - truth.cdf(2) < high < estimate + 0.03
    assert_allclose(
        spread.probability("line", above=2).estimate[[0, 3]], stats.norm.sf([1 / 0.6, 1]), atol=0.01
    )
    assert spread.samples.equals(vt.propagate(plane, NORMALS).samples)


def test_what_no_sample_shows_is_not_called_impossible(plane):
    estimate, low, high = vt.propagate(plane, NORMALS, outputs="sum").probability("sum", above=6.5)
    assert estimate == low == 0 < stats.norm.sf(5.5) < high < 1e-3


def test_the_rows_of_a_table_stay_together(plane):
    a = np.random.default_rng(0).normal(size=500)
    table = pd.DataFrame({"b": -a, "a": a, "note": "x"})
    for given in (table, {"a": a, "b": -a}, np.c_[a, -a]):
        samples = vt.propagate(plane, given, outputs="sum").samples
        assert_allclose(samples[["a", "sum"]], np.c_[a, 0 * a], atol=1e-3)
    with pytest.warns(vt.VigfWarning, match="a and b are correlated"):
        plane.sensitivity("sum", distributions=table)


def test_held_inputs_and_those_left_out(plane):
    samples = vt.propagate(plane, {"b": 2}, outputs="sum").samples
    assert_allclose(
        [samples["sum"].mean(), samples["sum"].std(), samples["b"].std()], [2, 10 / 12**0.5, 0], atol=0.01
    )
    assert_allclose(vt.propagate(plane, {"a": 1, "b": 2}).summary().loc["sum", "mean"], 3, atol=1e-3)


def test_the_interval_holds_the_truth_where_the_emulator_is_poor():
    x = np.linspace(0, 1, 8)
    spread = vt.propagate(vt.fit(x, np.sin(14 * x)), {"x0": stats.uniform(0.3, 0.1)})
    _, low, high = spread.summary().loc["y", "mean"]
    assert low < (np.cos(4.2) - np.cos(5.6)) / 1.4 < high


def test_draws_have_the_correlation_of_the_posterior():
    x, at = np.linspace(0, 1, 6), np.linspace(0.01, 0.99, 12)[:, None]
    emulator = vt.fit(x, np.sin(7 * x), kernel="matern52")
    covariance = emulator.model.posterior(torch.tensor(at)).covariance_matrix.numpy()
    correlation = covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2))
    draws = correlated_normals(emulator["y"].mixture, at, 40_000, np.random.default_rng(0))
    assert_allclose(np.cov(draws.T), BIAS + (1 - BIAS) * correlation, atol=0.04)


@pytest.mark.filterwarnings("ignore::vigf_torch.VigfWarning")
def test_categories_and_the_noise_of_a_random_simulator(kinds):
    spread = vt.propagate(kinds, {"fibre": {"glass": 3, "flax": 1}, "load": 3}, outputs="cracks")
    shares = spread.samples["fibre"].value_counts(normalize=True)
    assert shares.round(2).to_dict() == {"glass": 0.75, "flax": 0.25}
    assert set(spread.samples["plies"]) == {4, 6, 10}
    for statistic, truth in {"mean": 30, "std": 30**0.5}.items():
        _, low, high = spread.summary().loc["cracks", statistic]
        assert low < truth < high


def test_mass_outside_the_box_is_warned_of(plane):
    with pytest.warns(vt.VigfWarning, match="16% of the distribution lies outside the bounds of a,"):
        assert vt.propagate(plane, {"a": stats.norm(4.1, 1)}).outside_share == pytest.approx(0.16, abs=0.01)


def test_sensitivity_takes_distributions(plane):
    assert_allclose(plane.sensitivity("sum", distributions=NORMALS), [[0.36] * 2, [0.64] * 2], atol=0.01)
    assert_allclose(plane.sensitivity("sum", distributions={"a": 1})["total"], [0, 1], atol=0.01)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"sped": 3}, "Did you mean 'speed'"),
        ({"speed": (2, 4)}, "may be a range"),
        ({"speed": stats.norm(3, -1)}, "valid parameters"),
        ({"speed": stats.gamma}, "valid parameters"),
        ({"speed": stats.multivariate_normal([0, 0])}, "as samples"),
        ({"speed": [1, 2, 3], "load": [1, 2, 3, 4]}, "one length"),
        ({"speed": [1, 2, np.nan]}, "finite"),
        ({"speed": "fast"}, "real numbers"),
        ({"load": stats.norm(1, 1)}, "log scale needs values above 0"),
        (stats.norm(), "expected names with distributions"),
    ],
)
def test_a_mistake_is_named(rotor, given, message):
    with pytest.raises(vt.InputError, match=message):
        vt.propagate(rotor, given)


def test_the_plots(plane):
    spread = vt.propagate(plane, NORMALS)
    x, y = vt.plots.propagation(spread, "sum").lines[0].get_data()
    assert_allclose(y, stats.norm.sf(x, 1), atol=0.02)
    assert_allclose(vt.plots.propagation(spread, "line").lines[0].get_ydata(), 1, atol=0.05)
    with pytest.raises(vt.InputError, match="sum, gap, line"):
        vt.plots.propagation(spread)


def test_an_array_under_the_default_kernel():
    x = np.linspace(0, 1, 10)
    spread = vt.propagate(vt.fit({"x": x}, {"m": np.c_[x, x * x, np.sin(3 * x)]}))
    means = spread.summary().xs("mean", level="statistic")
    assert_allclose(means["estimate"], [1 / 2, 1 / 3, (1 - np.cos(3)) / 3], atol=1e-3)


@pytest.mark.slow
def test_the_default_size_suits_a_long_array():
    x, rates = np.linspace(0, 1, 10), np.linspace(1, 2, 10_000)
    emulator = vt.fit({"x": x}, {"m": np.outer(x, rates)}, kernel="matern52")
    for given in (None, {"x": np.linspace(0, 1, 5000)}):
        assert_allclose(vt.propagate(emulator, given).samples.mean()[1:], rates / 2, rtol=1e-2)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_outputs():
    x = np.linspace(0, 1, 10)
    emulator = vt.fit({"x": x}, {f"y{k}": np.sin(k + x) for k in range(6)}, kernel="matern52")
    tracemalloc.start()
    spread = vt.propagate(emulator, size=2**17)
    estimates = [spread.probability(name, above=0).estimate for name in emulator.outputs]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(estimates, [1, 1, 1, np.pi - 3, 0, 0], atol=1e-3)
    assert peak < 300e6


def test_the_quantiles_are_those_of_the_samples_and_survive_a_pickle(plane):
    spread = vt.propagate(plane, NORMALS, outputs=pd.Index(["gap", "sum"]), size=100)
    summary = spread.summary([0.01, 0.333])
    assert list(summary.index.unique("output")) == ["gap", "sum"]
    assert_allclose(summary.loc["sum", "estimate"][2:], spread.samples["sum"].quantile([0.01, 0.333]))
    assert_allclose(pickle.loads(pickle.dumps(spread)).summary([0.01, 0.333]), summary, atol=1e-6)


@pytest.fixture(scope="module")
def bolted():
    bolts = np.arange(1, 10)
    return vt.fit({"bolts": bolts}, {"mass": 2.0 * bolts}, {"bolts": (1, 9, "int")}, kernel="matern52")


def test_a_whole_input_stays_whole(bolted):
    shares = vt.propagate(bolted, {"bolts": stats.norm(5, 1)}).samples["bolts"].value_counts(normalize=True)
    assert not (shares.index % 1).any()
    assert shares[5] == pytest.approx(stats.norm.cdf(0.5) - stats.norm.cdf(-0.5), abs=1e-3)


@pytest.mark.parametrize("weights", [[0.7, 0.2, 0.1], [0.33, 0.33, 0.33], [70, 20, 10]])
def test_a_series_of_probabilities_is_not_taken_for_samples(bolted, weights):
    series = pd.Series(weights, index=[2, 4, 6])
    with pytest.raises(
        vt.InputError, match=r"to_numpy\(\) for samples, or its to_dict\(\) for probabilities"
    ):
        vt.propagate(bolted, {"bolts": series})
    mean = vt.propagate(bolted, {"bolts": series.to_dict()}).samples["bolts"].mean()
    assert mean == pytest.approx(np.average([2, 4, 6], weights=weights), abs=0.01)
    samples = pd.Series([3, 5, 8], index=[2, 4, 6])
    assert vt.propagate(bolted, {"bolts": samples}).samples["bolts"].tolist() == [3, 5, 8]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("error", [1e-300, 1e-20])
def test_calibrating_to_a_measurement_with_next_to_no_error(error):
    x = np.linspace(0, 1, 10)
    emulator = vt.fit(x, np.exp(x), kernel="matern52", transform=None)
    with pytest.warns(vt.VigfWarning, match="more runs would sharpen"):
        found = vt.calibrate(emulator, 2, error, size=400)
    assert found.samples["x0"].mean() == pytest.approx(np.log(2), abs=1e-4)


def test_an_array_beside_a_number_that_is_named_like_its_first_value():
    x = np.linspace(0, 1, 10)
    emulator = vt.fit({"x": x}, {"y": np.c_[x, 2 * x], "y_0": 3 * x}, kernel="matern52")
    spread = vt.propagate(emulator, size=256)
    means = spread.summary().xs("mean", level="statistic")["estimate"]
    assert means.to_dict() == pytest.approx({"y[0]": 0.5, "y[1]": 1, "y_0": 1.5}, abs=0.01)
    assert_allclose(vt.plots.propagation(spread, "y").lines[0].get_ydata(), [0.5, 1], atol=0.02)
