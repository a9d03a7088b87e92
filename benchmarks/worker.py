"""The process in which one campaign is measured. `benchmarks.trials` starts it."""

import json
import resource
import sys
import time
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.protocol import INITIAL_RUNS_PER_INPUT, nrmse
from benchmarks.tasks import load_task

WARM_UP_STEPS = 4


def peak_bytes() -> int:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def measure(
    module: str, options: dict[str, Any], task_name: str, seed: int, held_out: str, warm_up: bool
) -> list[float]:
    """The NRMSE, the seconds to build the emulator and predict, the peak memory and the costly runs."""
    emulate = import_module(f"benchmarks.methods.{module}").emulate
    task = load_task(task_name)
    with np.load(held_out) as runs:
        points, truth = runs["points"], runs["truth"]

    if warm_up:
        # A short campaign pays for lazy imports and compilation. Its seed differs, so nothing can be reused.
        short = replace(task, budget=INITIAL_RUNS_PER_INPUT * task.dim + WARM_UP_STEPS)
        emulate(short, seed + 1, **options)(points[:10])

    calls = 0

    def counted(*x: np.ndarray, **named: float) -> float:
        nonlocal calls
        calls += 1
        return task.simulator(*x, **named)

    start = time.perf_counter()
    predicted = emulate(replace(task, simulator=counted), seed, **options)(points)
    seconds = time.perf_counter() - start
    return [nrmse(predicted, truth), seconds, peak_bytes(), calls]


if __name__ == "__main__":
    # The answer goes to a file because the peers print to standard output.
    Path(sys.argv[2]).write_text(json.dumps(measure(**json.loads(sys.argv[1]))))
