import shutil
import subprocess
from pathlib import Path

import pytest
from distributed import LocalCluster

from tests.running.simulators import PATIENCE, until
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


def test_slurm_makes_the_runs_and_its_refusal_is_shown(vigf, slurm):
    vigf.write("study.toml", SLURM + 'queue = "nowhere"')
    assert "invalid partition" in vigf("run", code=1).stderr
    vigf.write("study.toml", SLURM)
    assert "4 done" in vigf("run").stderr
    assert (vigf.folder / "study.runs/0000/stderr.log").read_text().strip().isdigit()
    until(lambda: not subprocess.check_output(["squeue", "--noheader"]))


def test_the_job_array_example_makes_a_round(vigf, slurm):
    example = Path(__file__).parents[2] / "examples" / "job_array"
    shutil.copytree(
        example, vigf.folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.db", "round-*")
    )
    subprocess.run([vigf.folder / "rounds.sh", "1", "3"], check=True, timeout=2 * PATIENCE)
    rows = vigf.rows("runs")
    assert [row["status"] for row in rows] == ["done"] * 3
    assert all(0 < float(row["distance"]) < float(row["speed"]) ** 2 / 9.81 for row in rows)
