"""Sets a GPU against the CPU of the same machine, on the library's main jobs. Torch keeps all of its threads.

Times are on the clock. Each error is the emulator's on new points, over the output's standard deviation, and
should be about the same on both.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

import vigf_torch as vt
from benchmarks.harness.options import positive
from benchmarks.harness.tables import print_table
from benchmarks.problems.workloads import outputs, points, smooth

DIM = 6
BOX, NEW = [(0, 1)] * DIM, points(1000, DIM, seed=1)


def error(predicted: np.ndarray, truth: np.ndarray) -> float:
    return float(np.mean(np.sqrt(np.mean((predicted - truth) ** 2, axis=0)) / truth.std(axis=0)))


def validated(n: int, count: int, device: str) -> float:
    emulator = vt.fit(X := points(n, DIM), outputs(X, count), BOX, device=device)
    emulator.validate()
    return error(emulator.mean(NEW).reshape(len(NEW), -1), outputs(NEW, count))


def campaign(n: int, device: str) -> float:
    found = vt.emulate(smooth, BOX, budget=n, seed=0, progress=False, device=device)
    return error(found.emulator.mean(NEW), smooth(NEW))


def predictions(n: int, count: int, device: str) -> float:
    emulator, new = vt.fit(X := points(n, DIM), smooth(X), BOX, device=device), points(count, DIM, seed=1)
    return error(emulator.predict(new).mean, smooth(new))


def timed(job: Callable[[str], float], device: str) -> tuple[float, float]:
    """The answer comes back to the host, so the device has finished by then."""
    start = time.perf_counter()
    found = job(device)
    return time.perf_counter() - start, found


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks device", description=__doc__)
    parser.add_argument("--device", default="cuda", help="the one to set against the CPU (default: cuda)")
    parser.add_argument(
        "--runs", type=positive, default=120, help="which sets the jobs' sizes (default: 120)"
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    try:
        for device in (args.device, "cpu"):
            validated(20, 1, device)  # These pay for starting the device, and for imports.
            campaign(20, device)
    except vt.InputError as refusal:
        parser.error(str(refusal))
    n, rows = args.runs, []
    for name, job in {
        f"Fit and validate 1 output, {n} runs": partial(validated, n, 1),
        f"Fit and validate 20 outputs, {n} runs": partial(validated, n, 20),
        f"Fit and validate 1 output, {25 * n:,} runs": partial(validated, 25 * n, 1),
        f"A campaign of {n} runs": partial(campaign, n),
        f"Fit to {n} runs, and predict {5000 * n:,} points": partial(predictions, n, 5000 * n),
    }.items():
        (here, ours), (there, theirs) = timed(job, "cpu"), timed(job, args.device)
        rows.append(
            [name, f"{here:.1f}", f"{there:.1f}", f"{here / there:.2f}", f"{ours:.2g}", f"{theirs:.2g}"]
        )
    header = ["Job", "CPU (s)", "Device (s)", "Times as fast", "Error, CPU", "Error, device"]
    print_table(f"{args.device} against {torch.get_num_threads()} CPU threads", header, rows)
    return 0
