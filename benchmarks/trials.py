"""Runs each method and seed in a fresh process on one thread, so that times and memory are comparable."""

import json
import math
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from benchmarks.environments import ROOT, peers_python
from benchmarks.methods import Method
from benchmarks.protocol import held_out_runs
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

    After a warm-up, `seconds` of CPU time leaves out imports and JIT compilation. `peak_bytes`
    includes them, and the process's earlier campaigns.
    """

    method: str
    task: str
    seed: int
    nrmse: float
    seconds: float
    peak_bytes: int
    runs: int
    coverage: float = math.nan
    curve: Sequence[tuple[float, float]] = ()  # The NRMSE at some shares of the budget.


def run_trials(
    methods: Mapping[str, Method], tasks: Sequence[str], seeds: int, jobs: int = 1, warm_up: bool = True
) -> list[Trial]:
    """Run every method on every task that it is for, with seeds 0 to `seeds` - 1, `jobs` at a time."""
    pythons = {name: peers_python() if m.needs_peers else sys.executable for name, m in methods.items()}
    with TemporaryDirectory() as directory, ThreadPoolExecutor(jobs) as pool:
        for task in tasks:
            points, truth = held_out_runs(load_task(task))
            np.savez(Path(directory) / f"{task}.npz", points=points, truth=truth)

        def run(case: tuple[int, str]) -> list[Trial]:
            seed, name = case
            method = methods[name]
            own = [task for task in tasks if method.tasks is None or task in method.tasks]
            request = {"module": method.module, "options": dict(method.options), "tasks": own, "seed": seed}
            answers = _ask_worker(pythons[name], request | {"folder": directory, "warm_up": warm_up})
            trials = [Trial(name, task, seed, **answer) for task, answer in zip(own, answers, strict=True)]
            for trial in trials:
                print(json.dumps(trial._asdict()), file=sys.stderr)
            return trials

        # The methods take turns, so that a change in the machine's load falls on all of them.
        return [trial for trials in pool.map(run, product(range(seeds), methods)) for trial in trials]


def _ask_worker(python: Path | str, request: Mapping[str, object]) -> list[dict[str, Any]]:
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
            raise RuntimeError(f"{request} exited with {worker.returncode}:\n{worker.stderr}")
        return json.loads(answer.read_text())
