"""The process in which one method is measured on some tasks. `trials.py` starts it."""

import json
import resource
import sys
import time
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness.protocol import INITIAL_RUNS_PER_INPUT, nrmse
from benchmarks.problems.tasks import Task, load_task

# Enough for every kernel to be tried.
WARM_UP_RUNS_PER_INPUT = INITIAL_RUNS_PER_INPUT + 8


def peak_bytes() -> int:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def measure(emulate: Any, options: dict[str, Any], task: Task, seed: int, held_out: Path) -> dict[str, Any]:
    """The fields of a `Trial`. The time is that to build the emulator and predict."""
    with np.load(held_out) as runs:
        points, truth = runs["points"], runs["truth"]
    simulator, calls = task.with_noise(seed).simulator, 0

    def counted(*x: np.ndarray, **named: float) -> float:
        nonlocal calls
        calls += 1
        return simulator(*x, **named)

    start = time.process_time()
    emulator = emulate(replace(task, simulator=counted), seed, **options)
    predicted = emulator(points)
    seconds = time.process_time() - start
    error = nrmse(task.scored(predicted), task.scored(truth))
    found = {"nrmse": error, "seconds": seconds, "peak_bytes": peak_bytes(), "runs": calls}
    found["relative"] = error * np.ptp(task.scored(truth)) / task.scored(truth).std()
    return found | (emulator.details(points, truth) if hasattr(emulator, "details") else {})


def main(
    module: str, options: dict[str, Any], tasks: list[str], seed: int, folder: str, warm_up: bool
) -> Any:
    emulate = import_module(f"benchmarks.methods.{module}").emulate
    if warm_up:
        # A short campaign pays for lazy imports and compilation. Its seed differs, so nothing can be reused.
        task = load_task("franke")
        emulate(replace(task, budget=WARM_UP_RUNS_PER_INPUT * task.dim), seed + 1, **options)(
            np.zeros((9, 2))
        )
    return [measure(emulate, options, load_task(name), seed, Path(folder) / f"{name}.npz") for name in tasks]


if __name__ == "__main__":
    # The answer goes to a file because the peers print to standard output.
    Path(sys.argv[2]).write_text(json.dumps(main(**json.loads(sys.argv[1]))))
