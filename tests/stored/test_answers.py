"""What version 0.6.0 stored of aimed campaigns, criteria and answers. `write_answers.py` made it."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import vigf_torch as vt
from tests.helpers import slow
from tests.stored import write_answers as written

FOLDER = Path(__file__).with_name("4e22322")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::vigf_torch.VigfWarning")


def unpickled(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def loaded_campaign(name, folder):
    return vt.Campaign.load(shutil.copyfile(FOLDER / f"{name}.db", folder / "campaign.db"))


def check_aim(emulator, name):
    aim = written.CAMPAIGNS[name][1].get("aim")
    assert emulator.aim == (() if aim is None else (aim,))


@pytest.mark.parametrize("name", written.CAMPAIGNS)
def test_an_emulator_predicts_as_it_did(name):
    emulator = vt.Emulator.load(FOLDER / f"{name}.vigf")
    check_aim(emulator, name)
    for output, (mean, std) in written.predictions(emulator).items():
        old_mean, old_std = EXPECTED[name]["predictions"][output]
        rounding = 1e-4 * np.abs(old_mean).max()
        assert_allclose(mean, old_mean, rtol=0, atol=rounding)
        assert_allclose(std, old_std, rtol=0.02, atol=rounding)


@pytest.mark.parametrize("name", written.CAMPAIGNS)
def test_a_campaign_is_whole(name, tmp_path):
    campaign = loaded_campaign(name, tmp_path)
    assert written.runs_of(campaign) == EXPECTED[name]["runs"]
    check_aim(campaign.emulator, name)


@pytest.mark.parametrize("name", [slow(name) for name in written.CAMPAIGNS])
def test_a_campaign_goes_on(name, tmp_path):
    campaign = loaded_campaign(name, tmp_path)
    (run,) = campaign.ask()
    simulator = np.ravel(written.CAMPAIGNS[name][0])[run.level]
    seed = {"seed": run.seed} if name == "noise" else {}
    campaign.tell(run, simulator(a=0.3, b=0.3, **seed))
    assert (run.id, run.status) == (len(EXPECTED[name]["runs"]), "done")


def test_a_pickled_campaign_with_failed_and_pending_runs():
    campaign = unpickled("campaign")
    assert written.runs_of(campaign) == EXPECTED["campaign"]
    assert {run.status for run in campaign.runs} == {"done", "failed", "pending"}
    assert campaign.emulator.distributions["b"].mean() == written.DISTRIBUTIONS["b"].mean()
    campaign.tell(campaign.runs[-1], written.fragile(0.3, 0.3))
    assert campaign.runs[-1].status == "done"


@pytest.mark.slow
def test_saved_emulators_answer_their_aims():
    probability = vt.reliability(vt.Emulator.load(FOLDER / "threshold.vigf")).probability
    assert probability.low <= EXPECTED["reliability"]["probability"][0] <= probability.high
    means = vt.calibrate(vt.Emulator.load(FOLDER / "curve.vigf"), size=400).summary()["mean"]
    assert_allclose(means, [0.35, 0.2], atol=0.03)


def test_a_state_dict():
    model = written.unfitted_model()
    model.load_state_dict(torch.load(FOLDER / "kriging.pt"))
    assert_allclose(written.moments(model), EXPECTED["kriging"], rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("name", EXPECTED["criteria"])
def test_a_pickled_criterion(name):
    criterion = unpickled("criteria")[name]
    assert_allclose(written.values_of(name, criterion), EXPECTED["criteria"][name], rtol=1e-2)
    proposed = vt.propose(criterion, criterion.model.bounds, seed=0, num_restarts=1, raw_samples=8, steps=1)
    assert proposed.isfinite().all()


@pytest.mark.parametrize("name", EXPECTED["spreads"])
def test_a_pickled_spread(name):
    spread, expected = unpickled("spreads")[name], EXPECTED["spreads"][name]
    described = written.spread_described(spread)
    assert described["means"] == pytest.approx(expected["means"])
    assert described["summary"] == pytest.approx(expected["summary"])
    assert described["probability"] == pytest.approx(expected["probability"])
    probability = spread.probability(next(iter(spread.shapes)), above=1.0)
    for estimate, low, high in (spread.summary().to_numpy().T, np.array(probability)):
        assert np.all((low - 1e-12 <= estimate) & (estimate <= high + 1e-12))


def test_a_pickled_reliability():
    reliability = unpickled("reliability")
    assert written.reliability_described(reliability) == EXPECTED["reliability"]
    assert reliability.thresholds == (written.THRESHOLD,)
    assert str(reliability).startswith("The probability that stress is above 2.7 is")


def test_a_pickled_calibration():
    calibration = unpickled("calibration")
    assert written.calibration_described(calibration) == EXPECTED["calibration"]
    assert calibration.measurements == (written.MEASUREMENT,)
    assert_allclose(calibration.summary()["mean"], [0.35, 0.2], atol=0.03)
    assert calibration.doubt_ratio < 0.5
    assert not calibration.advice
    assert calibration.implausibility(a=0.35, b=0.2) < 1
    for plausible in (calibration.plausible, unpickled("plausible")):
        assert plausible(written.AT).tolist() == [False, True, False, False]


def test_pickled_records():
    validation, finding, interval, probability = unpickled("records")
    assert list(validation) == EXPECTED["records"]["validation"]
    assert validation.in_words().startswith("NRMSE")
    assert (finding.kind, finding.runs, str(finding)) == ("gap", (), EXPECTED["records"]["finding"])
    assert (interval.low < interval.high).all()
    assert probability.estimate == EXPECTED["reliability"]["probability"][0]
