"""Campaigns that are aimed at a threshold."""

import pickle

import numpy as np
import onnxruntime
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import vigf_torch as vt
from tests.helpers import emulate, least_gap, points

pytestmark = pytest.mark.filterwarnings("error::vigf_torch.VigfWarning")

NORMALS = {"a": stats.norm(), "b": stats.norm()}
AIM = vt.Threshold("y", above=3)


def bent(a, b):
    return a + np.sin(b) / 2


BENT = integrate.quad(lambda b: stats.norm.sf(3 - bent(0, b)) * stats.norm.pdf(b), -9, 9)[0]


def assert_answers(campaign, truth, within):
    estimate, low, high = vt.reliability(campaign, level=0.99).probability
    assert low <= truth <= high
    assert estimate == pytest.approx(truth, rel=within)


@pytest.fixture(scope="module")
def aimed():
    return emulate(bent, NORMALS, aim=AIM, budget=16)


def test_runs_gather_at_the_threshold(aimed):
    """One draw in 35 comes as near. Once the answer is sharp, every third run goes to a gap instead."""
    in_gaps = [12, 15]
    by_the_criterion = np.setdiff1d(range(6, 16), in_gaps)
    assert np.mean(abs(aimed.data.values("y")[by_the_criterion] - 3) < 1) >= 0.7
    for run in in_gaps:
        assert np.linalg.norm(aimed.data.X[:run] - aimed.data.X[run], axis=1).min() > 1
    assert_answers(aimed, BENT, within=0.03)


def test_without_distributions_it_is_the_boundary_in_the_box():
    campaign = emulate(lambda x: np.hypot(*x), aim=vt.Threshold("y", below=0.8), budget=16)
    assert np.median(abs(campaign.data.values("y")[6:] - 0.8)) < 0.05
    assert_answers(campaign, np.pi * 0.8**2 / 4, within=0.01)


@pytest.mark.slow
def test_separate_regions_are_all_found():
    campaign = emulate(lambda a, b: a * b, NORMALS, aim=vt.Threshold("y", above=4), budget=20)
    truth = 2 * integrate.quad(lambda a: stats.norm.sf(4 / a) * stats.norm.pdf(a), 0, 9)[0]
    assert_answers(campaign, truth, within=0.03)
    assert np.mean(vt.reliability(campaign).samples["a"] > 0) == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_a_system_with_a_category_and_an_array_beside():
    def simulator(a, b, steel):
        return {"stress": a + (steel == "mild"), "sag": np.exp(b / 3), "shape": np.arange(3) * a}

    aim = [vt.Threshold("stress", above=4), vt.Threshold("sag", above=np.e)]
    inputs, shares = NORMALS | {"steel": ["mild", "hard"]}, {"steel": {"mild": 0.2, "hard": 0.8}}
    campaign = emulate(simulator, inputs, distributions=shares, aim=aim, budget=24)
    holds = (0.2 * stats.norm.cdf(3) + 0.8 * stats.norm.cdf(4)) * stats.norm.cdf(3)
    assert_answers(campaign, 1 - holds, within=0.03)


@pytest.mark.slow
def test_a_margin_that_spans_decades(tmp_path):
    """It is positive in every early run, so a logarithm would fit well and never fail."""
    campaign = emulate(
        lambda a, b: np.exp(a + b / 2) - 0.01, NORMALS, aim=vt.Threshold("y", below=0), budget=30
    )
    assert_answers(campaign, stats.norm.cdf(np.log(0.01) / 1.25**0.5), within=0.05)
    emulator, at = campaign.emulator, np.array([[-3.5, -2.0], [0.0, 1.0]])
    assert emulator["y"].scales.parts[0].transform.name == "pivoted"
    loaded = vt.Emulator.load(emulator.save(tmp_path / "margin.vigf"))
    assert_allclose(loaded.predict(at), emulator.predict(at), rtol=1e-4)
    beside = at + 0.5  # On the boundary, where the runs gather, the band is only rounding.
    session = onnxruntime.InferenceSession(emulator.export(tmp_path / "margin.onnx"))
    assert_allclose(session.run(None, {"x": beside}), emulator.predict(beside), rtol=0.01)
    assert_allclose(emulator.gradient(at[:1]), np.exp(-4.5) * np.array([[1, 0.5]]), rtol=0.1)


def test_a_batch_spreads_along_the_boundary(aimed):
    campaign = vt.Campaign(NORMALS, aim=AIM, seed=0)
    campaign.add(aimed.data.X[:9], aimed.data.values("y")[:9])
    batch = points([*campaign.ask(3), *campaign.ask(2)])
    assert least_gap(batch) > 0.1
    assert np.median(abs(bent(*batch.T) - 3)) < 1


@pytest.mark.slow
def test_failed_runs_and_an_infeasible_part():
    def fragile(a, b):
        return np.nan if b < -2 else a

    campaign = emulate(fragile, NORMALS, aim=AIM, feasible=lambda a, b: b < 1 or a < 0, budget=20)
    assert all(run.inputs["b"] < 1 or run.inputs["a"] < 0 for run in campaign.runs)
    assert 0 < sum(run.status == "failed" for run in campaign.runs) < 6
    feasible = 1 - stats.norm.sf(1) / 2
    with pytest.warns(vt.VigfWarning, match="gave no result"):
        assert_answers(campaign, stats.norm.sf(3) * stats.norm.cdf(1) / feasible, within=0.03)


