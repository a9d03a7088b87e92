"""Whether the posterior of two experiments holds the truth, and whether `target_precision` can be believed.

The exit status is 1 if a target is missed.
"""

from collections.abc import Iterator

import numpy as np
from scipy import stats

import vigf_torch as vt
from benchmarks.harness.pool import for_each_seed, run_parts
from benchmarks.harness.tables import Target, often, print_table
from benchmarks.problems.experiments import PROBLEMS, Case

SAMPLES = 400
# The emulators of the truths have few runs, so that their doubt matters. Each seed is one emulator.
RUNS, TRUTHS_PER_SEED = 40, 20
PRECISION, BUDGET, STOPPING = 0.3, 80, ("Drug", "Epidemic")
CHANCE = 0.05


def _truths(name: str, seed: int) -> list[list[float]]:
    """For each truth, whether each input's interval holds it, and then the doubt ratio."""
    problem = PROBLEMS[name]
    emulator = vt.emulate(problem.simulator, problem.inputs, budget=RUNS, seed=seed).emulator
    rows = []
    for number in range(TRUTHS_PER_SEED):
        case = Case(name, 1000 + seed * TRUTHS_PER_SEED + number)
        found = vt.calibrate(emulator, case.measurements, size=SAMPLES, seed=number)
        rows.append([*case.holds(case.interval(found)), found.doubt_ratio])
    return rows


def truths(seeds: int, jobs: int) -> Iterator[Target]:
    rows = np.concatenate(for_each_seed(_truths, ["Drug"], seeds, jobs)["Drug"])
    held, ratio = rows[:, :-1].mean(axis=0), np.median(rows[:, -1])
    print(f"Of {len(rows)} truths, by input: {held.round(2).tolist()}. Median doubt ratio: {ratio:.2g}.\n")
    yield often("Two experiments with correlated errors: the input that is held least", held.min(), 0.85)


def _stop(name: str, seed: int) -> tuple[int, np.ndarray, np.ndarray, float]:
    """Its runs, whether its intervals and the true ones hold the truth, and their worst ratio of widths."""
    case = Case(name, 2000 + seed)
    options = {"aim": case.measurements, "target_precision": PRECISION, "budget": BUDGET, "seed": seed}
    campaign = vt.emulate(case.problem.simulator, case.problem.inputs, **options)
    interval = case.interval(vt.calibrate(campaign, size=2 * SAMPLES, seed=1))
    widths = np.ptp(interval, axis=0) / np.ptp(case.true_interval, axis=0)
    return len(campaign.runs), case.holds(interval), case.holds(case.true_interval), widths.max()


def stopping(seeds: int, jobs: int) -> Iterator[Target]:
    rows, lost, gained = [], 0, 0
    for name, found in for_each_seed(_stop, STOPPING, seeds, jobs).items():
        stopped = [each for each in found if each[0] < BUDGET]
        runs, ours, true, widths = map(np.array, zip(*stopped, strict=True))
        lost, gained = lost + np.sum(true & ~ours), gained + np.sum(ours & ~true)
        held = [f"{each.sum()} of {each.size}" for each in (ours, true)]
        rows.append(
            [name, f"{len(runs)} of {seeds}", f"{np.median(runs):g}", *held, f"{np.median(widths):.2f}"]
        )
    header = ["Simulator", "Stopped", "Runs", "Held", "Held by the true posterior", "Width over the true one"]
    print_table(f"Stops at a doubt ratio of {PRECISION}", header, rows)
    chance = stats.binom.sf(lost - 1, lost + gained, 0.5)
    yield often(
        "The chance of missing the truth that much more often than the true posterior", chance, CHANCE
    )


def main() -> int:
    return run_parts("calibration", __doc__, [truths, stopping])
