"""What a campaign's file keeps, how it is resumed, and what is refused."""

import copy
import json
import pickle
import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest
from gpytorch.kernels import MaternKernel

import vigf_torch as vt
from tests.helpers import SQUARE, points, ripple
from vigf_torch.campaign.store import FORMAT_VERSION, Store
from vigf_torch.errors import CampaignError, InputError

FORMATS = Path(__file__).with_name("formats")
ODD = ['a "b"', "it's; DROP TABLE runs; --", "<script>", "=1+1", "Δp 温度", "007", "nul\0", "\udcff"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "campaign.db"


def advance(campaign, count):
    for _ in range(count):
        (run,) = campaign.ask()
        campaign.tell(run, ripple(run.x))
    return campaign


def filled(path, count=5, **options):
    campaign, X = vt.Campaign(SQUARE, path=path, **options), np.random.default_rng(0).random((count, 2))
    campaign.add(X, ripple(X))
    return campaign


def sql(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def assert_refused(path, message):
    before = contents(path.parent)
    with pytest.raises(InputError, match=message):
        vt.Campaign.load(path)
    with pytest.raises(InputError, match=message):
        vt.Campaign(SQUARE, feasible=lambda x: True, path=path)
    assert contents(path.parent) == before


def test_floats_come_back_bit_for_bit(path):
    rng = np.random.default_rng(0)
    bits = rng.integers(2**64, size=200, dtype=np.uint64).view(float)
    y = np.array([-0.0, 5e-324, 1.7976931348623157e308, 0.1 + 0.2, 3.0, *bits[np.isfinite(bits)]])
    X, inputs = rng.random((len(y), 1)) / 4, [(-1 / 7, 1 / 3)]
    vt.Campaign(inputs, path=path).add(X, y)
    runs = vt.Campaign(inputs, path=path).runs
    assert points(runs).tobytes() == X.tobytes()
    assert np.array([run.outputs["y"] for run in runs]).tobytes() == y.tobytes()


def test_everything_comes_back(path):
    inputs = {"n": (1, 9, "int"), "p": (1, 30, "log")}
    campaign = vt.Campaign(inputs, levels=2, costs=[0.1, 7], initial=[3, 2], criterion="eigf", path=path)
    first, second, failed, cancelled, _ = campaign.ask(5)
    campaign.tell(second, {"b": 1, "a": 2})
    campaign.tell(first, {"a": 3, "b": 4})
    campaign.tell(failed, None, ValueError("no mesh"))
    campaign.cancel(cancelled)
    loaded = vt.Campaign.load(path)
    assert loaded.runs == campaign.runs
    assert loaded.to_frame().equals(campaign.to_frame())
    assert loaded.settings.record() == campaign.settings.record()
    assert [run.status for run in loaded.runs] == ["done", "done", "failed", "cancelled", "pending"]
    assert {run.level for run in loaded.runs} == {0, 1}
    assert all(type(run.inputs["n"]) is int for run in loaded.runs)


def test_sequence_inputs_are_still_passed_as_one_array(path):
    filled(path, 1)
    assert vt.Campaign.load(path, feasible=lambda x: x.shape == (2,)).ask()


@pytest.mark.parametrize("text", ODD, ids=ascii)
def test_odd_names_and_errors_stay_text(path, text):
    campaign = vt.Campaign({text: (0, 1)}, path=path)
    campaign.add([0.1, 0.2], {text + "!": [1, 2]})
    (failed,) = campaign.ask()
    campaign.tell(failed, None, text)
    runs = vt.Campaign.load(path).runs
    assert runs == campaign.runs
    assert (runs[0].inputs, runs[0].outputs) == ({text: 0.1}, {text + "!": 1})
    assert runs[2].error == text.replace("\udcff", "\\udcff")


@pytest.mark.parametrize("name", [*ODD[:5], ":memory:", "file:a?mode=ro#b", "100%25.db"], ids=ascii)
def test_an_odd_path_is_just_a_file(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    campaign = filled(name)
    monkeypatch.chdir(tmp_path.parent)
    assert list(contents(tmp_path)) == [name]
    assert vt.Campaign.load(campaign.path).runs == campaign.runs


def test_the_file_is_plain_sql_and_json_with_nothing_beside_it(path):
    advance(filled(path, 6), 1)
    assert list(contents(path.parent)) == [path.name]
    assert sql(path, "PRAGMA journal_mode") == [("delete",)]
    assert len([json.loads(value) for (value,) in sql(path, "SELECT value FROM notes")]) == 2
    for table in ("notes", "runs"):
        assert not any(isinstance(cell, bytes) for row in sql(path, f"SELECT * FROM {table}") for cell in row)


def test_looking_and_telling_again_write_nothing(path):
    (run, *_) = filled(path).runs
    before = path.read_bytes()
    campaign = vt.Campaign.load(path)
    campaign.tell(run, run.outputs)
    campaign.validate()
    with pytest.raises(InputError, match="already done"):
        campaign.tell(run, 99)
    with pytest.raises(InputError, match="no run True"):
        campaign.tell(True, 99)
    assert path.read_bytes() == before


def test_resuming_completes_the_starting_design(path):
    first = vt.Campaign(SQUARE, initial=9, path=path)
    first.ask(4)
    resumed = vt.Campaign(SQUARE, path=path)
    resumed.ask(5)
    unbroken = vt.Campaign(SQUARE, initial=9, seed=first.settings.seed).ask(9)
    assert np.array_equal(points(resumed.runs), points(unbroken))


def test_copies_go_on_from_the_stored_seed_and_parameters(path):
    original = advance(filled(path, 21, seed=3), 1)
    copies = [shutil.copy(path, path.with_name(name)) for name in ("a", "b", "refitted")]
    sql(copies[2], "DELETE FROM notes WHERE key != 'settings'")
    unbroken, a, b, refitted = (
        points(advance(each, 2).runs) for each in (original, *map(vt.Campaign.load, copies))
    )
    assert np.array_equal(a, b)
    assert np.allclose(a, unbroken, rtol=0, atol=1e-6)
    assert not np.array_equal(a, refitted)
    assert Store(copies[0]).read_note("steering 'y'")[0]["schedule"]["selected_at"] == [21]


SETTINGS = {"criterion": "mse", "kernel": "rbf", "levels": 2, "costs": [1, 5], "initial": [4, 3], "seed": 1}


def test_settings_that_are_left_out_come_from_the_file(path):
    stored = vt.Campaign(SQUARE, path=path, **SETTINGS).settings.record()
    for given in ({}, SETTINGS, {"costs": np.array([1, 5])}, {"initial": (4, 3)}):
        assert vt.Campaign(SQUARE, path=path, **given).settings.record() == stored


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("inputs", [(0, 1)]),
        ("inputs", [(0, 1), (0, 1 + 1e-15)]),
        ("inputs", [(0, 1), (0, 1, "int")]),
        ("inputs", {"x1": (0, 1), "x0": (0, 1)}),
        ("criterion", "vigf"),
        ("kernel", "auto"),
        ("kernel", MaternKernel()),
        ("levels", 1),
        ("costs", [1, 6]),
        ("initial", 4),
        ("seed", 0),
    ],
)
def test_settings_that_conflict_are_refused(path, key, value):
    filled(path, **SETTINGS)
    before = path.read_bytes()
    with pytest.raises(InputError, match=f"{key}: the campaign in .* has .*, but got"):
        vt.Campaign(**{"inputs": SQUARE, key: value}, feasible=lambda x: True, path=path)
    assert path.read_bytes() == before


def test_a_setting_that_an_older_file_lacks_has_its_default(path):
    filled(path)
    store = Store(path)
    settings = store.settings()
    del settings["constrained"]
    with store.writing():
        store.write_note("settings", settings)
    assert vt.Campaign.load(path).ask()


@pytest.mark.parametrize("from_the_start", [True, False])
def test_feasible_must_be_given_again(path, from_the_start):
    def left(x):
        return x[0] < 0.5

    filled(path, 2, feasible=left if from_the_start else None)
    (run,) = vt.Campaign.load(path, feasible=left).ask()
    without = vt.Campaign.load(path)
    with pytest.raises(InputError, match="Pass feasible= again"):
        without.ask()
    without.tell(run, 1.0)
    assert [run.status for run in without.runs] == ["done"] * 3
    assert np.isfinite(without.predict([0.2, 0.2]).mean)


def test_a_kernel_object_must_be_given_again(path):
    (run,) = filled(path, 6, kernel=MaternKernel(ard_num_dims=2)).ask()
    without = vt.Campaign.load(path)
    without.tell(run, ripple(run.x))
    for use in (without.ask, without.validate):
        with pytest.raises(InputError, match="Pass kernel= again"):
            use()
    assert vt.Campaign.load(path, kernel=MaternKernel(ard_num_dims=2)).ask()[0].id == 7


def test_what_is_refused_leaves_no_file(path):
    with pytest.raises(InputError, match="no campaign in"):
        vt.Campaign.load(path)
    with pytest.raises(InputError, match="Unknown kernel"):
        vt.Campaign(SQUARE, kernel="custom", path=path)
    for wrong in (path.parent, path / "below.db", path.with_name("x" * 999), "", "a\0", 3, b"bytes"):
        with pytest.raises(InputError, match=r"cannot hold a campaign|expected the name of a file"):
            vt.Campaign(SQUARE, path=wrong)
    assert not contents(path.parent)


def test_an_empty_file_becomes_a_campaign(path):
    path.touch()
    assert filled(path).runs == vt.Campaign.load(path).runs


def test_a_newer_file_is_refused(path):
    filled(path)
    sql(path, f"PRAGMA user_version = {FORMAT_VERSION + 1}")
    assert_refused(path, "Upgrade vigf-torch")


@pytest.mark.parametrize("data", [b"\n", b"x,y\n", b"x,y\n" * 5000, bytes(8192)], ids=len)
def test_another_kind_of_file_is_refused(path, data):
    path.write_bytes(data)
    assert_refused(path, "not a vigf-torch campaign")


@pytest.mark.parametrize("journal", ["DELETE", "WAL"])
def test_another_database_is_refused(tmp_path, journal):
    (tmp_path / "live").mkdir()
    with closing(sqlite3.connect(tmp_path / "live/other.db", isolation_level=None)) as other:
        other.executescript(f"PRAGMA journal_mode = {journal}; CREATE TABLE runs (id)")
        crashed = shutil.copytree(tmp_path / "live", tmp_path / "crashed")
    assert_refused(crashed / "other.db", "not a vigf-torch campaign")


@pytest.mark.parametrize("size", [1, 50, 100, 4096, 10000, -4096, -100, -1])
def test_a_truncated_file_is_refused(path, size):
    filled(path, 100)
    path.write_bytes(path.read_bytes()[:size])
    assert_refused(path, "damaged|not a vigf-torch campaign")


@pytest.mark.parametrize(
    "edit",
    [
        "UPDATE runs SET outputs = replace(outputs, '1', '2')",
        "UPDATE runs SET x = x'ff'",
        "UPDATE runs SET status = CAST(x'ff' AS TEXT)",
        "UPDATE notes SET value = '{'",
        "DELETE FROM notes",
        "DROP TABLE runs",
    ],
)
def test_changed_rows_are_refused(path, edit):
    filled(path)
    sql(path, edit)
    assert_refused(path, "damaged")


def test_a_missing_run_is_refused(path):
    filled(path)
    sql(path, "DELETE FROM runs WHERE id = 2")
    assert_refused(path, "run 2 is missing")


@pytest.mark.slow
def test_an_overwritten_file_is_refused_unless_nothing_was_hit(path):
    runs = filled(path, 100).runs
    whole, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for start in [*range(0, 128, 4), *range(128, len(whole) - 4, 61)]:
        data = whole[:start] + rng.bytes(4) + whole[start + 4 :]
        path.write_bytes(data)
        refused += 1
        with suppress(InputError):
            assert vt.Campaign.load(path).runs == runs
            refused -= 1
        assert contents(path.parent) == {path.name: data}
    assert refused > 100


def test_a_file_that_is_removed_takes_no_more_results(path):
    campaign = filled(path)
    twin = copy.deepcopy(campaign)
    path.unlink()
    for each in (campaign, twin):
        with pytest.raises(CampaignError, match="was not moved"):
            each.add([0.5, 0.5], 1.0)
    assert not contents(path.parent)


def test_a_backup_restored_under_a_campaign_in_use_is_not_spoilt(path):
    campaign = filled(path)
    backup = path.read_bytes()
    campaign.add([0.5, 0.5], 1.0)
    path.write_bytes(backup)
    with pytest.raises(CampaignError, match="replaced by an older file"):
        campaign.add([0.6, 0.6], 1.0)
    assert path.read_bytes() == backup


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))])
def test_a_copy_works_on_the_same_file(path, duplicate):
    campaign = advance(filled(path, 6), 1)
    twin = duplicate(campaign)
    (ours,), (theirs,) = campaign.ask(), twin.ask()
    twin.tell(ours, 1.0)
    campaign.tell(theirs, 2.0)
    assert (ours.id, theirs.id) == (7, 8)
    assert campaign.runs == twin.runs == vt.Campaign.load(path).runs


