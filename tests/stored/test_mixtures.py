"""What version 0.4.0 stored of each kind of emulator, and of each kernel. `write_mixtures.py` made it."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import vigf_torch as vt
from tests.stored import write_format_3
from tests.stored import write_mixtures as written

FOLDER = Path(__file__).with_name("279afd8")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def check_predicts_as_it_did(emulator, expected):
    """Another processor rounds otherwise, and a smooth kernel magnifies that to a few parts in a million."""
    assert emulator.transforms == expected["transforms"]
    for output, answers in expected["answers"].items():
        (mean, *stds, low, high), found = np.array(answers), written.answers(emulator, output)
        rounding = 1e-5 * abs(mean).max()
        assert_allclose(found[0], mean, rtol=0, atol=rounding)
        assert_allclose(found[1:3], stds, rtol=0.01, atol=rounding)
        assert_allclose(found[3:] - found[0], [low - mean, high - mean], rtol=0.01, atol=rounding)
    assert_allclose(emulator.validate(), expected["validation"])


@pytest.mark.filterwarnings("ignore:Run 15 gave the root mean square")  # That finding is stored too.
@pytest.mark.parametrize("name", written.CAMPAIGNS)
def test_an_emulator_predicts_as_it_did(name, tmp_path):
    loaded = vt.Emulator.load(FOLDER / f"{name}.vigf")
    pickled = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    saved_again = vt.Emulator.load(loaded.save(tmp_path / "again.vigf"))
    for emulator in (loaded, pickled, saved_again):
        check_predicts_as_it_did(emulator, EXPECTED[name])


@pytest.mark.parametrize("name", write_format_3.NAMES)
def test_an_emulator_of_format_3_predicts_as_it_did(name):
    folder = FOLDER.with_name("0.5.0")
    expected = json.loads((folder / "expected.json").read_text())
    check_predicts_as_it_did(vt.Emulator.load(folder / f"{name}.vigf"), expected[name])


def test_results_that_were_pickled_under_their_old_modules():
    for module, name, values in [
        ("output", "Prediction", (1, 2)),
        ("validation", "Validation", (1, 2, 3)),
        ("findings", "Finding", (1, 2, 3, 4)),
        ("propagation", "Estimate", (1, 2, 3)),
    ]:
        arguments = "".join(f"I{value}\n" for value in values)
        found = pickle.loads(f"cvigf_torch.emulator.{module}\n{name}\n({arguments}tR.".encode())
        assert (type(found).__name__, found) == (name, values)


@pytest.mark.parametrize("name", written.CAMPAIGNS)
def test_a_campaign_is_whole_and_goes_on(name, tmp_path):
    campaign = vt.Campaign.load(shutil.copyfile(FOLDER / f"{name}.db", tmp_path / "campaign.db"))
    assert written.runs_of(campaign) == EXPECTED[name]["runs"]
    (run,) = campaign.ask()
    simulator = np.ravel(written.CAMPAIGNS[name][0])[run.level]
    campaign.tell(run, simulator(**run.inputs, **{"seed": run.seed} if name == "noise" else {}))
    assert (run.id, run.status) == (len(EXPECTED[name]["runs"]), "done")


@pytest.mark.parametrize("kernel", EXPECTED["kernels"])
def test_a_model_of_each_kernel(kernel):
    pickled = pickle.loads((FOLDER / "kernels.pickle").read_bytes())[kernel]
    restored = written.unfitted_model()
    restored.load_state_dict(torch.load(FOLDER / "kernels.pt")[kernel])
    for model in (pickled, restored):
        assert_allclose(written.moments(model), EXPECTED["kernels"][kernel], rtol=1e-3, atol=1e-6)
    assert_allclose(written.moments(pickled.refine()), EXPECTED["kernels"][kernel], atol=0.1)
