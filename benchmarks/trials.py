"""Runs campaigns, each in a fresh process on one thread, so that their times and memory are comparable."""

import json
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from benchmarks.environments import ROOT, peers_python
from benchmarks.methods import Method
from benchmarks.protocol import held_out_runs
from benchmarks.tables import scientific
from benchmarks.tasks import load_task

ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
}


class Trial(NamedTuple):
    """One campaign, which made `runs` runs of the costly simulator.

    After a warm-up, `seconds` leaves out imports and JIT compilation. `peak_bytes` includes them.
    """

    method: str
    task: str
    seed: int
    nrmse: float
    seconds: float
    peak_bytes: int
    runs: int


def run_trials(
    methods: Mapping[str, Method], tasks: Sequence[str], seeds: int, jobs: int = 1, warm_up: bool = True
) -> list[Trial]:
    """Run every method on every task with seeds 0 to `seeds` - 1, `jobs` at a time."""
    pythons = {name: peers_python() if m.needs_peers else sys.executable for name, m in methods.items()}
    with TemporaryDirectory() as directory, ThreadPoolExecutor(jobs) as pool:
        scratch = Path(directory)
        for task in tasks:
            points, truth = held_out_runs(load_task(task))
            np.savez(scratch / f"{task}.npz", points=points, truth=truth)

        def run(case: tuple[int, str, str]) -> Trial:
            seed, task, name = case
            request = {
                "module": methods[name].module,
                "options": dict(methods[name].options),
                "task_name": task,
                "seed": seed,
                "held_out": str(scratch / f"{task}.npz"),
                "warm_up": warm_up,
            }
            label = f"{name} on {task}, seed {seed}"
            trial = Trial(name, task, seed, *_ask_worker(pythons[name], request, label))
            print(f"{label}: NRMSE {scientific(trial.nrmse)} in {trial.seconds:.1f} s", file=sys.stderr)
            return trial

        # The methods take turns, so that a change in the machine's load falls on all of them.
        return list(pool.map(run, product(range(seeds), tasks, methods)))


def _ask_worker(
    python: Path | str, request: Mapping[str, object], label: str
) -> tuple[float, float, int, int]:
    with TemporaryDirectory() as directory:
        answer = Path(directory) / "answer.json"
        worker = subprocess.run(
            [python, "-m", "benchmarks.worker", json.dumps(request), answer],
            cwd=ROOT,
            env=os.environ | ONE_THREAD,
            capture_output=True,
            text=True,
        )
        if worker.returncode:
            raise RuntimeError(f"{label} exited with {worker.returncode}:\n{worker.stderr}")
        error, seconds, peak, runs = json.loads(answer.read_text())
    return error, seconds, peak, runs