def test_an_ask_that_is_interrupted_leaves_nothing(path):
    def feasible(x):
        if len(campaign.runs) == stop:
            raise KeyboardInterrupt
        return True

    campaign, stop = vt.Campaign(SQUARE, feasible=feasible, path=path), 2
    with pytest.raises(KeyboardInterrupt):
        campaign.ask(4)
    assert campaign.runs == vt.Campaign.load(path).runs == []
    stop = None
    assert campaign.ask(4) == vt.Campaign.load(path).runs


def test_a_pickle_with_a_history_opens_whole(path):
    pickled = pickle.loads((FORMATS / "2.pickle").read_bytes())
    filed = vt.Campaign.load(shutil.copyfile(FORMATS / "2.db", path))
    assert (pickled.runs, pickled.history(), pickled.outputs) == (filed.runs, filed.history(), filed.outputs)
    assert [run.dropped for run in pickled.runs] == [run.dropped for run in filed.runs]


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_file_of_every_format_opens_whole_and_goes_on(path, version):
    shutil.copyfile(FORMATS / f"{version}.db", path)
    expected = json.loads((FORMATS / f"{version}.json").read_text())
    campaign = vt.Campaign.load(path)
    assert [{key: getattr(run, key) for key in expected[0]} for run in campaign.runs] == expected
    assert {run.status for run in campaign.runs} >= {"pending", "done", "failed", "cancelled"}
    history = json.loads((FORMATS / f"{version}.history.json").read_text()) if version > 1 else []
    assert [json.loads(change.text()) for change in campaign.history()] == history

    ((key,),) = sql(path, "SELECT max(key) FROM notes WHERE key LIKE 'steering _lift%'")
    stored = Store(path).read_note(key)
    (new,) = campaign.ask()
    assert Store(path).read_note(key)[0]["schedule"]["selected_at"] == stored[0]["schedule"]["selected_at"]
    campaign.tell(new, {"lift": 2.0, "drag": 4.0})
    assert vt.Campaign.load(path).runs[len(expected)].status == "done"
    assert np.isfinite(campaign.predict({"blades": 5, "pressure": 4}, "lift").mean)
