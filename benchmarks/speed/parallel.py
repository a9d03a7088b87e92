"""How busy 8 workers are with runs of 1 to 10 s, and what running in parallel costs in accuracy.

The busy share is the simulator's own time, over 8 times the whole `emulate` call. Each campaign has a fresh
process, so the call includes loading torch, starting the workers, and waiting for the last run. The exit
status is 1 if a target is missed.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

import vigf_torch as vt
from benchmarks.harness.options import positive
from benchmarks.harness.tables import Target, print_table, print_targets, scientific
from vigf_torch.problems import PAPER, Problem

WORKERS, RUNS_PER_INPUT, TEST_POINTS = 8, 30, 3000
SHORTEST, LONGEST = 1.0, 10.0
LEAST_BUSY, MOST_ERROR = 0.9, 1.5
PROBLEMS = {problem.name: problem for problem in PAPER}


class Trial(NamedTuple):
    seconds: float
    busy: float
    error: float
    error_alone: float


def sleeping(problem: Problem, log: Path, x: np.ndarray) -> float:
    start = time.perf_counter()
    time.sleep(np.random.default_rng(x.view(np.uint64)).uniform(SHORTEST, LONGEST))
    value = float(problem(x))
    with log.open("a") as file:
        print(time.perf_counter() - start, file=file)
    return value


def nrmse(campaign: "vt.Campaign", problem: Problem) -> float:
    low, high = np.transpose(problem.inputs)
    X = np.random.default_rng(987_654_321).uniform(low, high, (TEST_POINTS, problem.dim))
    truth = problem(X)
    return float(np.sqrt(np.mean((campaign.predict(X).mean - truth) ** 2)) / np.ptp(truth))


def trial(problem: Problem, seed: int) -> Trial:
    emulate: Callable[..., vt.Campaign] = partial(
        vt.emulate, inputs=problem.inputs, budget=RUNS_PER_INPUT * problem.dim, seed=seed, progress=False
    )
    with tempfile.TemporaryDirectory() as folder:
        log, start = Path(folder, "seconds"), time.perf_counter()
        campaign = emulate(partial(sleeping, problem, log), workers=WORKERS, path=Path(folder, "runs.db"))
        seconds = time.perf_counter() - start
        busy = np.loadtxt(log).sum() / (WORKERS * seconds)
        return Trial(seconds, busy, nrmse(campaign, problem), nrmse(emulate(problem), problem))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks parallel", description=__doc__)
    parser.add_argument("--problem", choices=PROBLEMS, default="piston")
    parser.add_argument("--seeds", type=positive, default=3)
    args = parser.parse_args()
    problem = PROBLEMS[args.problem]
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        trials = list(pool.map(partial(trial, problem), range(args.seeds)))

    middle = Trial(*map(median, zip(*trials, strict=True)))
    print_table(
        f"{problem.name}: {RUNS_PER_INPUT * problem.dim} runs of {SHORTEST:g} to {LONGEST:g} s",
        ["Seed", "Seconds", "Busy", f"NRMSE, {WORKERS} workers", "NRMSE, 1 worker"],
        [
            [str(label), f"{t.seconds:.0f}", f"{t.busy:.1%}", scientific(t.error), scientific(t.error_alone)]
            for label, t in [*enumerate(trials), ("median", middle)]
        ],
    )
    busy, ratio = middle.busy, middle.error / middle.error_alone
    targets = [
        Target(
            "Time that workers are busy",
            f"≥ {LEAST_BUSY:.0%}",
            f"{busy:.1%}",
            busy >= LEAST_BUSY,
        ),
        Target("Error over that of one worker", f"≤ {MOST_ERROR}", f"{ratio:.2f}", ratio <= MOST_ERROR),
    ]
    print_targets(targets)
    return int(not all(target.met for target in targets))
