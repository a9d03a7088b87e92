"""Correcting runs and revising settings: what follows is as if it had been so from the start."""

import datetime
import pickle
import shutil
from pathlib import PureWindowsPath

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vigf_torch as vt
from tests.campaign.test_storage import FORMATS, sql
from tests.helpers import points, ripple, uniform
from vigf_torch.analysis.report import write_report
from vigf_torch.campaign.disks import uri_of

INPUTS, X, AT = {"a": (0, 1), "b": (0, 1)}, uniform(14, 2, 0).numpy(), uniform(5, 2).numpy()
QUICK = {"kernel": "matern52", "seed": 0}


@pytest.fixture(params=["in a file", "in memory"])
def campaign(request, tmp_path):
    campaign = vt.Campaign(
        INPUTS, path=tmp_path / "runs.db" if request.param == "in a file" else None, **QUICK
    )
    campaign.add(X, ripple(X))
    return campaign


def fresh(X, y, inputs=INPUTS, **options):
    (campaign := vt.Campaign(inputs, **QUICK | options)).add(X, y)
    return campaign


def state(campaign):
    return campaign.settings.record(), campaign.to_frame().to_csv(), campaign.history()


def assert_lasts(campaign):
    assert state(pickle.loads(pickle.dumps(campaign))) == state(campaign)
    assert not campaign.path or state(vt.Campaign.load(campaign.path)) == state(campaign)


def test_an_amended_result_leaves_no_trace_in_the_emulator_or_the_design(campaign):
    campaign.amend(3, 50.0)
    spoilt, start = campaign.emulator, datetime.datetime.now(datetime.UTC)
    campaign.cancel(campaign.ask()[0])
    campaign.amend(3, ripple(X[3]))
    (sound := fresh(X, ripple(X))).cancel(sound.ask()[0])
    assert_allclose(campaign.predict(AT), sound.predict(AT))
    assert_allclose(points(campaign.ask()), points(sound.ask()), atol=1e-6)
    assert spoilt.mean(X[3]) == pytest.approx(50, rel=0.2)
    change = campaign.history()[-1]
    assert change[1:] == ("amend", 3, {"outputs": {"y": 50.0}}, {"outputs": {"y": ripple(X[3])}})
    assert start <= change.time <= datetime.datetime.now(datetime.UTC)
    assert_lasts(campaign)


def test_an_excluded_run_is_left_out_and_taken_back(campaign):
    before = campaign.predict(AT)
    campaign.exclude(3, reason="The mesh tangled.")
    campaign.exclude(3)
    campaign.tell(3, ripple(X[3]))
    assert_allclose(campaign.predict(AT), fresh(np.delete(X, 3, 0), np.delete(ripple(X), 3)).predict(AT))
    assert list(campaign.to_frame().loc[3, ["status", "y", "error"]]) == [
        "excluded",
        ripple(X[3]),
        "The mesh tangled.",
    ]
    assert_lasts(campaign)
    campaign.include(3)
    assert_allclose(campaign.predict(AT), before)
    assert [change.action for change in campaign.history()] == ["exclude", "include"]


def test_a_failure_outlasts_being_excluded_retried_and_told(campaign):
    campaign.tell(run := campaign.ask()[0], None, "No licence.")
    campaign.exclude(run, "Not the box's fault.")
    campaign.include(run)
    assert (run.status, run.error) == ("failed", "No licence.")
    assert campaign.retry() == [run]
    assert (run.status, campaign.history()[-1].old["error"]) == ("pending", "No licence.")
    assert campaign.retry() == []


def test_retried_runs_cost_the_budget_nothing_more(tmp_path):
    options = {"budget": 10, "path": tmp_path / "runs.db", "progress": False, **QUICK}
    first = vt.emulate(lambda x: None if x[0] > 0.8 else x[1], [(0, 1)] * 2, **options)
    assert first.retry()
    runs = vt.emulate(lambda x: x[1], [(0, 1)] * 2, **options).runs
    assert [run.status for run in runs] == ["done"] * 10


