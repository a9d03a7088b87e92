"""The package as a user gets it: in a clean environment outside the checkout, with no extras."""

import json
import os
import shutil
import subprocess
import sys
import venv

import pytest

from tests.pages import README, ROOT, blocks

pytestmark = pytest.mark.slow

PINS = ROOT / "requirements.txt"
STEP_SECONDS = 1200


def run(*command, cwd):
    env = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "VIRTUAL_ENV")}
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=STEP_SECONDS)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(folder):
    """Built by way of the source distribution, so that nothing left in build/ can get into it."""
    run(sys.executable, "-m", "build", "--outdir", folder / "dist", ROOT, cwd=folder)
    (built,) = (folder / "dist").glob("*.whl")
    return built


def git_url(folder):
    """The last commit, without what has changed since."""
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.fixture
def scripts(tmp_path):
    """The bin folder of a new environment. It is too large to leave among pytest's old folders."""
    venv.create(tmp_path / "venv", symlinks=True, with_pip=True)
    yield tmp_path / "venv" / "bin"
    shutil.rmtree(tmp_path / "venv")


@pytest.mark.parametrize("source", [wheel, git_url])
def test_it_installs_and_runs(source, scripts, tmp_path):
    python, vigf = scripts / "python", scripts / "vigf"
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile", "--constraint", PINS]
    # Torch goes in first and alone, for the reason that the Makefile gives.
    (torch,) = (pin for pin in PINS.read_text().splitlines() if pin.startswith("torch=="))
    run(*install, torch, cwd=tmp_path)
    run(*install, source(tmp_path), cwd=tmp_path)

    home = run(python, "-c", "import vigf_torch; print(vigf_torch.__file__)", cwd=tmp_path)
    assert home.startswith(str(scripts.parent))
    listed = json.loads(run(python, "-m", "pip", "list", "--format=json", cwd=tmp_path))
    assert not {"matplotlib", "distributed", "cantera"} & {package["name"].lower() for package in listed}

    (tmp_path / "example.py").write_text("".join(blocks(README, "python")), encoding="utf-8")
    assert "nrmse" in run(python, "example.py", cwd=tmp_path)

    run(vigf, "init", "demo", cwd=tmp_path)
    run(vigf, "run", "demo", cwd=tmp_path)
    status = json.loads(run(vigf, "status", "demo", "--json", cwd=tmp_path))
    assert status["done"] == status["budget"]
    assert status["outputs"]["delay"]["q2"] > 0.99
