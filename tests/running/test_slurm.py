"""The example's cluster, on a real Slurm of one node."""

import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import dask
import psutil
import pytest
from distributed import Client, Security

import vigf_torch as vt
from examples.on_slurm import kept_at, slurm_cluster
from tests.running.simulators import PATIENCE, QUICK, assert_complete, listening, scripted, tickets
from vigf_torch.running import cluster as clusters

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "on_slurm.py"


@pytest.fixture
def slurm(monkeypatch, tmp_path):
    """The process under which the daemons and their jobs run."""
    if os.geteuid() or not all(map(shutil.which, ["slurmctld", "slurmd", "sbatch", "munged"])):
        give_up = pytest.fail if os.environ.get("VIGF_REQUIRE_SLURM") else pytest.skip
        give_up("Needs root, and Debian's slurmctld, slurmd, slurm-client and munge.")
    command = [Path(__file__).with_name("local-slurm"), "sh", "-c", "echo $SLURM_CONF; cat"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        configuration = process.stdout.readline().strip()
        assert configuration, "Slurm did not start."
        monkeypatch.setenv("SLURM_CONF", configuration)
        monkeypatch.setenv("PYTHONPATH", str(ROOT))
        monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
        monkeypatch.chdir(tmp_path)
        yield psutil.Process(process.pid)


def test_the_example_asks_for_a_gpu_for_each_worker_and_one_for_the_proposals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with slurm_cluster() as cluster:
        assert "#SBATCH --gres=gpu:1" in cluster.job_script().splitlines()
    header = EXAMPLE.read_text().partition('"""')[0]
    assert "#SBATCH --gres=gpu:1" in header.splitlines()


@pytest.mark.slow
def test_the_example_runs_as_a_job(slurm):
    options = ["--no-gpus", "--workers=2", "--budget=8"]
    with subprocess.Popen(["sbatch", "--gres=none", "--output=log", "--wait", EXAMPLE, *options]) as job:
        job.wait(2 * PATIENCE)
    assert "8 done, 0 pending, 0 failed" in Path("log").read_text()
    assert not list(Path().glob(".vigf-keys-*"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "timeout"),
    [
        (f"scancel $SLURM_JOB_ID; sleep {PATIENCE}", 600),
        ("(sleep 0.2; scancel $SLURM_JOB_ID) & kill $$", None),
    ],
    ids=["in mid-run", "the signal reaches the simulator first"],
)
def test_a_cancelled_job_is_replaced_and_loses_nothing(slurm, tmp_path, command, timeout):
    simulator = scripted(tmp_path, {3: lambda _: subprocess.check_call(command, shell=True)})
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1s"}),
        slurm_cluster(gpus=False) as cluster,
        Client(cluster, set_as_default=False) as client,
        kept_at(cluster, 1),
    ):
        vt.emulate(simulator, budget=5, executor=client, timeout=timeout, path="runs.db", **QUICK)
        workers = map(psutil.Process, client.run(os.getpid).values())
        jobs = [process for worker in workers for process in (worker, worker.parent())]
        assert listening([psutil.Process(), *jobs, *slurm.children(recursive=True)]) == {"127.0.0.1"}
    assert_complete(vt.Campaign.load("runs.db"), 5)
    assert tickets(tmp_path) == 6


@pytest.mark.parametrize(
    "make", [slurm_cluster, partial(clusters.slurm_cluster, cores=1, memory="1GB", interface="lo")]
)
def test_a_client_without_the_keys_is_turned_away(make, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with make() as cluster, Client(cluster, set_as_default=False) as client:
        assert client.scheduler_info()["address"].startswith("tls://127.0.0.1:")
        assert sorted(each.stat().st_mode & 0o777 for each in tmp_path.rglob("*")) == [0o600, 0o600, 0o700]
        place, authority = cluster.scheduler_address.removeprefix("tls"), cluster.security.tls_ca_file
        stranger = Security.temporary()
        keys = {"tls_client_cert": stranger.tls_client_cert, "tls_client_key": stranger.tls_client_key}
        trusting = Security(tls_ca_file=authority, require_encryption=True, **keys)
        for protocol, security in (("tcp", None), ("tls", stranger), ("tls", trusting)):
            with pytest.raises((OSError, RuntimeError), match=r"(?i)connect|TLS|SSL|handshake"):
                Client(protocol + place, security=security, timeout=1, set_as_default=False)
        assert len(cluster.scheduler.clients.keys() - {"fire-and-forget"}) == 1
