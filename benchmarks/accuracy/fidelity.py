"""Accuracy with a cheap model beside the costly one, against fine runs alone and SMT's MFK.

The parts are paper (the paper's protocol and kernel, by three criteria), defaults (that protocol with the
default kernel), costs (the spend of 8d fine runs, with and without the cheap model), unrelated (that spend
with a useless cheap model) and smt (that spend on one-shot designs). A target is judged only if all that it
needs was run, and the exit status is 1 if one is missed.
"""

import argparse
from collections.abc import Iterator, Sequence

from benchmarks.correctness.agreement import against_two_level_example
from benchmarks.harness.options import add_trial_options, print_trial_options
from benchmarks.harness.summary import Summary
from benchmarks.harness.tables import Target, print_table, print_targets, scientific
from benchmarks.harness.trials import run_trials
from benchmarks.methods import Method
from benchmarks.problems.tasks import PAPER_PAIRS, TWO_LEVEL_TASKS, load_task

# Sizes are for each input. The bracket is charged these costs too, so that no result depends on a clock.
ALL_RUNS, FINE_RUNS, COST_RATIO = 27, 8, 20


def ours(cheap: str | None, budget_per_input: int, **options: object) -> Method:
    return Method("ours_levels", {"cheap": cheap, "budget_per_input": budget_per_input, **options})


def mfk(fine_runs: int) -> Method:
    sizes = {"fine_per_input": fine_runs, "coarse_per_input": (FINE_RUNS - fine_runs) * COST_RATIO}
    return Method("peer_smt_mfk", sizes, needs_peers=True)


BY_RUNS = {
    "VIGF_HK": ours("coarse", ALL_RUNS, kernel="paper", criterion="vigf"),
    "EIGF_HK": ours("coarse", ALL_RUNS, kernel="paper", criterion="eigf"),
    "MSE_HK": ours("coarse", ALL_RUNS, kernel="paper", criterion="mse"),
    "defaults": ours("coarse", ALL_RUNS),
}
BY_COST = {
    "two levels": ours("coarse", FINE_RUNS * COST_RATIO, costs=[1, COST_RATIO]),
    "fine alone": ours(None, FINE_RUNS),
    "unrelated": ours("unrelated", FINE_RUNS * COST_RATIO, costs=[1, COST_RATIO]),
    "MFK 5d + 60d": mfk(5),
    "MFK 7d + 20d": mfk(7),
}
PARTS = {
    "paper": ["VIGF_HK", "EIGF_HK", "MSE_HK"],
    "defaults": ["defaults"],
    "costs": ["two levels", "fine alone"],
    "unrelated": ["unrelated", "fine alone"],
    "smt": ["MFK 5d + 60d", "MFK 7d + 20d"],
}


def print_errors(title: str, summary: Summary, methods: Sequence[str], tasks: Sequence[str]) -> None:
    def row(task: str) -> list[str]:
        d = load_task(task).dim
        cells = [
            f"{scientific(summary.nrmse(m, [task]))} ({summary.runs(m, task) / d:.1f}d)" for m in methods
        ]
        return [task, *cells]

    pairs = [task for task in tasks if task in PAPER_PAIRS]
    rows = [row(task) for task in pairs]
    if len(pairs) > 1:
        rows.append(["geometric mean", *(scientific(summary.nrmse(m, pairs)) for m in methods)])
    rows += [row(task) for task in tasks if task not in pairs]
    print_table(f"Median NRMSE (and fine runs) {title}", ["Problem", *methods], rows)


def targets(summary: Summary) -> Iterator[Target]:
    error = {m: summary.nrmse(m, PAPER_PAIRS) for m in BY_RUNS | BY_COST if summary.covers(m, PAPER_PAIRS)}
    if "VIGF_HK" in error:
        value = error["VIGF_HK"]
        met = 3.5e-3 <= value <= 6.5e-3
        yield Target('VIGF_HK with kernel="paper"', "5e-3 ± 30%", scientific(value), met)
        for rival in ("EIGF_HK", "MSE_HK"):
            ratio = error[rival] / value
            yield Target(f"{rival} over VIGF_HK", "> 1", f"{ratio:.2f}", ratio > 1)
    if "defaults" in error:
        value = error["defaults"]
        yield Target("The paper's protocol, defaults", "≤ 9e-4", scientific(value), value <= 9e-4)
    if "two levels" in error:
        ratio = error["fine alone"] / error["two levels"]
        yield Target("Fine runs alone over two levels", "≥ 3", f"{ratio:.2f}", ratio >= 3)
    if "unrelated" in error:
        ratio = error["unrelated"] / error["fine alone"]
        yield Target("An unrelated cheap model over fine runs alone", "≤ 2", f"{ratio:.2f}", ratio <= 2)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks fidelity", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    add_trial_options(parser, TWO_LEVEL_TASKS)
    args = parser.parse_args()

    chosen = {name for part in args.parts for name in PARTS[part]}
    methods = {name: m.on(args.device) for name, m in (BY_RUNS | BY_COST).items() if name in chosen}
    tasks = list(dict.fromkeys(args.problems))
    example = against_two_level_example()
    summary = Summary(run_trials(methods, tasks, args.seeds, args.jobs, warm_up=False, log=args.log))
    print_trial_options(args)
    for title, group in [
        (f'after {ALL_RUNS}d runs in all; the named criteria have kernel="paper"', BY_RUNS),
        (f"at costs 1 and {COST_RATIO}, for the spend of {FINE_RUNS}d fine runs", BY_COST),
    ]:
        if columns := [name for name in group if name in chosen]:
            print_errors(title, summary, columns, tasks)
    judged = [example, *targets(summary)]
    if levelled := [name for name in ("defaults", "two levels", "unrelated") if name in chosen]:
        least = min(summary.coverage(name, task) for name in levelled for task in tasks)
        judged.append(Target("Least coverage with two levels", "≥ 80%", f"{least:.0%}", least >= 0.8))
    print_targets(judged)
    return int(not all(target.met for target in judged))
