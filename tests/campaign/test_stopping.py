"""A stop is a claim, and fresh runs test it."""

from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pytest
from scipy import stats

import vigf_torch as vt
from benchmarks.accuracy.matching import run_until
from benchmarks.honesty.answers import judged, misses
from benchmarks.problems.experiments import Case
from tests.helpers import emulate, slow

BOX, NORMALS = {"a": (0, 1), "b": (0, 1)}, {"a": stats.norm(), "b": stats.norm()}
POINTS = np.random.default_rng(0).random((4000, 2))
PLAIN = {"target_nrmse": 0.02, "kernel": "rbf"}


def plane(a, b):
    return a + b


def test_a_plain_study_stops_after_its_fresh_runs_and_stays_stopped(tmp_path, capsys):
    campaign = emulate(plane, BOX, budget=40, path=tmp_path / "runs.db", progress=True, **PLAIN)
    assert len(campaign.runs) == 12 + 8
    assert "8 fresh runs in the largest gaps held no surprise" in capsys.readouterr().err
    assert len(emulate(plane, BOX, budget=40, path=campaign.path, **PLAIN).runs) == 20
    assert "under about 14%" in vt.Campaign.load(campaign.path).driver.stop_in_words()
    campaign.exclude(0)
    assert campaign.driver.stop_in_words() is None


def test_a_test_that_the_budget_cut_short_goes_on(tmp_path):
    campaign = emulate(plane, BOX, budget=15, path=tmp_path / "runs.db", **PLAIN)
    assert (len(campaign.runs), campaign.driver.stop_in_words()) == (15, None)
    assert len(emulate(plane, BOX, budget=40, path=campaign.path, **PLAIN).runs) == 20


def test_a_test_that_ends_with_the_budget_is_judged():
    assert "8 fresh runs" in emulate(plane, BOX, budget=20, **PLAIN).driver.stop_in_words()


def test_a_fresh_run_that_fails_is_replaced():
    calls = count()
    campaign = emulate(lambda a, b: None if next(calls) in (13, 16) else a + b, BOX, budget=40, **PLAIN)
    assert (len(campaign.runs), len(campaign.data)) == (22, 20)
    assert "8 fresh runs" in campaign.driver.stop_in_words()


@pytest.mark.parametrize("options", [{"batch_size": 3}, {}])
def test_workers_wait_for_the_fresh_runs(options):
    with ThreadPoolExecutor(3) as executor:
        campaign = emulate(plane, BOX, budget=60, workers=3, executor=executor, **PLAIN, **options)
    assert {run.status for run in campaign.runs} == {"done"}
    assert 20 <= len(campaign.runs) <= 26
    assert "8 fresh runs" in campaign.driver.stop_in_words()


def test_a_box_that_is_full_needs_no_test():
    campaign = emulate(lambda n: n / 3, {"n": (1, 12, "int")}, budget=30, **PLAIN)
    assert len(campaign.runs) == 12


@pytest.mark.slow
def test_the_fresh_runs_are_of_the_top_level_and_feasible():
    simulators = [lambda a, b: a + 0.9 * b, plane]
    campaign = emulate(simulators, BOX, costs=[0.1, 1], budget=60, feasible=lambda a, b: a < b + 0.5, **PLAIN)
    assert "8 fresh runs" in campaign.driver.stop_in_words()
    assert all(run.level == 1 and run.x[0] < run.x[1] + 0.5 for run in campaign.runs[-8:])


@pytest.mark.slow
@pytest.mark.parametrize(
    "feature",
    [
        lambda a, b: 2 * np.exp(-((a - 0.7) ** 2 + (b - 0.35) ** 2) / 0.0098),
        lambda a, b: 1.0 * ((a > 0.7) & (b < 0.3)),
        lambda a, b: 4 * np.maximum(0, a - b - 0.6),
    ],
    ids=["bump", "step", "kink"],
)
def test_a_second_feature_sends_the_campaign_on(feature):
    def simulator(a, b):
        return a + b + feature(a, b)

    campaign = emulate(simulator, BOX, budget=40, target_nrmse=0.02, seed=2)
    assert len(campaign.runs) == 40 or campaign.emulator.test(POINTS, simulator(*POINTS.T)).nrmse < 0.04


@pytest.mark.slow
def test_a_second_way_of_failing_is_found():
    def simulator(a, b):
        return a + 6 * np.exp(-((a + 1) ** 2 + (b - 2) ** 2) / 0.5)

    campaign = emulate(
        simulator, NORMALS, aim=vt.Threshold("y", above=3), target_precision=0.1, budget=50, seed=1
    )
    assert vt.reliability(campaign).probability.estimate == pytest.approx(0.011, rel=0.25)


@pytest.mark.slow
def test_a_second_answer_is_found():
    def simulator(a, b):
        return {"u": a - 0.62 * np.exp(-((a - 0.8) ** 2 + (b - 0.5) ** 2) / 0.02), "v": b}

    aim = vt.Measurement({"u": 0.2, "v": 0.5}, {"u": 0.02, "v": 0.02})
    found = vt.calibrate(emulate(simulator, BOX, aim=aim, target_precision=0.3, budget=50))
    assert np.mean(found.samples["a"] > 0.5) == pytest.approx(0.55, abs=0.1)
    assert found.doubt_ratio <= 0.3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::vigf_torch.VigfWarning")
def test_the_lean_mixture_in_the_shock_tube_is_found():
    case = Case("Shock tube", 1)
    campaign = run_until(48, vt.Campaign(case.problem.inputs, aim=case.measurements, seed=1), case)
    assert np.mean(vt.calibrate(campaign, size=2000).samples["ratio"] < 1.3) == pytest.approx(0.8, abs=0.2)


@pytest.mark.slow
def test_runs_are_not_spent_on_what_they_cannot_narrow():
    def simulator(a, b):
        return None if b > 2 else a

    with pytest.warns(vt.VigfWarning, match="The campaign has stopped.* gave no result"):
        campaign = emulate(
            simulator, NORMALS, aim=vt.Threshold("y", above=3.5), target_precision=0.1, budget=50
        )
    assert len(campaign.runs) < 50
    with pytest.warns(vt.VigfWarning, match="gave no result"):
        assert vt.reliability(campaign).probability.high >= stats.norm.sf(2)


@pytest.mark.parametrize(
    "study",
    [
        ("box", "plain", 0),
        slow(("box", "second feature", 1)),
        slow(("threshold", "table of samples", 0)),
        slow(("threshold", "crashes", 3)),
        slow(("measurement", "second feature", 3)),
        slow(("propagation", "table of samples", 2)),
        slow(("propagation", "crashes", 0)),
    ],
    ids=lambda study: f"{study[0]}, {study[1]}",
)
def test_a_random_study_is_not_confidently_wrong(study):
    assert not judged(*study).is_confidently_wrong


def test_an_interval_is_missed_only_by_more_than_its_width():
    assert [misses(truth, 1, 2) for truth in (-0.1, 0.1, 1.5, 2.9, 3.1)] == [True, False, False, False, True]
