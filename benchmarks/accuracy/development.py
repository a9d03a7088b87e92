"""Campaigns of 10d and 30d runs on the functions of uqtestfuns, against vigf-torch's first release.

An error is the RMSE over the function's standard deviation. The exit status is 1 if a target is missed.
"""

import argparse
from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.harness.options import add_trial_options, print_trial_options
from benchmarks.harness.protocol import ERROR_FLOOR, geometric_mean
from benchmarks.harness.tables import Target, at_most, print_table, print_targets
from benchmarks.harness.trials import Trial, run_trials
from benchmarks.methods import FIRST_RELEASE, Method
from benchmarks.problems import published

METHODS = {"default": Method("ours"), "first": Method("ours", commit=FIRST_RELEASE)}
SIZES = (10, 30)


def error(trials: Sequence[Trial]) -> float:
    return geometric_mean([max(trial.relative, ERROR_FLOOR) for trial in trials])


def uncovered(trials: Sequence[Trial]) -> float:
    return float(np.mean([trial.coverage < 0.8 for trial in trials]))


def targets(size: int, ours: Sequence[Trial], first: Sequence[Trial]) -> Iterator[Target]:
    yield at_most(f"Error over the first release's, {size}d runs", error(ours) / error(first), 0.85)
    yield at_most(f"Largest error, {size}d runs", max(trial.relative for trial in ours), 1.3)
    yield at_most(f"Campaigns with coverage under 80%, {size}d runs", uncovered(ours), 0.05, ".1%")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks development", description=__doc__)
    add_trial_options(parser, list(published.functions()))
    args = parser.parse_args()

    methods = {name: method.on(args.device) for name, method in METHODS.items()}
    tasks = [f"{name}@{size}" for size in SIZES for name in args.problems]
    trials = run_trials(methods, tasks, args.seeds, args.jobs, warm_up=False, log=args.log)
    rows, judged = [], []
    for size in SIZES:
        found = {m: [t for t in trials if t.method == m and t.task.endswith(f"@{size}")] for m in methods}
        judged += targets(size, found["default"], found["first"])
        for name, own in found.items():
            coverage = np.median([trial.coverage for trial in own])
            worst = max(trial.relative for trial in own)
            rows.append(
                [
                    f"{size}d",
                    name,
                    f"{error(own):.2e}",
                    f"{worst:.2f}",
                    f"{coverage:.1%}",
                    f"{uncovered(own):.1%}",
                ]
            )
    print_trial_options(args)
    header = ["Runs", "Method", "Error", "Largest", "Median coverage", "Under 80%"]
    print_table(f"{len(args.problems)} functions", header, rows)
    print_targets(judged)
    return int(not all(target.met for target in judged))
