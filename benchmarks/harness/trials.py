"""Runs each method and seed in a fresh process on one thread, so that times and memory are comparable."""

import json
import math
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness.environments import checked_out, peers_python
from benchmarks.harness.protocol import held_out_runs
from benchmarks.methods import Method
from benchmarks.problems.tasks import load_task

ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
}
TASKS_AT_ONCE = 20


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
    relative: float = math.nan  # The RMSE over the standard deviation of the truth.
    stated: float = math.nan  # The RMSE that `validate` states, over the range of the truth.


def run_trials(
    methods: Mapping[str, Method],
    tasks: Sequence[str],
    seeds: int,
    jobs: int = 1,
    warm_up: bool = True,
    log: Path | None = None,
) -> list[Trial]:
    """Run every method on every task that it is for, with seeds 0 to `seeds` - 1, `jobs` at a time.

    Trials are added to the `log` as they finish, and those that it has already are not run again,
    unless they lack a curve that is now wanted.
    """
    logged = (
        [Trial(**json.loads(line)) for line in log.read_text().splitlines()] if log and log.exists() else []
    )
    with_curve = {name for name, method in methods.items() if method.options.get("with_curve")}
    usable = [trial for trial in logged if trial.curve or trial.method not in with_curve]
    known = {(trial.method, trial.task, trial.seed): trial for trial in usable}
    with TemporaryDirectory() as directory, ThreadPoolExecutor(jobs) as pool:
        roots = {method.commit: checked_out(method.commit, Path(directory)) for method in methods.values()}
        for task in tasks:
            points, truth = held_out_runs(load_task(task))
            np.savez(Path(directory) / f"{task}.npz", points=points, truth=truth)

        def run(case: tuple[int, int, str]) -> list[Trial]:
            seed, start, name = case
            method = methods[name]
            own = [task for task in tasks[start : start + TASKS_AT_ONCE] if task in (method.tasks or tasks)]
            if new := [task for task in own if (name, task, seed) not in known]:
                request = {
                    "module": method.module,
                    "options": dict(method.options),
                    "tasks": new,
                    "seed": seed,
                }
                python = peers_python() if method.needs_peers else sys.executable
                answers = _ask_worker(
                    python, roots[method.commit], request | {"folder": directory, "warm_up": warm_up}
                )
                for task, answer in zip(new, answers, strict=True):
                    known[name, task, seed] = trial = Trial(name, task, seed, **answer)
                    with log.open("a") if log else nullcontext(sys.stderr) as file:
                        file.write(json.dumps(trial._asdict()) + "\n")
            return [known[name, task, seed] for task in own]

        # The methods take turns, so that a change in the machine's load falls on all of them.
        cases = product(range(seeds), range(0, len(tasks), TASKS_AT_ONCE), methods)
        return [trial for trials in pool.map(run, cases) for trial in trials]


def _ask_worker(python: Path | str, root: Path, request: Mapping[str, object]) -> list[dict[str, Any]]:
    with TemporaryDirectory() as directory:
        answer = Path(directory) / "answer.json"
        worker = subprocess.run(
            [python, "-m", "benchmarks.harness.worker", json.dumps(request), answer],
            cwd=root,
            env=os.environ | ONE_THREAD,
            capture_output=True,
            text=True,
        )
        if worker.returncode:
            raise RuntimeError(f"{request} exited with {worker.returncode}:\n{worker.stderr}")
        return json.loads(answer.read_text())