@pytest.mark.filterwarnings("ignore:.*(outside the bounds|leave out)")
@pytest.mark.parametrize(
    "change",
    [
        {"inputs": {"a": (-1, 3), "b": (0, 1)}},
        {"inputs": {"a": (0.2, 0.7), "b": (1e-3, 1, "log")}},
        {"kernel": "rbf", "transform": None, "criterion": "mse"},
    ],
)
def test_a_revised_campaign_is_as_one_that_began_so(campaign, change):
    campaign.predict(AT)
    campaign.cancel(campaign.ask()[0])
    campaign.revise(**change)
    (other := fresh(X, ripple(X), **change)).cancel(other.ask()[0])
    assert_allclose(campaign.predict(AT), other.predict(AT))
    assert_allclose(points(campaign.ask()), points(other.ask()), atol=1e-6)
    assert_lasts(campaign)
    campaign.revise(**change)
    assert len(campaign.history()) == 1


def test_a_new_input_is_held_in_the_old_runs_and_then_learnt(campaign):
    def simulator(load, a, b):
        return ripple(np.array([a, b])) + (load - 1000) / 1000

    (waiting,) = campaign.ask()
    copy = pickle.loads(pickle.dumps(waiting))
    campaign.revise({"load": (500, 2000), **INPUTS}, held={"load": 1000})
    assert campaign.runs[3].inputs == {"load": 1000, "a": X[3, 0], "b": X[3, 1]}
    assert [finding.kind for finding in campaign.check()] == ["constant input"]
    campaign.tell(copy, simulator(**waiting.inputs))
    for _ in range(15):
        campaign.tell(run := campaign.ask()[0], simulator(**run.inputs))
    assert campaign.predict([1800, 0.5, 0.5]).mean == pytest.approx(simulator(1800, 0.5, 0.5), abs=0.05)
    assert_lasts(campaign)


def test_runs_that_lack_a_new_output_still_count_for_the_old(campaign, tmp_path):
    before, (waiting,) = campaign.predict(AT), campaign.ask()
    campaign.revise(outputs=["y", "z"])
    assert_allclose(campaign.predict(AT, "y"), before)
    with pytest.raises(vt.CampaignError, match="No run has a result for z"):
        campaign.predict(AT, "z")
    campaign.tell(waiting, ripple(waiting.x))
    campaign.tell(0, {"z": X[0].sum()})
    assert [finding[:2] for finding in campaign.check("z")] == [("few runs", "z")]
    for _ in range(9):
        campaign.tell(run := campaign.ask()[0], {"y": ripple(run.x), "z": run.x.sum()})
    loaded = vt.Emulator.load(campaign.emulator.save(tmp_path / "saved.vigf"))
    assert_allclose(loaded.mean(AT), np.c_[ripple(AT), AT.sum(axis=1)], atol=0.02)
    assert campaign.to_frame()[["y", "z"]].count().tolist() == [24, 10]
    assert_lasts(campaign)


@pytest.mark.slow
def test_the_report_says_that_a_new_output_has_too_few_runs(campaign, tmp_path):
    campaign.revise(outputs=["y", "z"])
    campaign.tell(0, {"z": X[0].sum()})
    assert "For z: There are too few" in write_report(campaign, tmp_path / "page.html").read_text("utf-8")


def test_a_dropped_output_is_kept_and_can_come_back(campaign):
    campaign.revise(outputs=["y", "z"])
    for run in campaign.runs:
        campaign.tell(run, {"z": run.id})
    campaign.revise(outputs=["z"])
    (run,) = campaign.add([0.5, 0.5], {"y": 7, "z": 8})
    campaign.amend(run, 9)
    assert (run.outputs, campaign.emulator.outputs) == ({"z": 9}, ("z",))
    assert_lasts(campaign)
    campaign.revise(outputs=["y", "z"])
    assert list(campaign.to_frame()["y"]) == [*ripple(X), 7]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.amend(14, 1.0), "run 14 is pending"),
        (lambda c: c.amend(0, {"z": 1.0}), "Expected the outputs"),
        (lambda c: c.exclude(99), "no run 99"),
        (lambda c: c.retry([15, 0]), "run 0 is done"),
        (lambda c: c.revise({"a": (0, 1)}), "b cannot be dropped"),
        (lambda c: c.revise(INPUTS | {"c": (0, 1)}), "Say what it was"),
        (lambda c: c.revise(INPUTS | {"c": (1, 9, "int")}, held={"c": 1.5}), "whole number"),
        (lambda c: c.revise(held={"a": 1}), "not a new input"),
        (lambda c: c.revise(INPUTS | {"a": (0.1, 1, "log")}), r"got 0 in run 1[45]"),
        (lambda c: c.revise(outputs=[]), "names of all outputs"),
        (lambda c: c.revise(INPUTS | {"a": (0, 2)}, kernel="best"), "Unknown kernel"),
    ],
)
def test_what_is_refused_changes_nothing(campaign, change, message):
    campaign.ask()
    campaign.add([0, 0.5], [np.nan])
    before = state(campaign)
    with pytest.raises(vt.InputError, match=message):
        change(campaign)
    assert state(campaign) == before
    assert_lasts(campaign)


