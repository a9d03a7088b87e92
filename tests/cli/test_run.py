import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest

import vigf_torch as vt
from vigf_torch.cli import predicting

X = "[inputs]\nx = { low = 0, high = 1 }\n"
QUICK = '[campaign]\nkernel = "paper"\nseed = 0\n'
EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_first_study_runs_as_it_is(vigf):
    vigf.study = vigf.folder / "demo"
    vigf("init")
    assert "exists" in vigf.refusal("init")
    assert vigf("run").stdout == ""
    (row,) = vigf.rows("predict", "-", stdin="pressure,temperature\n5,1100\n")
    assert list(row) == ["temperature", "pressure", "delay", "delay_std"]
    assert float(row["delay"]) == pytest.approx(1e-3 * math.exp(9000 / 1100) / 5**0.7, rel=0.2)
    status = json.loads(vigf("status", "--json").stdout)
    assert (status["done"], status["spent"], status["budget"]) == (20, 20, 20)
    assert status["outputs"]["delay"]["nrmse"] < 0.1


def test_a_function_runs_in_workers_within_what_is_feasible_and_resumes(vigf):
    # The module's name is one that a library has taken.
    vigf.write(
        "signal.py",
        "from shared_part import square\ndef f(x): return x, square(x)\ndef ok(x): return x < 0.5",
    )
    vigf.write("shared_part.py", "def square(x): return x * x")
    for budget in (3, 5):
        simulator = '[simulator]\noutputs = ["a", "b"]\nfunction = "signal:f"\n'
        vigf.write("study.toml", f'{X}{simulator}{QUICK}feasible = "signal:ok"\nbudget = {budget}')
        vigf("run", "--workers", 2)
    x, a, b = np.array([[row[name] for name in "xab"] for row in vigf.rows("runs")], dtype=float).T
    assert (len(x), list(a), list(b)) == (5, list(x), list(x * x))
    assert x.max() < 0.5
    assert "5 done" in vigf("status").stdout
    assert "budget is 5" in vigf("ask").stderr


@pytest.mark.slow
def test_a_program_is_told_its_worker(vigf):
    vigf.write(
        "study.toml",
        f'{X}[simulator]\ncommand = "echo {{x}} {{worker}}"\noutputs = ["y", "z"]\n{QUICK}budget = 3',
    )
    vigf("run", "--workers", 2)
    assert {row["z"] for row in vigf.rows("runs")} == {"0.0", "1.0"}


def test_an_input_may_be_named_worker(vigf):
    vigf.write("study.toml", '[inputs]\nworker = [5, 9]\n[simulator]\ncommand = "echo {worker}"')
    vigf("try")
    (row,) = vigf.rows("runs")
    assert row["y"] == row["worker"]


def test_levels_share_keys_and_keep_to_the_budget(vigf):
    vigf.write("model.py", "def coarse(x): return x / 2")
    vigf.write("deck.template", "y is {x}\n")
    simulator = """
        [simulator]
        template = "deck.template"
        pattern = 'y is (.*)'
        [[simulator.levels]]
        function = "model:coarse"
        cost = 0.5
        [[simulator.levels]]
        command = "cat deck"
        cost = 2
    """
    vigf.write("study.toml", f"{X}{simulator}\n{QUICK}initial = [4, 2]\nbudget = 7")
    vigf("run")
    for row in vigf.rows("runs"):
        assert float(row["y"]) == float(row["x"]) / (1 if row["level"] == "1" else 2)
    assert json.loads(vigf("status", "--json").stdout)["spent"] == 7


def test_a_campaign_that_fails_shows_why_and_goes_on_once_mended(vigf):
    vigf.write("study.toml", f'{X}[simulator]\ncommand = ["./go", "{{x}}"]\n{QUICK}budget = 3\nretries = 1')
    vigf.write("go", "#!/bin/sh\necho no licence >&2; exit 7").chmod(0o755)
    message = vigf("run", code=1).stderr
    assert "exit code 7" in message
    assert "no licence" in message
    vigf.write("go", "#!/bin/sh\necho $1")
    assert "3 done, 0 pending, 0 failed" in vigf("run").stderr
    assert len(list(vigf.folder.glob("study.runs/0000*/stderr.log"))) == 3


@pytest.fixture
def told(vigf):
    vigf.write("study.toml", f'{X}n = [1, 9, "int"]\n[simulator]\noutputs = ["a", "b"]\n{QUICK}')
    rows = [(x, n, x * n, math.sin(3 * x)) for x in (0, 0.4, 1) for n in (1, 4, 9)]
    vigf.tell("x,n,a,b\n" + "\n".join(",".join(map(str, row)) for row in rows))


def test_predict_gives_what_the_library_does_over_many_blocks(vigf, told):
    points = [[x, 3] for x in np.linspace(0, 1.1, predicting.BLOCK_CELLS // 5).tolist()]
    table = "x,n\n" + "".join(f"{x},{n}\n" for x, n in points)
    result = vigf("predict", "-", stdin=table)
    header, *lines = result.stdout.splitlines()
    assert (header, lines[0][:6]) == ("x,n,a,a_std,b,b_std", "0.0,3,")
    assert result.stderr.count("outside the bounds of x") == 1
    with pytest.warns(vt.VigfWarning):
        mean, std = vt.Campaign.load(vigf.folder / "study.db").predict(points)
    printed = np.loadtxt(lines, delimiter=",")
    assert printed[:, :2].tolist() == points
    np.testing.assert_allclose(printed[:, 2:], np.stack([mean, std], -1).reshape(-1, 4), atol=1e-7)
    assert f"row {len(points) + 2}, column 'n'" in vigf.refusal("predict", "-", stdin=table + "0.5,many\n")


def test_report_writes_a_page_but_never_over_the_study(vigf):
    vigf.write("study.toml", X + QUICK)
    assert "name of its own" in vigf.refusal("report", "-o", vigf.study)
    vigf.tell("x,y\n0,0\n0.3,1\n0.6,1.5\n1,1\n")
    vigf("report", "-o", "page.html")
    assert vigf.folder.name in Path("page.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ngspice"), reason="Needs ngspice.")
def test_the_circuit_example_finds_the_textbook_gain(vigf):
    shutil.copytree(
        EXAMPLES / "circuit", vigf.folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("study.[dr]*")
    )
    vigf.write("study.toml", vigf.study.read_text().replace("budget = 30", "budget = 12"))
    assert "12 done, 0 pending, 0 failed" in vigf("run").stderr
    row = vigf.rows("predict", vigf.folder / "points.csv")[0]
    # About 1.7 mA flow, so the transistor adds 15 Ω to the emitter. The divider loses 7% of the signal.
    assert float(row["gain"]) == pytest.approx(20 * math.log10(0.93 * 1000 / (220 + 15)), abs=0.5)


def test_the_emulator_is_kept_until_the_runs_change(vigf):
    vigf.write("study.toml", f"{X}{QUICK}")
    vigf.tell("x,y\n0,0\n0.5,1\n1,4\n")
    first, cache = vigf("status").stdout, vigf.folder / "study.db-emulator"
    written = cache.stat().st_ino, cache.stat().st_mtime_ns
    assert vigf("status").stdout == first
    assert (cache.stat().st_ino, cache.stat().st_mtime_ns) == written
    vigf.tell("x,y\n0.25,3\n")
    assert float(vigf.rows("predict", "-", stdin="x\n0.25\n")[0]["y"]) == pytest.approx(3)
    assert vt.Emulator.load(cache).mean([0.25]) == pytest.approx(3)
    cache.write_bytes(b"spoilt")
    assert "4 done" in vigf("status").stdout
