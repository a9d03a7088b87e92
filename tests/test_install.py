"""The package as a user gets it: in a clean environment outside the checkout, with no extras."""

import json
import math
import os
import re
import shutil
import subprocess
import sys
import tomllib
import venv

import pytest

from tests.common.cases import CASES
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
    mean, std = map(float, run(python, "example.py", cwd=tmp_path).split("±"))
    assert abs(mean - (math.sin(4) + 2)) < 2 * std < 0.2

    run(vigf, "init", "demo", cwd=tmp_path)
    run(vigf, "run", "demo", cwd=tmp_path)
    status = json.loads(run(vigf, "status", "demo", "--json", cwd=tmp_path))
    assert status["done"] == status["budget"]
    assert status["outputs"]["delay"]["q2"] > 0.99


LOWEST = """
import torch, vigf_torch as vt
from distributed import Client, LocalCluster
from gpytorch.kernels import MaternKernel
from vigf_torch.analysis.report import write_report
from vigf_torch.running.cluster import slurm_cluster

X = torch.rand(9, 2, dtype=torch.float64)
model = vt.Kriging(X, X.sum(dim=1, keepdim=True).sin(), kernel=MaternKernel(ard_num_dims=2)).fit()
vt.propose(vt.PVIGF(model), model.bounds, q=2)
loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
with LocalCluster(1, processes=False, scheduler_kwargs={"dashboard": False}, **loopback) as cluster:
    client = Client(cluster)
    campaign = vt.emulate(vt.problems.franke, [(0, 1)] * 2, budget=12, executor=client, path="runs.db")
campaign.exclude(0)
write_report(vt.Emulator.load(campaign.emulator.save("saved.vigf")), "report.html")
with slurm_cluster(cores=2, memory="1GB", interface="lo") as cluster, Client(cluster):
    print(torch.__version__, campaign, cluster.scheduler_address)
"""
GENERATOR = """
from gest_api.vocs import VOCS
from vigf_torch.gest import VIGFGenerator

generator = VIGFGenerator(VOCS(variables={"a": [0, 1]}, objectives={"y": "EXPLORE"}))
generator.ingest([point | {"y": point["a"] ** 2} for point in generator.suggest(4)])
print(len(generator.suggest(2)))
"""
# The quick tests of each feature. Stored answers are left out, since pandas reads no later pandas' pickles.
FEATURE_TESTS = [
    "tests/common/test_verbs.py",
    "tests/kinds/test_gradients.py",
    "tests/kinds/test_coordinates.py",
    "tests/emulator/test_bounds.py",
    "tests/campaign/test_aims.py",
    "tests/campaign/test_measured.py",
    "tests/campaign/test_distributions.py",
    "tests/uses/test_labels.py",
    "tests/uses/test_sklearn.py",
    "tests/test_marginals.py",
    "tests/test_tensors.py",
    "tests/test_containers.py",
    "tests/cli/test_init.py",
    "tests/cli/test_question.py",
    "tests/cli/test_sources.py",
    "tests/stored/test_mixtures.py",
]
# The slow verbs, such as the plots, the report and the export, on a number and a field of the default kernel.
SLOW_CASE = next(case for case in CASES if case.kernel == "auto" and case.outputs == "field")
# What those tests need. These are the first releases of ONNX Runtime and xarray for NumPy 2.
TEST_TOOLS = ["pytest", "hypothesis", "onnxruntime==1.19.0", "xarray==2024.7.0"]


def test_it_runs_at_the_lowest_versions_that_it_declares(tmp_path):
    if not shutil.which("micromamba"):
        pytest.skip("Needs micromamba, for a small build of an old torch.")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    declared = [*project["dependencies"], *extras["examples"]]
    declared += [each for extra in ("cluster", "plot", "onnx", "sklearn", "gest") for each in extras[extra]]
    lowest = dict(re.match(r"(.+)>=([\d.]+)", each).groups() for each in declared)
    versions = [
        f"python={project['requires-python'].removeprefix('>=')}",
        f"pytorch=={lowest['torch']}[build=cpu*]",
    ]
    scripts = tmp_path / "lowest" / "bin"
    try:
        run(
            "micromamba",
            "create",
            "-qy",
            "-p",
            scripts.parent,
            "-c",
            "conda-forge",
            *versions,
            "pip",
            cwd=tmp_path,
        )
        pins = [f"{name}=={version}" for name, version in lowest.items() if name != "torch"]
        run(
            scripts / "python",
            "-m",
            "pip",
            "install",
            "--quiet",
            "--no-compile",
            *pins,
            *TEST_TOOLS,
            wheel(tmp_path),
            cwd=tmp_path,
        )
        said = run(scripts / "python", "-c", LOWEST, cwd=tmp_path)
        assert re.match(rf"{lowest['torch']}\.0\S* .*11 done.* tls://", said)
        run(scripts / "vigf", "init", "demo", cwd=tmp_path)
        run(scripts / "vigf", "run", "demo", cwd=tmp_path)
        assert run(scripts / "python", "-c", GENERATOR, cwd=tmp_path) == "2\n"
        tests = [scripts / "python", "-m", "pytest", "-q", "-p", "no:cacheprovider", "--disable-warnings"]
        run(*tests, "-m", "not slow", *FEATURE_TESTS, cwd=ROOT)
        run(*tests, "-k", str(SLOW_CASE), "tests/common/test_verbs.py", cwd=ROOT)
    finally:
        shutil.rmtree(scripts.parent, ignore_errors=True)


NEWEST = """
import compileall, pickle, sys, vigf_torch as vt
from vigf_torch.running.lock import sole_runner

assert compileall.compile_dir(vt.__path__[0], quiet=1)
campaign = vt.Campaign({"x": (0, 1)}, path="runs.db")
with sole_runner(campaign):
    campaign.add([0.2, 0.4], {"curve": [[1, 2], [3, float("nan")]]})
pickle.loads(pickle.dumps(campaign)).retry()
vt.Campaign.load("runs.db").tell(1, [3, 4])
campaign.exclude(0)
print(sys.version_info >= (3, 15), campaign.data.arrays["curve"].tolist())
"""


def test_campaign_files_work_on_the_newest_python(tmp_path):
    """Without torch, which may come months after a new Python. What Python deprecates is an error."""
    if not shutil.which("micromamba"):
        pytest.skip("Needs micromamba, for the newest Python.")
    prefix = tmp_path / "newest"
    python = prefix / "bin" / "python"
    try:
        run(
            "micromamba",
            "create",
            "-qy",
            "-p",
            prefix,
            "-c",
            "conda-forge",
            "python>=3.15",
            "pip",
            cwd=tmp_path,
        )
        install = [python, "-m", "pip", "install", "--quiet", "--no-compile"]
        run(*install, "click", "cloudpickle", "numpy", "psutil", "pydantic", "tqdm", cwd=tmp_path)
        run(*install, "--no-deps", wheel(tmp_path), cwd=tmp_path)
        strict = [python, "-W", "error::DeprecationWarning", "-W", "error::SyntaxWarning"]
        assert run(*strict, "-c", NEWEST, cwd=tmp_path) == "True [[3.0, 4.0]]\n"
        (tmp_path / "study.toml").write_text("[inputs]\nx = [0, 1]")
        (tmp_path / "results.csv").write_text("x,y\n0.5,2")
        vigf = [*strict, "-m", "vigf_torch"]
        run(*vigf, "tell", ".", "results.csv", cwd=tmp_path)
        assert "0,done,0.5,2.0" in run(*vigf, "runs", ".", cwd=tmp_path)
    finally:
        shutil.rmtree(prefix, ignore_errors=True)