def test_no_run_gets_back_onto_a_scale_that_cannot_hold_it():
    campaign = vt.Campaign({"a": (-9, -1)}, **QUICK)
    campaign.cancel(late := campaign.ask()[0])
    campaign.exclude(old := campaign.add([-2], [1.0])[0])
    campaign.revise({"a": (1, 9, "log")})
    campaign.add([1, 3, 9], [1, 2, 3])
    for change in (lambda: campaign.tell(late, 5.0), lambda: campaign.amend(old, None)):
        with pytest.warns(vt.VigfWarning, match="excluded"):
            change()
    with pytest.raises(vt.InputError, match="log scale"):
        campaign.include(late)
    assert (late.outputs, len(campaign.ask())) == ({"y": 5}, 1)


def test_changes_that_are_interrupted_are_all_undone(campaign):
    before = state(campaign)
    with pytest.raises(KeyboardInterrupt), campaign.driver.transaction():  # noqa: PT012
        campaign.revise(INPUTS | {"c": (0, 1)}, held={"c": 0}, outputs=["z"])
        campaign.exclude(1)
        raise KeyboardInterrupt
    assert state(campaign) == before
    assert_lasts(campaign)


def test_another_open_campaign_sees_each_change(tmp_path):
    (ours := vt.Campaign(INPUTS, path=tmp_path / "runs.db", **QUICK)).add(X, ripple(X))
    (theirs := vt.Campaign.load(ours.path)).ask()
    theirs.predict(AT)
    ours.amend(0, 2.0)
    assert theirs.predict(X[0]).mean == pytest.approx(2, abs=0.3)
    ours.revise(INPUTS | {"c": (2, 3)}, held={"c": 2}, outputs=["y", "z"], units={"c": "m"})
    assert list(theirs.ask()[0].inputs) == ["a", "b", "c"]
    assert state(theirs) == state(ours)
    with pytest.raises(vt.InputError, match="call revise"):
        vt.Campaign(INPUTS, path=ours.path)


def test_a_file_of_format_1_is_migrated_by_its_first_change_and_not_before(tmp_path):
    path = shutil.copyfile(FORMATS / "1.db", tmp_path / "old.db")
    campaign = vt.Campaign.load(path, feasible=lambda **_: True)
    runs, (done, *_) = state(campaign)[1], campaign.data.ids.tolist()
    assert campaign.history() == []
    campaign.include(done)
    with pytest.raises(vt.InputError):
        campaign.retry(done)
    assert path.read_bytes() == (FORMATS / "1.db").read_bytes()
    campaign.exclude(done)
    campaign.include(done)
    assert sql(path, "PRAGMA user_version") == [(4,)]
    assert state(vt.Campaign.load(path))[1] == runs


@pytest.mark.parametrize("edit", ["DELETE FROM history WHERE id = 1", "UPDATE history SET change = '{}'"])
def test_a_damaged_history_is_refused(tmp_path, edit):
    (campaign := vt.Campaign(INPUTS, path=tmp_path / "runs.db")).add(X, ripple(X))
    campaign.exclude(0)
    campaign.exclude(1)
    sql(campaign.path, edit)
    with pytest.raises(vt.InputError, match="damaged"):
        vt.Campaign.load(campaign.path)


def test_a_windows_network_path_names_no_host():
    assert uri_of(PureWindowsPath(r"\\server\share\my runs.db")) == "file:////server/share/my%20runs.db"
    assert uri_of(PureWindowsPath(r"C:\runs.db")) == "file:///C:/runs.db"
