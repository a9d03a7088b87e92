import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import vigf_torch as vt
from vigf_torch.emulator.draws import BIAS, correlated_normals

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
    draws = correlated_normals(emulator["y"].blend, at, 40_000, np.random.default_rng(0))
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
