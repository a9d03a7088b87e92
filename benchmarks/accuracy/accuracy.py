"""Accuracy, time and memory at 30d runs, against dgpsi, stock BoTorch and SMT.

The methods default, integrated, batch (batch_size=4) and paper (kernel="paper") are vigf-torch, and first and
previous are its first and its previous release. A target is judged only if all that it needs was run, and the
exit status is 1 on a miss.
"""

import argparse
from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.harness.options import add_trial_options, print_trial_options
from benchmarks.harness.protocol import ERROR_FLOOR
from benchmarks.harness.summary import Summary, median_of_known
from benchmarks.harness.tables import Target, at_most, print_table, print_targets, scientific
from benchmarks.harness.trials import run_trials
from benchmarks.methods import METHODS
from benchmarks.problems.tasks import COMPARED, DEVELOPMENT_TASKS, HELD_OUT_TASKS, PAPER_TASKS, TASKS

OURS = [name for name, method in METHODS.items() if method.module == "ours"]
PEERS = [name for name in METHODS if name not in OURS]
# The methods whose bands, stated errors and savings in runs have targets.
JUDGED = ("default", "integrated")
GROUPS = {"the paper's": PAPER_TASKS, "held out": HELD_OUT_TASKS, "development": DEVELOPMENT_TASKS}


def print_errors(summary: Summary, methods: Sequence[str], tasks: Sequence[str]) -> None:
    rows = {task: [task] for task in tasks}
    rows |= {
        f"geometric mean, {name}": list(group) for name, group in GROUPS.items() if set(group) <= set(tasks)
    }
    cells = [
        [label, *(scientific(summary.nrmse(m, group)) if summary.covers(m, group) else "" for m in methods)]
        for label, group in rows.items()
    ]
    print_table("Median NRMSE", ["Problem", *methods], cells)


def honesty(summary: Summary, method: str, tasks: Sequence[str]) -> tuple[float, float]:
    """The coverage, and the true error over the stated one, as medians over the tasks that the method ran."""
    ran = [task for task in tasks if summary.covers(method, [task])]
    coverage = median_of_known([summary.coverage(method, task) for task in ran])
    over_stated = median_of_known([summary.over_stated(method, task) for task in ran])
    return coverage, over_stated


def print_honesty(summary: Summary, methods: Sequence[str], tasks: Sequence[str]) -> None:
    def cell(method: str, group: Sequence[str]) -> str:
        coverage, over_stated = honesty(summary, method, group)
        if np.isnan(coverage):
            return ""
        return f"({coverage:.1%})" if np.isnan(over_stated) else f"{over_stated:.2f} ({coverage:.1%})"

    groups = {task: [task] for task in tasks} | {"median": list(tasks)}
    rows = [[label, *(cell(method, group) for method in methods)] for label, group in groups.items()]
    print_table("True over stated error (and the coverage of 95% intervals)", ["Problem", *methods], rows)


def best_peer(summary: Summary, tasks: Sequence[str]) -> float:
    return min(summary.nrmse(peer, tasks) for peer in PEERS)


def shares_to_match(summary: Summary, method: str, tasks: Sequence[str]) -> list[float]:
    return [summary.share_to_match(method, task, best_peer(summary, [task])) for task in tasks]


def print_details(summary: Summary, methods: Sequence[str], tasks: Sequence[str]) -> None:
    columns = {"Problem": list(tasks)}
    for method in methods:
        shares = shares_to_match(summary, method, tasks)
        columns[f"Runs, {method}"] = [f"{share:.0%}" if share <= 1 else "more" for share in shares]
        columns[f"Coverage, {method}"] = [f"{summary.coverage(method, task):.1%}" for task in tasks]
    title = "The share of the runs that matches the best peer, and the coverage of 95% intervals"
    print_table(title, list(columns), zip(*columns.values(), strict=True))


def print_costs(summary: Summary, methods: Sequence[str], tasks: Sequence[str]) -> None:
    # Cantera's own time would blur the comparison, so it counts only when nothing else was run.
    timed = [task for task in tasks if task in PAPER_TASKS] or tasks
    methods = [method for method in methods if summary.covers(method, timed)]
    seconds = {method: summary.seconds(method, timed) for method in methods}
    columns = {"Method": list(methods), "Seconds": [f"{seconds[m]:.1f}" for m in methods]}
    if "dgpsi" in methods:
        columns["Speed relative to dgpsi"] = [f"{seconds['dgpsi'] / seconds[m]:.2f}" for m in methods]
    columns["Peak memory (MB)"] = [f"{summary.megabytes(m, timed):.0f}" for m in methods]
    title = f"CPU time on one thread for one campaign each of {', '.join(timed)}"
    print_table(title, list(columns), zip(*columns.values(), strict=True))


