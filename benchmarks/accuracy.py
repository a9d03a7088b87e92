"""Accuracy, time and memory at 30d runs, against dgpsi, stock BoTorch and SMT.

The methods default, batch (batch_size=4) and paper (kernel="paper") are vigf-torch. A target is judged only
if all that it needs was run, and the exit status is 1 if one is missed.
"""

import argparse
from collections.abc import Iterator, Sequence

from benchmarks.methods import METHODS
from benchmarks.options import add_trial_options, print_trial_options
from benchmarks.summary import Summary
from benchmarks.tables import Target, print_table, print_targets, scientific
from benchmarks.tasks import PAPER_TASKS, TASKS
from benchmarks.trials import run_trials

OURS = [name for name, method in METHODS.items() if method.module == "ours"]


def print_errors(summary: Summary, methods: Sequence[str], tasks: Sequence[str]) -> None:
    rows = {task: [task] for task in tasks if task in PAPER_TASKS}
    if len(rows) > 1:
        rows["geometric mean"] = list(rows)
    rows |= {task: [task] for task in tasks if task not in PAPER_TASKS}
    cells = [
        [label, *(scientific(summary.nrmse(m, group)) for m in methods)] for label, group in rows.items()
    ]
    print_table("Median NRMSE", ["Problem", *methods], cells)


def print_costs(summary: Summary, methods: Sequence[str], tasks: Sequence[str]) -> None:
    # Cantera's own time would blur the comparison, so it counts only when nothing else was run.
    timed = [task for task in tasks if task in PAPER_TASKS] or tasks
    seconds = {method: summary.seconds(method, timed) for method in methods}
    columns = {"Method": list(methods), "Seconds": [f"{seconds[m]:.1f}" for m in methods]}
    if "dgpsi" in methods:
        columns["Speed relative to dgpsi"] = [f"{seconds['dgpsi'] / seconds[m]:.2f}" for m in methods]
    columns["Peak memory (MB)"] = [f"{summary.megabytes(m, tasks):.0f}" for m in methods]
    title = f"Time on one thread for one campaign each of {', '.join(timed)}"
    print_table(title, list(columns), zip(*columns.values(), strict=True))


def targets(summary: Summary) -> Iterator[Target]:
    complete = [method for method in METHODS if summary.covers(method, PAPER_TASKS)]
    error = {method: summary.nrmse(method, PAPER_TASKS) for method in complete}
    if "default" in error:
        value = error["default"]
        yield Target("The paper's eight, defaults", "≤ 6e-4", scientific(value), value <= 6e-4)
    if "default" in error and "batch" in error:
        value = error["batch"] / error["default"]
        yield Target("With batch_size=4, over defaults", "≤ 1.5", f"{value:.2f}", value <= 1.5)
    if "paper" in error:
        value = error["paper"]
        yield Target('With kernel="paper"', "6e-3 to 1e-2", scientific(value), 6e-3 <= value <= 1e-2)
    if summary.covers("default", ["ignition"]):
        value = summary.nrmse("default", ["ignition"])
        yield Target("The ignition delay", "≤ 2e-2", scientific(value), value <= 2e-2)
    if "default" in error and "dgpsi" in error:
        value = summary.seconds("dgpsi", PAPER_TASKS) / summary.seconds("default", PAPER_TASKS)
        yield Target("Speed relative to dgpsi", "≥ 2", f"{value:.2f}", value >= 2)
    if peaks := [summary.megabytes(method, TASKS) for method in OURS if method in complete]:
        yield Target("Peak memory", "< 1000 MB", f"{max(peaks):.0f} MB", max(peaks) < 1000)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    add_trial_options(parser, TASKS)
    args = parser.parse_args()

    methods = {name: METHODS[name].on(args.device) for name in args.methods}
    tasks = list(dict.fromkeys(args.problems))
    summary = Summary(run_trials(methods, tasks, args.seeds, args.jobs))
    print_trial_options(args)
    print_errors(summary, list(methods), tasks)
    print_costs(summary, list(methods), tasks)
    if judged := list(targets(summary)):
        print_targets(judged)
    return int(not all(target.met for target in judged))


if __name__ == "__main__":
    raise SystemExit(main())
