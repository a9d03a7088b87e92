"""The speed of a long batch, of the command line, of a large category and of an export, on one thread.

The command line and the export are set beside those of the previous release, which needs two more packages:
pip install emcee onnxscript
"""

import argparse
import copy
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import vigf_torch as vt
from benchmarks.harness.environments import checked_out
from benchmarks.harness.protocol import geometric_mean
from benchmarks.harness.tables import Target, at_most, print_table, print_targets
from benchmarks.harness.trials import ONE_THREAD
from benchmarks.methods import PREVIOUS_RELEASE
from benchmarks.problems.workloads import FUNCTIONS, points, rough, smooth
from benchmarks.speed.scale import alone, seconds

BATCH, BATCH_RUNS, BATCH_DIM, SEEDS = 256, 200, 6, 3
STUDY_RUNS = 1000
STUDY = "[inputs]\na = [0, 1]\nb = [0, 1]\nc = [0, 1]\n"
CATEGORY_RUNS, FEW_VALUES, MANY_VALUES = 400, 20, 200
EXPORT = """
import time, vigf_torch as vt
from benchmarks.problems.workloads import points, rough
X = points(120, 6)
(emulator := vt.fit(X, rough(X))).predict(X)
start = time.process_time()
emulator.export({path!r})
print(time.process_time() - start)
"""


def after_a_batch(function: int, seed: int) -> list[float]:
    """The seconds of ask(1) and of the batch, and the error after it and after as many searches in turn."""
    f, X, new = FUNCTIONS[function], points(BATCH_RUNS, BATCH_DIM, seed), points(2000, BATCH_DIM, SEEDS)
    ready = vt.Campaign([(0, 1)] * BATCH_DIM, seed=seed)
    ready.add(X, f(X))
    ready.cancel(*ready.ask())  # The models that steer are fitted now.

    def asked(sizes: list[int]) -> tuple[float, vt.Campaign]:
        campaign = copy.deepcopy(ready)
        campaign.driver.prepare()
        return seconds(lambda: [campaign.ask(size) for size in sizes]), campaign

    def error(campaign: vt.Campaign) -> float:
        for run in campaign.runs[-BATCH:]:
            campaign.tell(run, f(run.x))
        return float(np.sqrt(np.mean((campaign.emulator.mean(new) - f(new)) ** 2)) / f(new).std())

    one, whole = np.median([[asked([size])[0] for size in (1, BATCH)] for _ in range(5)], axis=0)
    return [one, whole, error(asked([BATCH])[1]), error(asked([1] * BATCH)[1])]


def batches() -> np.ndarray:
    cases = product(range(len(FUNCTIONS)), range(SEEDS))
    return np.reshape([after_a_batch(*case) for case in cases], (len(FUNCTIONS), SEEDS, -1))


def batch() -> Iterator[Target]:
    found = alone(batches)
    header = ["Function", "ask(1), ms", f"ask({BATCH}), ms", "Error after it", "After single searches"]
    rows = [
        [f.__name__, f"{1000 * one:.1f}", f"{1000 * whole:.0f}", f"{pooled:.2g}", f"{single:.2g}"]
        for f, (one, whole, pooled, single) in zip(FUNCTIONS, np.median(found, axis=1), strict=True)
    ]
    print_table(f"A batch at {BATCH_RUNS} runs in {BATCH_DIM} inputs", header, rows)
    one, whole, pooled, single = found.reshape(-1, 4).T
    yield at_most(f"ask({BATCH}) over ask(1)", geometric_mean(whole / one), 30, ".0f")
    yield at_most("Its error over that of single searches", geometric_mean(pooled / single), 1.05)


def in_python(commit: str | None, folder: Path, *arguments: str) -> tuple[float, str]:
    """The seconds on the clock of a process that has the package of a commit, and what it printed."""
    root, start = checked_out(commit, folder), time.perf_counter()
    printed = subprocess.check_output([sys.executable, *arguments], cwd=root, text=True)
    return time.perf_counter() - start, printed


def commands_at(commit: str | None) -> list[float]:
    with TemporaryDirectory() as name:
        study, runs = Path(name) / "study.toml", Path(name) / "runs.csv"
        study.write_text(STUDY)
        X = points(STUDY_RUNS, 3)
        np.savetxt(runs, np.column_stack([X, rough(X)]), delimiter=",", header="a,b,c,y", comments="")
        calls = [["tell", study, runs], ["ask", study], ["status", study], ["report", study]]
        return [in_python(commit, Path(name), "-m", "vigf_torch", *map(str, call))[0] for call in calls][1:]


def commands() -> Iterator[Target]:
    now, before = commands_at(None), commands_at(PREVIOUS_RELEASE)
    rows = [[name, *(f"{each:.1f}" for each in own)] for name, own in [("This", now), ("Previous", before)]]
    print_table(f"Seconds on {STUDY_RUNS:,} runs", ["Release", "ask", "status", "report"], rows)
    yield at_most("The three commands, over the previous release's", sum(now) / sum(before), 1 / 3)


def with_a_category(count: int) -> float:
    X, places = points(CATEGORY_RUNS, 3), np.arange(CATEGORY_RUNS) % count
    effects = np.random.default_rng(0).normal(size=count)
    inputs = dict(zip("abc", X.T, strict=True)) | {"kind": [f"kind {place}" for place in places]}
    with warnings.catch_warnings(action="ignore"):
        vt.fit(X[:20], smooth(X[:20]))
        return seconds(lambda: vt.fit(inputs, smooth(X) + effects[places] * (1 + X[:, 0]) / 2))


def category() -> Iterator[Target]:
    few, many = alone(with_a_category, FEW_VALUES), alone(with_a_category, MANY_VALUES)
    yield at_most(f"{MANY_VALUES} values ({many:.0f} s) over {FEW_VALUES} ({few:.0f} s)", many / few, 5)


def export() -> Iterator[Target]:
    with TemporaryDirectory() as name:
        program = EXPORT.format(path=str(Path(name) / "model.onnx"))
        now, before = (
            float(in_python(each, Path(name), "-c", program)[1]) for each in (None, PREVIOUS_RELEASE)
        )
    yield at_most(
        f"An export ({now:.1f} s) over the previous release's ({before:.0f} s)", now / before, 1 / 3
    )


def main() -> int:
    parts = {part.__name__: part for part in (batch, commands, category, export)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks workflows", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    names = parser.parse_args().parts
    os.environ.update(ONE_THREAD)
    print_targets(targets := [target for name in names for target in parts[name]()])
    return int(not all(target.met for target in targets))