def targets(summary: Summary) -> Iterator[Target]:
    complete = [method for method in METHODS if summary.covers(method, PAPER_TASKS)]
    error = {method: summary.nrmse(method, PAPER_TASKS) for method in complete}
    for method, limit in [("default", 4.4e-4), ("integrated", 2.3e-4)]:
        if method in error:
            yield at_most(f"The paper's eight, {method}", error[method], limit)
    if "default" in error and "batch" in error:
        yield at_most("With batch_size=4, over defaults", error["batch"] / error["default"], 1.5)
    if "paper" in error:
        value = error["paper"]
        yield Target('With kernel="paper"', "6e-3 to 1e-2", scientific(value), 6e-3 <= value <= 1e-2)
    for task, limit in [("ignition", 4e-3), ("friedman_among_40", 1e-3)]:
        if summary.covers("default", [task]):
            yield at_most(task, summary.nrmse("default", [task]), limit)
    if summary.covers("default", ["ignition", "ignition_seconds"]):
        ratio = summary.nrmse("default", ["ignition_seconds"]) / summary.nrmse("default", ["ignition"])
        yield at_most("The delay in seconds, over its logarithm", ratio, 2)
    for method, least in [("default", 3.5), ("paper", 8)]:
        if method in error and "dgpsi" in error:
            value = summary.seconds("dgpsi", PAPER_TASKS) / summary.seconds(method, PAPER_TASKS)
            yield Target(f"Speed relative to dgpsi, {method}", f"≥ {least}", f"{value:.2f}", value >= least)
    if peaks := [summary.megabytes(method, TASKS) for method in OURS if method in complete]:
        yield Target("Peak memory", "< 1000 MB", f"{max(peaks):.0f} MB", max(peaks) < 1000)


def honesty_targets(summary: Summary, methods: Sequence[str], tasks: Sequence[str]) -> Iterator[Target]:
    for method in methods:
        coverage, over_stated = honesty(summary, method, tasks)
        if not np.isnan(coverage):
            yield at_most(f"Median coverage over all problems, {method}", coverage, 0.99, ".1%")
        if not np.isnan(over_stated):
            what = f"True over stated error, median, {method}"
            yield Target(what, "0.5 to 1.25", f"{over_stated:.2f}", 0.5 <= over_stated <= 1.25)


def release_targets(summary: Summary, tasks: Sequence[str]) -> Iterator[Target]:
    if not summary.covers("default", tasks):
        return
    if summary.covers("first", tasks):
        ratio = summary.nrmse("default", tasks) / summary.nrmse("first", tasks)
        yield at_most("Error over the first release's", ratio, 1)
    if summary.covers("previous", tasks):
        ratio = summary.nrmse("default", tasks, ERROR_FLOOR) / summary.nrmse("previous", tasks, ERROR_FLOOR)
        yield at_most("Error over the previous release's, each floored at 1e-4", ratio, 1.1)


def detail_targets(summary: Summary, methods: Sequence[str], tasks: Sequence[str]) -> Iterator[Target]:
    for method in methods:
        share = float(np.median(shares_to_match(summary, method, tasks)))
        yield at_most(f"Median share of runs to match the best peer, {method}", share, 0.5)
        least = min(summary.coverage(method, task) for task in tasks)
        yield Target(f"Least coverage, {method}", "≥ 75%", f"{least:.1%}", least >= 0.75)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks accuracy", description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    add_trial_options(parser, TASKS)
    args = parser.parse_args()

    methods = {name: METHODS[name].on(args.device) for name in args.methods}
    tasks = list(dict.fromkeys(args.problems))
    ours = [name for name in methods if name in OURS]
    detailed = [name for name in JUDGED if name in methods]
    compared = [task for task in tasks if task in COMPARED] if set(PEERS) <= set(methods) else []
    if compared:  # The curves cost several fits a campaign, and serve only to match the best peer.
        methods |= {name: methods[name].with_curve() for name in detailed}

    summary = Summary(run_trials(methods, tasks, args.seeds, args.jobs, log=args.log))
    print_trial_options(args)
    print_errors(summary, list(methods), tasks)
    if ours:
        print_honesty(summary, ours, tasks)
    print_costs(summary, list(methods), tasks)
    judged = [*targets(summary), *release_targets(summary, tasks), *honesty_targets(summary, detailed, tasks)]
    if compared:
        print_details(summary, detailed, compared)
        judged += detail_targets(summary, detailed, compared)
    if judged:
        print_targets(judged)
    return int(not all(target.met for target in judged))
