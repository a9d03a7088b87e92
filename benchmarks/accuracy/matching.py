"""How many runs are saved by aiming at a measurement. The exit status is 1 if a target is missed."""

from collections.abc import Iterator

import numpy as np

import vigf_torch as vt
from benchmarks.harness.pool import for_each_seed, run_parts
from benchmarks.harness.tables import Target, at_most, print_table
from benchmarks.problems.experiments import Case

NAMES = ("Shock tube", "Epidemic", "Frame")
# The budgets that are tried, until no input's interval is off by more than this factor.
BUDGETS, CLOSE = (18, 24, 30, 39, 48, 60, 90), 1.25
SAMPLES, WAVES = 600, 3


def run_until(budget: int, campaign: vt.Campaign, case: Case) -> vt.Campaign:
    while len(campaign.runs) < budget:
        (run,) = campaign.ask()
        campaign.tell(run, case.problem.simulator(**run.inputs))
    return campaign


def _in_waves(budget: int, campaign: vt.Campaign, case: Case) -> vt.Campaign:
    """Each has a third of the budget, and keeps to what the last left plausible."""
    for wave in range(1, WAVES):
        run_until(budget * wave // WAVES, campaign, case)
        campaign.revise(feasible=vt.calibrate(campaign, case.measurements, size=400).plausible)
    return run_until(budget, campaign, case)


def _factor_off(campaign: vt.Campaign, case: Case) -> float:
    """The factor by which the worst input's 90% interval is too wide or too narrow, or is out of place."""
    interval = case.interval(vt.calibrate(campaign, case.measurements, size=SAMPLES))
    width, true_width = np.ptp(interval, axis=0), np.ptp(case.true_interval, axis=0)
    shift = abs(np.mean(interval - case.true_interval, axis=0))
    return float(np.max([width / true_width, true_width / width, 2 * shift / true_width]))


def _compared(name: str, seed: int) -> list[float]:
    """The aimed runs that are needed, and how far off they, twice as many in the box, and waves are."""
    case = Case(name, seed)
    aimed = vt.Campaign(case.problem.inputs, aim=case.measurements, seed=seed)
    for budget in BUDGETS:
        if (factor := _factor_off(run_until(budget, aimed, case), case)) <= CLOSE:
            break
    over_the_box = run_until(2 * budget, vt.Campaign(case.problem.inputs, seed=seed), case)
    waves = _in_waves(budget, vt.Campaign(case.problem.inputs, seed=seed), case)
    found = [budget, factor, _factor_off(over_the_box, case), _factor_off(waves, case)]
    print(f"{name}, seed {seed}: {np.round(found, 2).tolist()}", flush=True)
    return found


def runs(seeds: int, jobs: int) -> Iterator[Target]:
    by_seed = for_each_seed(_compared, NAMES, seeds, jobs)
    found = {name: np.median(own, axis=0) for name, own in by_seed.items()}
    rows = [
        [name, f"{budget:g}", *(f"{each:.2f}" for each in widths)]
        for name, (budget, *widths) in found.items()
    ]
    header = [
        "Simulator",
        "Aimed runs",
        "Their factor",
        "Twice as many, over the box",
        "As many, in three waves",
    ]
    print_table("The factor by which the posterior's width is off", header, rows)
    yield at_most("The worst of the aimed campaigns", np.array(list(by_seed.values()))[..., 1].max(), CLOSE)
    for name, (_, aimed, over_the_box, in_waves) in found.items():
        yield at_most(f"{name}: the width from aimed runs", aimed, CLOSE)
        yield at_most(
            f"{name}: that target, over the width from twice as many in the box", CLOSE / over_the_box, 1
        )
        yield at_most(f"{name}: that target, over the width from as many in waves", CLOSE / in_waves, 1)


def main() -> int:
    return run_parts("matching", __doc__, [runs])
