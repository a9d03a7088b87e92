"""What a release stored opens whole. `write.py` made the files, and recorded what they held."""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import vigf_torch as vt
from tests.campaign.test_storage import FORMATS, sql
from tests.helpers import points, slow
from tests.stored import write, write_aims, write_emulator, write_format_4, write_gradients, write_kinds
from vigf_torch.campaign.store import Store

FOLDER = Path(__file__).with_name("a591bf6")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
NAMED = ["paper", "matern52"]
LARGE = ["warp", "front"]
MODELS = ["kriging", "held", "hierarchical"]
# The default emulator's bands are up to five times as wide as those that were stored.
MOST_WIDENING = 8


def unpickled(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def take_runs(fresh, stored):
    """The stored outputs come from another processor, and a fit magnifies a change in their last bit."""
    assert torch.equal(stored.train_inputs[0], fresh.train_inputs[0])
    assert_allclose(stored.train_targets, fresh.train_targets, rtol=0, atol=1e-14)
    fresh.set_train_data(stored.train_inputs[0], stored.train_targets)


def check_whole_and_go_on(campaign, name, expected):
    found = write.described(campaign)
    assert (found["runs"], found["transforms"]) == (expected["runs"], expected["transforms"])
    (mean, std), (old_mean, old_std) = np.array(found["prediction"]), np.array(expected["prediction"])
    if name in NAMED:
        assert_allclose([mean, std], [old_mean, old_std], rtol=1e-4)
    else:
        # The default emulator is fitted afresh. It may have improved, but only within the stored band.
        assert (abs(mean - old_mean) < 3 * old_std).all()
        assert (std < MOST_WIDENING * old_std).all()
    (run,), simulators = campaign.ask(), np.ravel(write.CAMPAIGNS[name][0])
    assert run.id == len(expected["runs"])
    campaign.tell(run, simulators[run.level](0.3, 0.3))
    assert campaign.runs[-1].status == "done"


@pytest.mark.parametrize("name", [slow(name) if name in LARGE else name for name in write.CAMPAIGNS])
def test_a_campaigns_file(name, tmp_path):
    path = shutil.copyfile(FOLDER / f"{name}.db", tmp_path / "campaign.db")
    campaign = vt.Campaign.load(path, feasible=write.CAMPAIGNS[name][1].get("feasible"))
    check_whole_and_go_on(campaign, name, EXPECTED[name])


@pytest.mark.parametrize("name", ["levels", "failed"])
def test_a_pickled_campaign(name):
    check_whole_and_go_on(unpickled(name), name, EXPECTED[f"{name}.pickle"])


@pytest.mark.parametrize("name", MODELS)
def test_a_state_dict(name):
    model = write.unfitted_models()[name]
    model.load_state_dict(torch.load(FOLDER / f"{name}.pt"))
    assert_allclose(write.moments(model), EXPECTED[name], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_a_pickled_model(name):
    model = unpickled(name)
    for twin in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(write.moments(twin), EXPECTED[name], rtol=1e-4, atol=1e-6)
    fresh = write.unfitted_models()[name]
    take_runs(fresh, model)
    if name == "hierarchical":
        take_runs(fresh.lower, model.lower)
        fresh.lower.load_state_dict(model.lower.state_dict())
    assert_allclose(write.moments(model.fit()), write.moments(fresh.fit()))


def test_a_pickled_criterion():
    at = torch.tensor(np.insert(write.AT, 2, 1, axis=1))[:, None]
    assert_allclose(unpickled("criterion")(at), EXPECTED["criterion"], rtol=1e-2)


@pytest.mark.slow
def test_pickled_records_open_before_the_package_is_imported():
    code = (
        "import pickle; run, prediction, validation = pickle.load(open('records.pickle', 'rb'))"
        "\nprint(run, prediction.mean.shape, validation.q2 > 0.9)"
    )
    assert "status='done'" in (
        shown := subprocess.check_output([sys.executable, "-c", code], text=True, cwd=FOLDER)
    )
    assert shown.endswith("(6, 2) True\n")


@pytest.mark.parametrize("name", NAMED)
def test_the_design_of_a_named_kernel_begins_as_it_did(name):
    """The six runs of the starting design are the same, and so is the peak that the first search finds."""
    runs, expected = (
        points(write.emulate(name).runs),
        [list(run["inputs"].values()) for run in EXPECTED[name]["runs"]],
    )
    assert_allclose(runs[:6], expected[:6], atol=1e-9)
    assert_allclose(runs[6], expected[6], atol=0.02)


@pytest.mark.parametrize("name", ["logged", "warp", "front", "levels"])
def test_steering_goes_on_from_the_stored_kernel(name, tmp_path):
    path = shutil.copyfile(FOLDER / f"{name}.db", tmp_path / "campaign.db")
    before = Store(path).read_note("steering 'y'")
    vt.Campaign.load(path).ask()
    for old, new in zip(before, Store(path).read_note("steering 'y'"), strict=True):
        assert (new["kernel"], new["logged"]) == (old["kernel"], old["logged"])
        assert new["schedule"]["selected_at"] == old["schedule"]["selected_at"]


def test_a_saved_emulator_and_plain_state():
    folder = FOLDER.with_name("0.2.0")
    expected = json.loads((folder / "expected.json").read_text())
    campaign, pickled, model = pickle.loads((folder / "all.pickle").read_bytes())
    for emulator in (vt.Emulator.load(folder / "emulator.vigf"), pickled):
        assert_allclose(write_emulator.answers(emulator), expected["emulator"], rtol=1e-3, atol=1e-4)
        assert_allclose(emulator.validate(), expected["validation"])
    # A campaign fits its emulator afresh under a new version.
    (mean, std, *_), (old_mean, old_std, *_) = np.array(
        [write_emulator.answers(campaign.emulator), expected["emulator"]]
    )
    truth = np.column_stack(
        [function(*np.transpose(write.AT)) for function in (write.power_law, write.decades)]
    )
    assert (abs(mean - old_mean) < old_std).all()
    assert (abs(mean - truth) < 3 * std).all()
    assert (std < MOST_WIDENING * old_std).all()
    (restored := write.unfitted_models()["kriging"]).load_state_dict(torch.load(folder / "kriging.pt"))
    for each in (model, restored):
        assert_allclose(write.moments(each), expected["kriging"], rtol=1e-4, atol=1e-6)


def test_categories_arrays_and_noise(tmp_path):
    folder = FOLDER.with_name("0.3.0")
    expected = json.loads((folder / "expected.json").read_text())
    pickled, model = pickle.loads((folder / "all.pickle").read_bytes())
    for emulator in (vt.Emulator.load(folder / "emulator.vigf"), pickled):
        assert_allclose(write_kinds.answers(emulator), expected["emulator"], rtol=1e-3, atol=1e-4)
    at = model.train_inputs[0]
    assert_allclose(model.posterior(at).mean, pickled["sag"].model.posterior(at).mean)
    campaign = vt.Campaign.load(shutil.copyfile(folder / "campaign.db", tmp_path / "campaign.db"))
    assert write_kinds.runs_of(campaign) == expected["runs"]
    assert [change.action for change in campaign.history()] == ["amend", "exclude"]
    assert campaign.ask()[0].id == len(expected["runs"])


def test_distributions_and_an_aim(tmp_path):
    folder = FOLDER.with_name("0.6.0")
    expected = json.loads((folder / "expected.json").read_text())
    saved, pickled = (
        vt.Emulator.load(folder / "aimed.vigf"),
        pickle.loads((folder / "aimed.pickle").read_bytes()),
    )
    campaign = vt.Campaign.load(shutil.copyfile(FORMATS / "3.db", tmp_path / "campaign.db"))
    for emulator in (saved, pickled):
        assert_allclose(emulator.predict(write_aims.AT), expected, rtol=1e-2, atol=1e-4)
    for emulator in (saved, pickled, campaign.emulator):
        assert emulator.aim == write_aims.AIM
        assert emulator.distributions["blades"] == write_aims.DISTRIBUTIONS["blades"]
        assert emulator.distributions["pressure"].ppf(0.9) == write_aims.INPUTS["pressure"].ppf(0.9)


def test_failed_runs_and_a_stop(tmp_path):
    folder = FOLDER.with_name("0.7.0")
    expected = json.loads((folder / "expected.json").read_text())
    saved = vt.Emulator.load(folder / "crashing.vigf")
    with pytest.warns(vt.VigfWarning, match="gave no result"):
        assert_allclose(vt.reliability(saved, write_format_4.AIM).probability, expected, rtol=0.05)
    path = shutil.copyfile(FORMATS / "4.db", tmp_path / "campaign.db")
    assert_allclose(vt.Campaign.load(path).data.failed, saved.data.failed)
    assert Store(path).read_note("test of a stop")["stopped_at"] == 22


def test_gradients_bounds_coordinates_and_a_measurement(tmp_path):
    folder = FOLDER.with_name("0.6.0")
    saved = vt.Emulator.load(folder / "gradients.vigf")
    campaign = vt.Campaign.load(shutil.copyfile(folder / "gradients.db", tmp_path / "campaign.db"))
    expected = json.loads((folder / "gradients.json").read_text())
    assert_allclose(saved.predict(write_gradients.AT, "area"), expected, rtol=1e-3, atol=1e-4)
    for emulator in (saved, campaign.emulator):
        rate, dose = emulator.data.X.T
        assert_allclose(emulator.data.derivatives["area"], np.c_[-dose / rate**2, 1 / rate])
        assert emulator.aim[0].record() == write_gradients.AIM.record()
        assert emulator.coordinates["left"]["time"].tolist() == write_gradients.TIMES
        assert emulator.modelling.bounds["left"].low == 0


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_file_takes_an_aim(version, tmp_path):
    path = shutil.copyfile(FORMATS / f"{version}.db", tmp_path / "campaign.db")
    campaign = vt.Campaign.load(path)
    runs = campaign.runs
    assert (campaign.emulator.aim, campaign.emulator.distributions) == ((), {})
    campaign.revise(aim=write_aims.AIM, distributions={"blades": 5})
    loaded = vt.Campaign.load(path)
    assert sql(path, "PRAGMA user_version") == [(4,)]
    assert (loaded.runs, loaded.emulator.aim) == (runs, write_aims.AIM)
    assert loaded.ask()[0].inputs["blades"] == 5


def test_a_pickled_calibration():
    found, campaign = pickle.loads((FOLDER.with_name("279afd8") / "calibration.pickle").read_bytes())
    assert found.measurements[0].record()["observed"] == {"sum": 0.9, "line": [0.4, None, 1.4]}
    assert found.summary()["mean"]["a"] == pytest.approx(0.4, abs=0.005)
    assert found.plausible(a=[0.35, 0.33]).tolist() == [True, False]
    assert found.doubt_ratio < 0.1
    assert vt.plots.fit(found)[1].get_ylabel() == "line"
    assert campaign.ask()[0].inputs["a"] == pytest.approx(0.4, abs=0.06)
