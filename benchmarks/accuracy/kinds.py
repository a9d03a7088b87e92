"""Arrays, categories and stochastic simulators, against peers that are run for real.

In the tables, numeric inputs begin with x_, categories with c_ and outputs with y_. Columns y_000, y_001, …
make one array. The exit status is 1 if a target is missed.
"""

import argparse
import hashlib
import multiprocessing
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import vigf_torch as vt
from benchmarks.harness.environments import ROOT, peers_python
from benchmarks.harness.options import positive
from benchmarks.harness.protocol import geometric_mean
from benchmarks.harness.tables import Target, at_most, print_table, print_targets
from benchmarks.harness.trials import ONE_THREAD
from benchmarks.harness.worker import peak_bytes
from benchmarks.problems.stochastic import SIMULATORS
from vigf_torch.designs import latin_hypercube

# For each table, its runs and the most that our error may be, over the best peer's.
ARRAYS, CATEGORIES = {"cu_flyer": (100, 0.85), "tsunami": (60, 1.0)}, {"composite": (150, 0.85)}
SITES, REPEATS, TEST_SITES, TEST_REPEATS = 100, 4, 300, 400
CURVE_RUNS, CURVE_TESTS = 60, 500
SIZE_RUNS, SIZES = 200, (1_000, 100_000)


def by_peer(
    name: str, work: Path, X: np.ndarray, y: np.ndarray, points: np.ndarray, counts: Any = None
) -> np.ndarray:
    """Its answer is kept, under a digest of the question."""
    given = {
        "X": X,
        "y": y,
        "points": points,
        "counts": np.zeros(X.shape[1], int) if counts is None else counts,
    }
    stem = (
        work
        / f"{name}-{hashlib.sha256(b''.join(each.tobytes() for each in given.values())).hexdigest()[:16]}"
    )
    if not (answer := stem.with_suffix(".npy")).exists():
        np.savez(stem, **given)
        python = peers_python() if name in ("smt", "hetgpy") else sys.executable
        command = [python, "-Wignore", "-m", "benchmarks.methods.peer_kinds", name, f"{stem}.npz", answer]
        subprocess.run(command, cwd=ROOT, check=True, stdout=sys.stderr)
    return np.load(answer)


def error_of(predicted: np.ndarray, truth: np.ndarray) -> float:
    """The RMSE, over the root mean variance of the truth."""
    return float(np.sqrt(np.mean((predicted - truth) ** 2) / truth.var(axis=0).mean()))


def on_table(path: Path, runs: int, seed: int, peers: list[str], work: Path) -> Iterator[dict[str, Any]]:
    """The first rows of a shuffle are learnt from, and the rest are the test."""
    table = pd.read_csv(path)
    table = table.iloc[np.random.default_rng(seed).permutation(len(table))]
    numbers, words, outputs = (table.filter(regex=f"^{each}_") for each in "xcy")
    X = pd.concat([(numbers - numbers.min()) / (numbers.max() - numbers.min()), words], axis=1)
    inputs = dict.fromkeys(numbers, (0, 1)) | {name: sorted(set(words[name])) for name in words}
    coded = X.assign(**{name: words[name].map(inputs[name].index) for name in words}).to_numpy(float)
    counts = np.array([len(inputs[name]) * (name in words) for name in X])
    for name, y in {"y": outputs}.items() if "y_000" in outputs else outputs.items():
        y, truth = np.split(y.to_numpy(float), [runs])
        errors = {
            each: error_of(by_peer(each, work, coded[:runs], y, coded[runs:], counts)[0], truth)
            for each in peers
        }
        mean, std = vt.fit(X[:runs], {name: y}, inputs).predict(X[runs:])
        ours = {"ours": error_of(mean, truth), "coverage": np.mean(abs(mean - truth) <= 1.96 * std)}
        yield {"output": name, **ours, **errors, "ratio": ours["ours"] / min(errors.values())}


def tables(cases: dict[str, tuple[int, float]], peers: list[str], args: Any) -> Iterator[Target]:
    for name, (runs, most) in cases.items():
        rows = (on_table(args.tables / f"{name}.csv", runs, seed, peers, args.work) for seed in args.seeds)
        found = pd.DataFrame(row for each in rows for row in each)
        columns, parts = ["ours", *peers, "ratio"], [*found.groupby("output", sort=False), ("all", found)]
        body = [
            [
                output,
                *(f"{geometric_mean(own[each]):.3g}" for each in columns),
                f"{own['coverage'].mean():.1%}",
            ]
            for output, own in parts
        ]
        print_table(f"{name}, {runs} runs", ["Output", *columns, "coverage"], body)
        yield at_most(f"{name}: error over the best peer's", geometric_mean(found["ratio"]), most)
        yield Target(
            f"{name}: coverage", "≥ 90%", f"{found['coverage'].mean():.1%}", found["coverage"].mean() >= 0.9
        )


