"""Campaigns and emulators whose inputs have distributions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import vigf_torch as vt
from tests.helpers import emulate, points

BOX = {"a": (0, 1), "b": (0, 1)}
NARROW = {"a": stats.norm(0.3, 0.05), "b": stats.norm(0.6, 0.05)}


def waves(a, b):
    return np.sin(9 * a) * np.cos(7 * b)


@pytest.fixture(scope="module")
def narrow():
    return emulate(waves, BOX, distributions=NARROW, budget=16)


@pytest.fixture(scope="module")
def likely():
    return {name: each.rvs(2000, seed) for seed, (name, each) in enumerate(NARROW.items())}


def test_runs_go_where_the_inputs_lie(narrow, likely):
    assert (abs(points(narrow.runs) - [0.3, 0.6]) < 0.3).all()
    over_the_box = emulate(waves, BOX, budget=16)
    told, plain = (each.emulator.test(likely, waves(**likely)).nrmse for each in (narrow, over_the_box))
    assert told < plain / 20


def test_it_is_judged_where_the_inputs_lie(narrow, likely):
    assert narrow.check() == []
    true = narrow.emulator.test(likely, waves(**likely))
    assert true.nrmse / 2 < narrow.validate().nrmse < 20 * true.nrmse
    runs = narrow.data.X, narrow.data.values("y")
    assert "of the box" in vt.fit(*runs, BOX).check()[0].message
    elsewhere = vt.fit(*runs, BOX, distributions={"a": stats.norm(0.8, 0.05), "b": NARROW["b"]})
    assert "of the inputs' distribution" in elsewhere.check()[0].message


def test_they_are_the_default_of_propagate_and_sensitivity(narrow, likely):
    assert vt.propagate(narrow).samples["y"].mean() == pytest.approx(waves(**likely).mean(), abs=0.01)
    plain = vt.fit(narrow.data.X, narrow.data.values("y"), BOX)
    with pytest.warns(vt.VigfWarning, match="no runs"):
        assert_allclose(narrow.sensitivity(), plain.sensitivity(distributions=NARROW), atol=0.01)


@pytest.mark.slow
def test_target_nrmse_is_met_where_the_inputs_lie(likely):
    campaign = emulate(waves, BOX, distributions=NARROW, target_nrmse=0.005, budget=40)
    assert len(campaign.runs) < 25
    assert campaign.emulator.test(likely, waves(**likely)).nrmse < 0.005


@pytest.mark.parametrize(
    ("distribution", "spec"),
    [
        (stats.norm(100, 10), (36.3866, 163.6134)),
        (stats.Normal(mu=100, sigma=10), (36.3866, 163.6134)),
        (stats.uniform(2, 3), (2, 5)),
        (stats.lognorm(1), (0.00172705, 579.0222, "log")),
        (stats.binom(8, 0.5), (0, 8, "int")),
    ],
)
def test_a_distribution_stands_for_a_range_and_is_stored(distribution, spec, tmp_path):
    vt.Campaign({"x": distribution}, path=tmp_path / "runs.db").add([spec[0], spec[1]], [0, 1])
    emulator = vt.Campaign.load(tmp_path / "runs.db").emulator
    assert emulator.inputs["x"][:2] == pytest.approx(spec[:2], rel=1e-4)
    assert emulator.inputs["x"][2:] == spec[2:]
    levels = np.array([1e-9, 0.1, 0.5, 0.99])
    expected = distribution.ppf(levels) if hasattr(distribution, "ppf") else distribution.icdf(levels)
    assert_allclose(emulator.distributions["x"].ppf(levels), expected, rtol=1e-6)
    assert len(vt.Campaign({"x": distribution}, path=tmp_path / "runs.db").runs) == 2


def test_correlated_samples_and_a_held_input(tmp_path):
    a = np.random.default_rng(0).uniform(0.1, 0.9, 500)
    table = pd.DataFrame({"a": a, "b": 1 - a})
    inputs, given = BOX | {"c": (1e-3, 7, "log")}, dict(table) | {"c": 0.3}
    emulate(lambda a, b, c: waves(a, b), inputs, distributions=given, budget=10, path=tmp_path / "runs.db")
    campaign = vt.Campaign.load(tmp_path / "runs.db")
    for run in campaign.ask(4):
        campaign.tell(run, waves(*run.x[:2]))
    X = points(campaign.runs)
    assert_allclose(X[:, 0] + X[:, 1], 1)
    assert (X[:, 2] == 0.3).all()
    assert campaign.check() == []


def test_revise_moves_the_runs(narrow):
    campaign = vt.Campaign(BOX, distributions=NARROW, seed=0)
    campaign.add(narrow.data.X, narrow.data.values("y"))
    campaign.revise(distributions=NARROW | {"a": stats.norm(0.8, 0.02)})
    assert campaign.ask()[0].inputs["a"] == pytest.approx(0.8, abs=0.12)


@pytest.mark.parametrize(
    ("inputs", "distributions", "message"),
    [
        (BOX, {"c": stats.norm()}, "'c'"),
        (BOX, {"a": stats.norm(300, 10)}, "100% of a lies outside its bounds"),
        (BOX, {"a": stats.norm(0.5, -1)}, "valid parameters"),
        (BOX, {"a": 0.5, "b": 0.5}, "every input is held"),
        (BOX, {"a": [0.1, 0.2, 0.3], "b": [0.1, 0.2, 0.3, 0.4]}, "samples of one length"),
        (BOX, {"a": (0.5, 0.1)}, "two numbers may be a range"),
        ({"a": (1, 9, "log")}, {"a": stats.norm(5, 1)}, "a log scale needs values above 0"),
        ({"a": ["oak", "ash"]}, {"a": stats.norm()}, "is a category"),
        ({"a": stats.norm()}, {"a": stats.norm()}, "Give one"),
        ({"a": stats.multivariate_normal([0, 0])}, None, "a"),
    ],
)
def test_what_cannot_work_is_refused(inputs, distributions, message):
    with pytest.raises(vt.InputError, match=message):
        vt.Campaign(inputs, distributions=distributions)
