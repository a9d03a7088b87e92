"""The speed of predictions beside SMT's, and of fits to thousands of runs. Each runs alone, on one thread.

The part `limit` takes a quarter of an hour and 8 GB, and runs only if it is named.
"""

import argparse
import json
import os
import subprocess
import warnings
from collections.abc import Iterator

import numpy as np
import torch

import vigf_torch as vt
from benchmarks.harness.environments import peers_python
from benchmarks.harness.tables import Target, at_most, print_table, print_targets
from benchmarks.harness.trials import ONE_THREAD
from benchmarks.harness.worker import peak_bytes
from benchmarks.problems.workloads import FUNCTIONS, points, smooth
from benchmarks.speed.latency import DIM, RUNS, SIZES, latencies
from benchmarks.speed.scale import alone, seconds
from vigf_torch.options import MAX_RUNS

FEW, MANY, LARGE_DIM = 500, 5000, 10


def our_latencies() -> list[list[float]]:
    X = points(RUNS, DIM)
    return [latencies(vt.fit(X, f(X), [(0, 1)] * DIM).predict) for f in FUNCTIONS]


def predictions() -> Iterator[Target]:
    peer = subprocess.run(
        [peers_python(), "-m", "benchmarks.speed.latency"], capture_output=True, text=True, check=True
    )
    theirs, ours = np.array(json.loads(peer.stdout.splitlines()[-1])), np.array(alone(our_latencies))
    header = ["Function", *(f"{who}, {size:,} points (ms)" for size in SIZES for who in ("Ours", "SMT"))]
    times = np.stack([ours, theirs], axis=-1).reshape(len(ours), -1)
    rows = [
        [f.__name__, *(f"{1000 * each:.2f}" for each in own)] for f, own in zip(FUNCTIONS, times, strict=True)
    ]
    print_table(f"Mean and std, from {RUNS} runs in {DIM} inputs", header, rows)
    for size, ratios, limit in zip(SIZES, (ours / theirs).T, (1, 0.5), strict=True):
        yield at_most(f"Time over SMT's for {size:,} points, the worst", ratios.max(), limit)


def fitted(n: int, function: int) -> tuple[float, float]:
    """The seconds until the first mean, and its error."""
    X, new, f, found = points(n, LARGE_DIM), points(1000, LARGE_DIM, seed=1), FUNCTIONS[function], []
    vt.fit(X[:20], f(X[:20]))

    def fit() -> None:
        found.append(vt.fit(X, f(X), [(0, 1)] * LARGE_DIM))
        found[0].mean(new[:1])

    return seconds(fit), float(np.sqrt(np.mean((found[0].mean(new) - f(new)) ** 2)) / f(new).std())


def growth() -> Iterator[Target]:
    found = np.array([[alone(fitted, n, place) for n in (FEW, MANY)] for place in range(len(FUNCTIONS))])
    header = ["Function", *(f"{what}, {n:,} runs" for n in (FEW, MANY) for what in ("Seconds", "Error"))]
    rows = [
        [f.__name__, *(f"{each:.3g}" for each in own.flat)] for f, own in zip(FUNCTIONS, found, strict=True)
    ]
    print_table(f"A fit in {LARGE_DIM} inputs", header, rows)
    yield at_most(
        f"A fit to {MANY:,} runs over one to {FEW}, the worst", max(found[:, 1, 0] / found[:, 0, 0]), 8
    )


def validated() -> tuple[float, float, float]:
    """The seconds, the peak memory, and the true error over the stated one."""
    warnings.simplefilter("ignore")
    X, new, found = points(MAX_RUNS, LARGE_DIM), points(4000, LARGE_DIM, seed=1), []

    def work() -> None:
        found.extend([emulator := vt.fit(X, smooth(X), [(0, 1)] * LARGE_DIM), emulator.validate()])

    spent, (emulator, stated) = seconds(work), found
    error = np.sqrt(np.mean((emulator.mean(new) - smooth(new)) ** 2)) / np.ptp(smooth(X))
    return spent, peak_bytes() / 1e9, error / stated.nrmse


def bare_factor() -> float:
    X = torch.from_numpy(points(MAX_RUNS, LARGE_DIM))
    matrix = torch.cdist(X, X).neg_().exp_()
    return seconds(lambda: torch.linalg.cholesky(matrix))


def limit() -> Iterator[Target]:
    (ours, memory, honesty), bare = alone(validated), alone(bare_factor)
    yield at_most(
        f"A fit and validate at {MAX_RUNS:,} runs ({ours:.0f} s), in factors ({bare:.0f} s)", ours / bare, 10
    )
    yield at_most("Its peak memory, in GB", memory, 12)
    yield Target("True error over validate's", "0.8 to 1.25", f"{honesty:.2f}", 0.8 <= honesty <= 1.25)


def main() -> int:
    parts = {part.__name__: part for part in (predictions, growth, limit)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks speed", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=["predictions", "growth"])
    names = parser.parse_args().parts
    os.environ.update(ONE_THREAD)
    print_targets(targets := [target for name in names for target in parts[name]()])
    return int(not all(target.met for target in targets))
