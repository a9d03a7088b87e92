"""A simulator that is down, is misread, or fails in a part of its box. No time may be lost on it."""

import itertools
import time

import numpy as np
import pytest

import vigf_torch as vt
from tests.helpers import emulate, ripple, slow
from tests.running.simulators import QUICK, assert_complete, curve, ticket, tickets
from vigf_torch.running import progress


@pytest.mark.parametrize("options", [{}, slow({"workers": 3}), {"batch_size": 8}])
def test_an_outage_stops_the_campaign_soon_and_blames_no_region(tmp_path, options):
    def licensed(x):
        if ticket(tmp_path) >= 10 and not (tmp_path / "back").exists():
            raise OSError("The licence server is down.")
        return curve(x)

    options = {"budget": 40, "path": tmp_path / "runs.db", **QUICK, **options}
    with pytest.raises(vt.CampaignError, match=r"seems to be down.*The licence server is down"):
        vt.emulate(licensed, **options)
    assert tickets(tmp_path) <= 15 + options.get("workers", 0)
    stopped = vt.Campaign.load(options["path"])
    assert {run.status for run in stopped.runs} == {"done", "pending"}
    assert "licence" in stopped.history()[0].old["error"]
    (tmp_path / "back").touch()
    assert_complete(vt.emulate(licensed, **options), 40)


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
@pytest.mark.parametrize("kind", ["half", "stripes", "at random", "words"])
def test_a_simulator_that_often_fails_still_finishes(kind, seed):
    rng, calls = np.random.default_rng(seed), itertools.count()

    def simulator(x):
        next(calls)
        fails = {"stripes": np.sin(15 * x.sum()) > 0, "at random": rng.random() < 0.3}.get(kind, x[0] > 0.5)
        return ({"error": "diverged"} if kind == "words" else None) if fails else ripple(x)

    assert len(emulate(simulator, budget=30, seed=seed, kernel="paper").runs) == 30
    assert next(calls) <= 31


def test_a_streak_in_a_bad_region_costs_one_repeat():
    calls = []

    def simulator(x):
        calls.append(x[0])
        return None if 10 < len(calls) <= 13 else curve(x)

    assert_complete(vt.emulate(simulator, budget=16, **QUICK), 16, failed=3)
    assert (len(calls), calls[13]) == (17, calls[9])


@pytest.mark.parametrize("value", ["oops", (1, 2), {"y": "high"}])
def test_an_unusable_result_stops_the_campaign_at_once(tmp_path, value):
    def simulator(x):
        return value if ticket(tmp_path) < 2 else curve(x)

    with pytest.raises(vt.CampaignError, match="stopped at run 0"):
        vt.emulate(simulator, budget=5, path=tmp_path / "runs.db", **QUICK)
    assert tickets(tmp_path) == 1
    assert_complete(vt.emulate(simulator, budget=5, path=tmp_path / "runs.db", **QUICK), 5, failed=1)


@pytest.mark.parametrize("simulator", [curve, lambda x: {"y": curve(x)}])
def test_a_simulator_that_lacks_a_new_output_is_stopped_and_its_result_kept(tmp_path, simulator):
    options = {"path": tmp_path / "runs.db", **QUICK}
    (campaign := vt.emulate(simulator, budget=3, **options)).revise(outputs=["y", "z"])
    with pytest.raises(vt.CampaignError, match="Run 3 gave no z"):
        vt.emulate(simulator, budget=9, **options)
    assert_complete(campaign, 4)


def test_a_runner_follows_what_another_process_changes(tmp_path):
    def simulator(x):
        other, number = vt.Campaign.load(tmp_path / "runs.db"), ticket(tmp_path)
        if number == 3:
            other.retry()
            other.revise([(2, 3)])
        return None if number == 1 else curve(x)

    runs = vt.emulate(simulator, budget=8, path=tmp_path / "runs.db", **QUICK).runs
    assert all(2 <= run.x[0] <= 3 for run in runs[4:])
    assert "failed" not in {run.status for run in runs}


@pytest.mark.slow
def test_a_long_wait_is_not_silent(monkeypatch, capsys):
    monkeypatch.setattr(progress, "LOOK_SECONDS", 0)
    monkeypatch.setattr(progress, "SILENT_SECONDS", 0.1)
    vt.emulate(lambda x: time.sleep(1.2) or 1.0, budget=1, initial=1, timeout=60, **QUICK)
    assert "Waiting for run 0." in capsys.readouterr().err


def test_queued_runs_that_new_bounds_leave_out_are_not_made(tmp_path):
    def simulator(x):
        if ticket(tmp_path) == 0:
            vt.Campaign.load(tmp_path / "runs.db").revise([(0, 0.2)])
        return curve(x)

    campaign = vt.emulate(simulator, budget=8, initial=6, batch_size=2, path=tmp_path / "runs.db", **QUICK)
    assert (len(campaign.data), tickets(tmp_path)) == (8, 8)
    assert campaign.data.X[1:].max() <= 0.2


def test_a_campaign_goes_on_when_all_of_its_results_are_excluded(tmp_path):
    def simulator(x):
        return curve(x) if x[0] < 0.45 else None

    campaign = vt.emulate(simulator, budget=10, path=tmp_path / "runs.db", **QUICK)
    for run in campaign.data.ids.tolist():
        campaign.exclude(run)
    assert len(vt.emulate(simulator, budget=20, path=campaign.path, **QUICK).runs) == 20