@pytest.mark.slow
def test_a_cheap_level_does_most_of_the_work():
    simulators = [lambda a, b: 0.9 * bent(a, b) + 0.2, bent]
    campaign = emulate(simulators, NORMALS, aim=AIM, costs=[0.05, 1], budget=9)
    assert sum(run.level == 0 for run in campaign.runs) > 20
    with pytest.warns(vt.VigfWarning, match="too few runs"):
        assert_answers(campaign, BENT, within=0.03)


@pytest.mark.slow
def test_a_random_simulator():
    def noisy(a, b, seed):
        return 0.6 * a + 0.64 * b + np.random.default_rng(seed).normal(0, 0.48)

    campaign = emulate(noisy, NORMALS, aim=vt.Threshold("y", above=2), noisy=True, budget=80)
    assert np.median(campaign.data.X[20:] @ [0.6, 0.64]) == pytest.approx(2, abs=1)
    estimate, low, high = vt.reliability(campaign, level=0.99).probability
    assert low <= stats.norm.sf(2) <= high
    # So few noisy runs may be half off. A regression that knows the simulator's form tells what they support.
    terms = np.column_stack([np.ones(80), campaign.data.X])
    (offset, *slopes), (squares,), *_ = np.linalg.lstsq(terms, campaign.data.values("y"))
    spread = np.sqrt(squares / (80 - 3) + np.sum(np.square(slopes)))
    assert estimate == pytest.approx(stats.norm.sf(2, offset, spread), rel=0.1)


def test_it_stops_when_the_answer_is_known(capsys):
    campaign = emulate(bent, NORMALS, aim=AIM, target_precision=0.1, budget=40, progress=True)
    found = vt.reliability(campaign)
    assert len(campaign.runs) < 25
    assert found.precision <= 0.1
    assert found.probability.estimate == pytest.approx(BENT, rel=0.2)
    assert "probability 0.00" in capsys.readouterr().err


@pytest.mark.slow
def test_it_does_not_stop_while_no_failure_is_found():
    campaign = emulate(lambda a, b: np.tanh(a) + np.cos(b), NORMALS, aim=AIM, target_precision=0.5, budget=16)
    assert len(campaign.runs) == 16


def test_a_colleague_goes_on_with_the_same_aim(aimed, tmp_path):
    path = tmp_path / "runs.db"
    emulate(bent, NORMALS, aim=AIM, budget=9, path=path)
    loaded = vt.Campaign.load(path)
    assert loaded.emulator.aim == (AIM,)
    twin = pickle.loads(pickle.dumps(loaded.emulator))
    saved = vt.Emulator.load(loaded.emulator.save(tmp_path / "emulator.vigf"))
    assert (
        (twin.aim, twin.distributions["a"].std())
        == (saved.aim, saved.distributions["a"].std())
        == ((AIM,), 1)
    )
    assert_allclose(loaded.ask()[0].x, aimed.runs[9].x)
    assert vt.Campaign(NORMALS, path=path).settings.aim == (AIM,)
    with pytest.raises(vt.InputError, match=r"has y is above 3, but got y is above 2\. .* call revise"):
        vt.Campaign(NORMALS, aim=vt.Threshold("y", above=2), path=path)


def test_revise_changes_and_removes_it(aimed, tmp_path):
    campaign = vt.Campaign(NORMALS, aim=AIM, seed=0, path=tmp_path / "runs.db")
    campaign.add(aimed.data.X, aimed.data.values("y"))
    campaign.revise(aim=vt.Threshold("y", below=-2))
    (run,) = vt.Campaign.load(campaign.path).ask()
    assert bent(*run.x) == pytest.approx(-2, abs=1)
    with pytest.raises(vt.InputError, match="'z'"):
        campaign.revise(aim=vt.Threshold("z", below=-2))
    campaign.revise(aim=False, distributions=False)
    loaded = vt.Campaign.load(campaign.path)
    assert (loaded.settings.aim, loaded.emulator.distributions) == ((), {})
    assert_array_equal(loaded.data.X, aimed.data.X)
    assert abs(loaded.ask()[0].x).max() > 4


def test_an_aim_at_an_output_that_is_not_there_costs_one_run(tmp_path):
    with pytest.raises(vt.InputError, match=r"'stres'.*stress"):
        emulate(
            lambda a, b: {"stress": a},
            NORMALS,
            aim=vt.Threshold("stres", above=1),
            budget=9,
            path=tmp_path / "a",
        )
    campaign = vt.Campaign.load(tmp_path / "a")
    assert [run.status for run in campaign.runs] == ["done"]
    campaign.revise(aim=vt.Threshold("stress", above=1))
    assert campaign.ask()[0].id == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"aim": "y > 3"}, "expected a Threshold"),
        ({"aim": AIM, "criterion": "mse"}, "cannot follow an aim"),
        ({"aim": vt.Threshold("y", below=0), "transform": "log"}, "can never reach"),
        ({"target_precision": 0.1}, "the campaign has none"),
        ({"aim": AIM, "target_precision": 0}, "target_precision"),
    ],
)
def test_what_cannot_work_is_refused_and_leaves_no_file(options, message, tmp_path):
    with pytest.raises(vt.InputError, match=message):
        emulate(bent, NORMALS, budget=9, path=tmp_path / "runs.db", **options)
    assert not (tmp_path / "runs.db").exists()
