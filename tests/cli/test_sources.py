"""The commands that only read take a campaign's file or a saved emulator as they take a study."""

import json
import shutil

import numpy as np
import onnxruntime
import pytest
from numpy.testing import assert_allclose

import vigf_torch as vt
from tests.helpers import emulate

POINTS = "b,a\n0.25,0.5\n"
FILES = ["runs.db", "runs.campaign", "wing.vigf", "wing.saved"]


def wing(a, b):
    return {"lift": a + b, "drag": a * b, "line": a * np.arange(3)}


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("written")
    inputs, options = {"a": (0, 1), "b": (0, 1)}, {"kernel": "rbf", "transform": None, "initial": 12}
    campaign = emulate(wing, inputs, budget=12, path=folder / "runs.db", **options)
    campaign.emulator.save(folder / "wing.vigf")
    shutil.copy(folder / "runs.db", folder / "runs.campaign")
    shutil.copy(folder / "wing.vigf", folder / "wing.saved")
    return folder


@pytest.fixture
def on(vigf, written):
    def shell_on(name):
        vigf.study = vigf.folder / name
        shutil.copy(written / name, vigf.study)
        return vigf

    return shell_on


@pytest.mark.parametrize("name", FILES)
def test_predict_status_and_export(on, written, name):
    vigf = on(name)
    (row,) = vigf.rows("predict", "-", stdin=POINTS)
    assert_allclose([float(row[key]) for key in ("lift", "drag", "line_2")], [0.75, 0.125, 1], atol=1e-3)
    status = json.loads(vigf("status", "--json").stdout)
    assert (status["done"], status["budget"], list(status["outputs"])) == (12, None, list(wing(0, 0)))
    assert "lift: cross-validated" in vigf("status").stdout
    vigf("export")
    session = onnxruntime.InferenceSession(vigf.study.with_suffix(".onnx"))
    assert_allclose(session.run(["lift"], {"x": [[0.5, 0.25]]}), 0.75, atol=1e-3)
    assert "a name of its own" in vigf.refusal("export", "-o", vigf.study)
    assert vigf.study.read_bytes() == (written / name).read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["runs.db", "wing.vigf"])
def test_report(vigf, name):
    campaign = emulate(lambda x: x**2, {"x": (0, 1)}, budget=5, kernel="rbf", path=vigf.folder / "runs.db")
    campaign.emulator.save(vigf.folder / "wing.vigf")
    vigf.study = vigf.folder / name
    vigf("report")
    assert "How well y is predicted" in vigf.study.with_suffix(".html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::vigf_torch.VigfWarning")
@pytest.mark.slow
def test_an_export_answers_as_its_study_does(vigf):
    vigf.write("study.toml", '[inputs]\nx = [0, 1]\n[aim]\noutput = "y"\nabove = 0.64')
    vigf.tell("x,y\n" + "".join(f"{x},{x**2}\n" for x in np.linspace(0, 1, 10)))
    of_study = json.loads(vigf("status", "--json").stdout)
    vigf("export", "-o", saved := vigf.folder / "saved.vigf")
    vigf.study = saved
    of_export = json.loads(vigf("status", "--json").stdout)
    assert of_export["answer"]["estimate"] == pytest.approx(0.2, abs=0.01)
    assert of_export["outputs"] == of_study["outputs"]


def test_predict_is_told_which_outputs(on):
    vigf = on("wing.vigf")
    (row,) = vigf.rows("predict", "-", "--outputs", "drag,lift", stdin=POINTS)
    assert list(row) == ["a", "b", "drag", "drag_std", "lift", "lift_std"]
    assert float(row["drag"]) == pytest.approx(0.125, abs=1e-3)
    assert "Did you mean 'drag'" in vigf.refusal("predict", "-", "--outputs", "drg", stdin=POINTS)


def test_a_campaign_without_runs(vigf):
    vigf.study = vt.Campaign({"x": (0, 1)}, path=vigf.folder / "runs.db").path
    assert "0 done" in vigf("status").stdout
    assert "no finished run yet" in vigf.refusal("predict", "-", stdin="x\n0.5\n")


def test_other_commands_say_what_the_file_is(on):
    assert len(on("runs.db").rows("runs")) == 12
    assert "holds runs, but this command needs a study file" in on("runs.db").refusal("ask")
    vigf = on("wing.vigf")
    assert "is a saved emulator, but this command needs a study file" in vigf.refusal("run")
    vigf.study = vigf.write("wing.onnx", b"\x08\x08")
    assert "is for ONNX Runtime" in vigf.refusal("status")


def test_running_out_of_memory_is_a_message(vigf):
    vigf.write("greedy.py", "import torch\ndef fits(x):\n    return torch.empty(2**58).any()")
    vigf.write("study.toml", '[inputs]\nx = [0, 1]\n[campaign]\nfeasible = "greedy:fits"')
    assert vigf("ask", code=1).stderr.startswith("Error: out of memory. ")
