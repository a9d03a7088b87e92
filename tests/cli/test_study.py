import json
import re
from pathlib import Path

import pytest

from vigf_torch.cli.study import Study

ROOT = Path(__file__).parents[2]
X = "[inputs]\nspeed = { low = 0, high = 1 }\n"
RUN = X + "[campaign]\nbudget = 5\n[simulator]\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_study_may_come_from_notepad(vigf, encoding, newline):
    vigf.write("study.toml", f"# Étude à 20 °C\n{X}".replace("\n", newline).encode(encoding))
    assert vigf("runs").stdout == "id,status,speed,y,error\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "inputs is missing"),
        (X.replace("inputs", "input"), "unknown key input. Did you mean 'inputs'"),
        (X.replace("high", "hihg"), "inputs.speed.hihg. Did you mean 'high'"),
        (X.replace("low", "min"), "Did you mean 'low'"),
        (X.replace("0,", "2,"), "speed: low must be below high"),
        (X.replace("1 }", '1, scale = "lgo" }'), "Did you mean 'log'"),
        (X.replace("0,", "0,5,"), "line 2.*decimal point"),
        (X.replace("speed", "wind speed"), "line 2.*name in quotes"),
        (X.replace("speed ", "speed\xa0"), "no-break space"),
        (X.replace("speed", '"débit"').encode("cp1252"), "line 2.*UTF-8"),
        (X + "speed = [0, 2]", "line 3.*twice"),
        (X + "load = 3", "inputs.load: expected a range"),
        (X + "[campaign]\nbugdet = 9", "campaign.bugdet. Did you mean 'budget'"),
        (X + '[campaign]\nbudget = "9"', "campaign.budget: expected a number.*without quotes"),
        (X + "[campaign]\nworkers = 0", "campaign.workers: it must be greater than 0"),
        (X + '[campaign]\nkernel = "matern"', "Did you mean 'matern"),
        (X + '[campaign]\ntransform = "logs"', "Did you mean 'log'"),
        (X + "[campaign]\nbudget = 1e9", "limit is 20,000"),
        (X + "[simulator]\nbudget = 9", r"belongs in \[campaign\]"),
        (X + '[simulator]\ncommand = ["C:\\sim\\go.exe"]', "single quotes"),
        (X + "[simulator]\noutputs = [“y”]", "straight quotes"),
        (X + '[simulator]\ncommand = "go < in"', "no shell"),
        (X + "[simulator]\npattern = 3", "simulator.pattern: expected text"),
        (X + '[simulator]\noutputs = ["speed"]', "already an input"),
        (X + '[simulator]\noutputs = ["a", "a_std"]', "uncertainty"),
        (X + "[simulator.levels]\ncost = 1", "double brackets"),
        (X + "[[simulator.levels]]\ncost = 1\n[[simulator.levels]]", r"levels\[1\].cost is missing"),
        (X + '[cluster]\nkind = "slrum"', "Did you mean 'slurm'"),
        pytest.param(X + "".join(f"x{i} = [0, 1]\n" for i in range(200)), "Too many inputs", id="inputs"),
        pytest.param(X + "#" * 2**20, "too large", id="size"),
    ],
)
def test_a_mistake_is_named_with_its_mend(vigf, content, message):
    vigf.write("study.toml", content)
    assert re.search(message, vigf.refusal("runs"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (RUN, "no command or function"),
        (X + '[simulator]\ncommand = ["echo", "{speed}"]', "budget is missing"),
        (RUN.replace("5", "2") + 'command = ["echo", "{speed}"]', "below the starting design"),
        (RUN + 'command = ["echo", "--v={sped}"]', "{sped} is not an input. Did you mean 'speed'"),
        (RUN + 'command = ["echo", "{speed:d}"]', "A format looks like"),
        (RUN + 'command = ["./nothing", "{speed}"]', "no program ./nothing"),
        (RUN + 'command = ["./deck", "{speed}"]', "chmod"),
        (RUN + 'command = ["cat"]\ntemplate = "deck"', "deck, line 2: {v} is not an input"),
        (RUN + 'command = ["cat"]\ntemplate = "dek"', "there is no dek"),
        (RUN + 'command = ["cat"]\noutput_file = "../out"', "inside the run's folder"),
        (RUN + 'command = ["cat"]\npattern = "y = .*"', "one group"),
        (RUN + 'function = "model"', "module:name"),
        (RUN + 'function = "modle:f"', "could not import modle"),
        (RUN + 'function = "model:simulat"', "Did you mean 'simulate'"),
        (RUN + 'function = "model:simulate"', "must take the keywords speed"),
        (RUN + 'function = "model:simulate"\ncommand = ["cat"]', "both function and command"),
    ],
)
def test_what_would_fail_every_run_is_refused_before_any(vigf, content, message):
    vigf.write("study.toml", content)
    vigf.write("deck", "title\nv = {v}\n")
    vigf.write("model.py", "def simulate(velocity): ...")
    assert message in vigf.refusal("run")
    assert not [*vigf.folder.glob("study.db*"), *vigf.folder.glob("study.runs")]


def test_reading_a_new_study_writes_nothing(vigf):
    vigf.write("study.toml", X)
    status = json.loads(vigf("status", "--json").stdout)
    assert (status["runs"], status["outputs"]["y"]["nrmse"]) == (0, None)
    assert "0 done" in vigf("status").stdout
    assert vigf.rows("runs") == []
    assert "no finished run" in vigf.refusal("predict", "-", stdin="speed\n1\n")
    assert "no run 3" in vigf.refusal("tell", "-", stdin="id,y\n3,1\n")
    assert "limit is 20,000" in vigf.refusal("ask", "-n", 10**9)
    assert list(vigf.folder.iterdir()) == [vigf.study]


def test_a_study_that_left_its_runs_behind_says_how_to_go_on(vigf):
    vigf.write("study.toml", X)
    vigf.tell("speed,y\n0.5,1\n")
    vigf.write("study.toml", X.replace("1 }", "2 }"))
    assert "vigf revise" in vigf.refusal("ask")
    vigf.write("study.toml", X + '[simulator]\noutputs = ["lift"]')
    assert "vigf revise" in vigf.refusal("ask")


def test_the_manuals_studies_load(vigf):
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/command-line.md").read_text("utf-8"), re.S)
    assert len(blocks) >= 5
    for block in blocks:
        assert Study(vigf.write("study.toml", block)).inputs
