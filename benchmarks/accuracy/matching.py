"""How many runs are saved by aiming at a measurement. The exit status is 1 if a target is missed."""

import argparse
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

import vigf_torch as vt
from benchmarks.harness.options import add_part_options
from benchmarks.harness.pool import for_each_seed
from benchmarks.harness.tables import Target, at_most, print_table, print_targets
from benchmarks.problems.experiments import Case

NAMES = ("Shock tube", "Epidemic", "Frame")
# The budgets that are tried, until the posterior is within so many times the true width in every input.
BUDGETS, CLOSE = (15, 21, 30, 42, 60, 84, 120, 168), 1.25
SAMPLES, WAVES = 600, 3


def _aimed(case: Case, seed: int) -> Callable[[int], vt.Campaign]:
    return _growing(case, vt.Campaign(case.problem.inputs, aim=case.measurements, seed=seed))


def _over_the_box(case: Case, seed: int) -> Callable[[int], vt.Campaign]:
    return _growing(case, vt.Campaign(case.problem.inputs, seed=seed))


def _in_waves(case: Case, seed: int) -> Callable[[int], vt.Campaign]:
    """Each has a third of the budget, and keeps to what the last left plausible."""

    def with_budget(budget: int) -> vt.Campaign:
        campaign = vt.Campaign(case.problem.inputs, seed=seed)
        for wave in range(1, WAVES + 1):
            _growing(case, campaign)(budget * wave // WAVES)
            if wave < WAVES:
                campaign.revise(feasible=vt.calibrate(campaign, case.measurements, size=400).plausible)
        return campaign

    return with_budget


def _growing(case: Case, campaign: vt.Campaign) -> Callable[[int], vt.Campaign]:
    def with_budget(budget: int) -> vt.Campaign:
        while len(campaign.runs) < budget:
            (run,) = campaign.ask()
            campaign.tell(run, case.problem.simulator(**run.inputs))
        return campaign

    return with_budget


METHODS = {"Aimed": _aimed, "Over the box": _over_the_box, "Three waves": _in_waves}


def _runs_needed(name: str, seed: int) -> list[float]:
    """For each method, the least of the budgets that is enough, or infinity."""
    case = Case(name, seed)
    true_width = np.ptp(case.true_interval, axis=0)

    def is_close(campaign: vt.Campaign) -> bool:
        interval = case.interval(vt.calibrate(campaign, case.measurements, size=SAMPLES))
        is_in_place = abs(interval.mean(axis=0) - case.true_interval.mean(axis=0)) <= true_width / 2
        return bool((is_in_place & (np.ptp(interval, axis=0) <= CLOSE * true_width)).all())

    def least(with_budget: Callable[[int], vt.Campaign]) -> float:
        return next((budget for budget in BUDGETS if is_close(with_budget(budget))), np.inf)

    found = [least(method(case, seed)) for method in METHODS.values()]
    print(f"{name}, seed {seed}: {found}", flush=True)
    return found


def runs(seeds: int, jobs: int) -> Iterator[Target]:
    found = {
        name: np.median(own, axis=0) for name, own in for_each_seed(_runs_needed, NAMES, seeds, jobs).items()
    }
    rows = [
        [name, *(f"{each:g}" if np.isfinite(each) else f"over {BUDGETS[-1]}" for each in own)]
        for name, own in found.items()
    ]
    print_table(
        f"Runs until the posterior is within {CLOSE} times the true width", ["Simulator", *METHODS], rows
    )
    for (name, own), (column, most) in product(found.items(), [(1, 0.5), (2, 0.99)]):
        other = list(METHODS)[column].lower()
        yield at_most(f"{name}: aimed runs, over those {other}", own[0] / min(own[column], BUDGETS[-1]), most)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks matching", description=__doc__)
    add_part_options(parser, ["runs"])
    args = parser.parse_args()
    print_targets(targets := list(runs(args.seeds, args.jobs)))
    return int(not all(target.met for target in targets))
