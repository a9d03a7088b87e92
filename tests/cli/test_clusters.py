import shutil
import subprocess
from pathlib import Path

import pytest
from distributed import LocalCluster

from tests.running.simulators import PATIENCE, gpus_seen, until
from tests.running.test_slurm import slurm as slurm

STUDY = '[inputs]\nx = [0, 1]\n[campaign]\nkernel = "paper"\nbudget = 4\n[simulator]\n'
ECHO = STUDY + 'command = ["sh", "-c", "echo $SLURM_JOB_ID >&2; echo {x}"]\n[cluster]\n'
SLURM = ECHO + 'kind = "slurm"\ncores = 1\nmemory = "1GB"\n'


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ECHO + 'kind = "dask"', "cluster.address is missing"),
        (ECHO + 'kind = "dask"\nadress = "x"', "Did you mean 'address'"),
        (ECHO + 'kind = "slurm"', "cluster.cores is missing"),
        (SLURM + 'waltime = "1:00"', "Did you mean 'walltime'"),
    ],
)
def test_a_mistake_in_the_table_is_named(vigf, content, message):
    vigf.write("study.toml", content)
    assert message in vigf.refusal("run")


@pytest.mark.slow
def test_a_running_schedulers_workers_find_the_studys_function(vigf, tmp_path):
    vigf.write("far_model.py", "def f(x): return 2 * x")
    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", local_directory=tmp_path, **quiet
    ) as cluster:
        table = f'[cluster]\nkind = "dask"\naddress = "{cluster.scheduler_address}"'
        vigf.write("study.toml", f'{STUDY}function = "far_model:f"\n{table}')
        vigf("run")
    assert [float(row["y"]) / float(row["x"]) for row in vigf.rows("runs") if float(row["x"])][:3] == [2] * 3


@pytest.mark.slow
def test_slurm_makes_the_runs_and_its_refusal_is_shown(vigf, slurm):
    vigf.write("study.toml", SLURM + 'queue = "nowhere"')
    assert "invalid partition" in vigf("run", code=1).stderr
    vigf.write("study.toml", SLURM)
    assert "4 done" in vigf("run").stderr
    assert (vigf.folder / "study.runs/0000/stderr.log").read_text().strip().isdigit()
    until(lambda: not subprocess.check_output(["squeue", "--noheader"]))


@pytest.mark.slow
def test_the_job_array_example_makes_a_round(vigf, slurm):
    example = Path(__file__).parents[2] / "examples" / "job_array"
    shutil.copytree(
        example, vigf.folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.db", "round-*")
    )
    subprocess.run([vigf.folder / "rounds.sh", "1", "3"], check=True, timeout=2 * PATIENCE)
    rows = vigf.rows("runs")
    assert [row["status"] for row in rows] == ["done"] * 3
    assert all(0 < float(row["distance"]) < float(row["speed"]) ** 2 / 9.81 for row in rows)


@pytest.fixture
def prompt_resubmission(monkeypatch):
    monkeypatch.setattr("vigf_torch.running.cluster.RESUBMIT_SECONDS", 1)


def jobs_so_far():
    listing = subprocess.check_output(["squeue", "--noheader", "--states=all", "--format=%C"], text=True)
    return list(map(int, listing.split()))


def on_slurm(vigf, script, table, workers=1):
    """`script` is for the shell, and its `first` is true only once."""
    vigf.write("go", f"#!/bin/sh\nfirst() {{ mkdir ../../once 2>/dev/null; }}\n{script}\necho $1").chmod(
        0o755
    )
    study = STUDY.replace("budget", f"workers = {workers}\nbudget") + 'command = ["./go", "{x}"]\n'
    vigf.write("study.toml", f'{study}[cluster]\nkind = "slurm"\nmemory = "1GB"\n{table}')


@pytest.mark.slow
def test_a_job_of_two_cores_is_replaced_when_it_ends(vigf, slurm):
    on_slurm(vigf, f"if first; then scancel $SLURM_JOB_ID; sleep {PATIENCE}; fi", "cores = 2", workers=2)
    said = vigf("run").stderr
    assert "4 done, 0 pending, 0 failed" in said
    assert jobs_so_far() == [2, 2]


@pytest.mark.slow
def test_one_job_has_room_for_as_many_runs_as_it_has_cores(vigf, slurm):
    on_slurm(vigf, "", "cores = 4\nprocesses = 1", workers=4)
    vigf("run")
    assert jobs_so_far() == [4]


@pytest.mark.slow
def test_each_run_of_a_job_has_one_of_its_gpus(vigf, slurm):
    wait = "until [ $(ls ../.. | grep -c ^sees) -ge 3 ]; do sleep 0.1; done"
    table = 'cores = 3\njob_script_prologue = ["export CUDA_VISIBLE_DEVICES=5,6,7"]'  # As --gres=gpu:3 does.
    on_slurm(vigf, f"touch ../../sees_${{VIGF_WORKER}}_$CUDA_VISIBLE_DEVICES; {wait}", table, workers=3)
    vigf("run")
    assert gpus_seen(vigf.folder) == ["5", "6", "7"]


@pytest.mark.slow
def test_a_job_that_dies_early_and_an_sbatch_that_fails_are_outlasted(vigf, slurm, tmp_path, monkeypatch):
    (wrapper := tmp_path / "bin" / "sbatch").parent.mkdir()
    fail_once = f'[ "$1" != --test-only ] && mkdir {tmp_path}/refused 2>/dev/null && exit 1'
    wrapper.write_text(f'#!/bin/sh\n{fail_once}\nexec {shutil.which("sbatch")} "$@"')
    wrapper.chmod(0o755)
    monkeypatch.setenv("PATH", str(wrapper.parent), prepend=":")
    table = f'cores = 1\njob_cpu = 3\njob_script_prologue = ["mkdir {tmp_path}/died 2>/dev/null && exit 1"]'
    on_slurm(vigf, "echo $OMP_NUM_THREADS >&2", table)
    said = vigf("run").stderr
    assert "4 done" in said
    assert "Waiting for" in said
    assert jobs_so_far() == [3, 3]
    assert (vigf.folder / "study.runs/0000/stderr.log").read_text() == "3\n"


@pytest.mark.slow
@pytest.mark.parametrize("logs", ["", 'log_directory = "logs"'])
def test_jobs_that_never_connect_stop_the_campaign_with_their_log(vigf, slurm, prompt_resubmission, logs):
    prologue = 'job_script_prologue = ["echo module not found >&2", "exit 1"]'
    on_slurm(vigf, "", f"cores = 2\n{prologue}\n{logs}", workers=2)
    said = vigf("run", code=1).stderr
    assert "4 Slurm jobs in a row gave no worker" in said
    assert "module not found" in said
    assert {row["status"] for row in vigf.rows("runs")} == {"pending"}


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["scancel $SLURM_JOB_ID", "true"])
def test_a_run_that_outlasts_its_jobs_is_started_twice_and_named(vigf, slurm, ending):
    on_slurm(vigf, f"{ending}; sleep 600", 'cores = 2\nwalltime = "00:01:00"')
    said = vigf("run", code=1).stderr
    assert "Run 0 was started twice" in said
    assert "walltime of 00:01:00" in said
    assert len(list(vigf.folder.glob("study.runs/*"))) == 2