def noise(args: Any) -> Iterator[Target]:
    """Both get the same Latin hypercube with repeats. Our own design of as many runs is shown beside them."""
    for name, (simulator, dim) in SIMULATORS.items():
        rows, rng = [], np.random.default_rng(0)
        points = rng.random((TEST_SITES, dim))
        fresh = simulator(np.tile(points, (TEST_REPEATS, 1)), rng).reshape(TEST_REPEATS, -1)
        for seed in args.seeds:
            rng, box = np.random.default_rng(seed), [(0, 1)] * dim
            y = simulator(X := latin_hypercube(SITES, dim, rng).repeat(REPEATS, axis=0), rng)
            mean, variance = by_peer("hetgpy", args.work, X, y, points)
            answers = {
                "hetGPy": (mean, variance**0.5),
                "ours": vt.fit(X, y, box, noisy=True).predict(points, noise=True),
            }
            if args.adaptive:
                campaign = vt.Campaign(box, noisy=True, seed=seed)
                for _ in range(len(X) // REPEATS):
                    for run in campaign.ask(REPEATS):
                        campaign.tell(run, simulator(run.x[None], rng))
                answers["ours, adaptive"] = campaign.emulator.predict(points, noise=True)
            for method, (mean, std) in answers.items():
                score, covered = (
                    stats.norm.logpdf(fresh, mean, std).mean(),
                    np.mean(abs(fresh - mean) <= 1.96 * std),
                )
                rows.append([method, error_of(mean, fresh.mean(axis=0)), score, covered])
        found = pd.DataFrame(rows).groupby(0).mean()
        body = [
            [method, f"{error:.3f}", f"{score:.3f}", f"{covered:.1%}"]
            for method, error, score, covered in found.itertuples()
        ]
        print_table(name, ["Method", "Error of the mean", "Log score", "New runs covered"], body)
        (error, score, covered), (their_error, their_score, _) = found.loc["ours"], found.loc["hetGPy"]
        yield at_most(f"{name}: error over hetGPy's", error / their_error, 1.0)
        yield Target(
            f"{name}: log score, less hetGPy's", "> 0", f"{score - their_score:.3f}", score > their_score
        )
        yield Target(f"{name}: new runs covered", "90% to 97%", f"{covered:.1%}", 0.9 <= covered <= 0.97)


def curve(args: Any) -> Iterator[Target]:
    """A campaign whose starting design is the whole budget is one maximin Latin hypercube."""
    from examples import ignition

    cases = {
        "Ignition in air": (ignition.temperature_history, ignition.INPUTS),
        "Shock tube": (ignition.tube_warming, ignition.TUBE_INPUTS),
    }
    for name, (simulator, inputs) in cases.items():
        space = vt.Campaign(inputs).settings.space
        points = space.spread(np.random.default_rng(0).random((CURVE_TESTS, space.dim)))
        truth, errors = np.array([simulator(*each) for each in points]), {}
        for design, initial in {"adaptive": None, "one-shot": CURVE_RUNS}.items():
            options = {"budget": CURVE_RUNS, "initial": initial, "progress": False}
            campaigns = (vt.emulate(simulator, inputs, seed=seed, **options) for seed in args.seeds)
            errors[design] = [error_of(each.emulator.mean(points), truth) for each in campaigns]
        body = [[design, ", ".join(f"{each:.3g}" for each in own)] for design, own in errors.items()]
        print_table(f"{name}, {CURVE_RUNS} runs", ["Design", "Error for each seed"], body)
        ratio = geometric_mean(errors["adaptive"]) / geometric_mean(errors["one-shot"])
        yield at_most(f"{name}: adaptive error over one-shot", ratio, 1.0)


def plume(values: int) -> tuple[float, float, int]:
    """For a moving plume of so many values: the CPU seconds to fit it, those with validate, and memory."""
    X, along = latin_hypercube(SIZE_RUNS, 4, np.random.default_rng(0)), np.linspace(0, 1, values)
    Y = np.array(
        [
            (1 + a) * np.exp(-(((along - 0.2 - 0.6 * b) / (0.1 + 0.1 * c)) ** 2)) + d * along
            for a, b, c, d in X
        ]
    )
    vt.fit(X[:20], X[:20, 0])  # Imports are not timed.
    start = time.process_time()
    emulator, fitted = vt.fit(X, {"plume": Y}), time.process_time()
    emulator.validate()
    return fitted - start, time.process_time() - start, peak_bytes()


def size(args: Any) -> Iterator[Target]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        small, large = found = list(pool.map(plume, SIZES))
    body = [
        [f"{each:,}", f"{fit:.1f}", f"{both:.1f}", f"{peak / 1e9:.2f}"]
        for each, (fit, both, peak) in zip(SIZES, found, strict=True)
    ]
    print_table(f"An array from {SIZE_RUNS} runs", ["Values", "Fit, s", "With validate, s", "Peak GB"], body)
    yield at_most("Time to fit the large array, over the small", large[0] / small[0], 3.0)
    yield at_most("The same with validate", large[1] / small[1], 3.0)
    yield at_most("Peak memory, GB", large[2] / 1e9, 2.0)


PARTS = {
    "arrays": lambda args: tables(ARRAYS, ["botorch", "libkriging"], args),
    "categories": lambda args: tables(CATEGORIES, ["botorch", "smt"], args),
    "noise": noise,
    "curve": curve,
    "size": size,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks kinds", description=__doc__)
    parser.add_argument("work", type=Path, metavar="FOLDER", help="for the peers' answers, to go on from")
    parser.add_argument("--tables", type=Path, metavar="FOLDER", help="for the parts arrays and categories")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seeds", type=positive, default=3, help="from 1 up (default: 3)")
    parser.add_argument("--adaptive", action="store_true", help="add campaigns on the stochastic simulators")
    args = parser.parse_args()
    if args.tables is None and {"arrays", "categories"} & set(args.parts):
        parser.error("the parts arrays and categories need --tables")

    args.seeds, args.work = range(1, args.seeds + 1), args.work.absolute()
    args.work.mkdir(exist_ok=True)
    os.environ.update(ONE_THREAD)
    warnings.simplefilter("ignore")
    print_targets(targets := [target for part in args.parts for target in PARTS[part](args)])
    return int(not all(target.met for target in targets))
