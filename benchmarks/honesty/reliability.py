"""Whether the interval of `reliability` holds the truth, and whether `target_precision` can be believed.

The exit status is 1 if a target is missed.
"""

from collections.abc import Iterator

import numpy as np

import vigf_torch as vt
from benchmarks.harness.pool import for_each_seed, run_parts
from benchmarks.harness.tables import Target, often, print_table
from benchmarks.problems.limit_states import OWN, PUBLISHED, limit_state

FAILURE = vt.Threshold("y", below=0)
GROUPS = {"uqtestfuns": list(PUBLISHED), "our own problems": list(OWN)}
NAMES = [*PUBLISHED, *OWN]
BUDGET_SHARES, PRECISIONS = (1 / 3, 2 / 3, 1), (0.2, 0.05)


def _intervals(name: str, seed: int) -> list[tuple[bool, float]]:
    """At each budget, whether the interval holds the truth, and its half-width over the truth."""
    problem, found = limit_state(name), []
    campaign = vt.emulate(problem, problem.inputs, aim=FAILURE, budget=problem.budget, seed=seed)
    for share in BUDGET_SHARES:
        runs = campaign.data[: round(share * problem.budget)]
        emulator = vt.Emulator(runs, campaign.settings.modelling, aim=(FAILURE,))
        _, low, high = vt.reliability(emulator, seed=seed).probability
        found.append((low <= problem.probability <= high, (high - low) / 2 / problem.probability))
    return found


def intervals(seeds: int, jobs: int) -> Iterator[Target]:
    found = {name: np.array(own) for name, own in for_each_seed(_intervals, NAMES, seeds, jobs).items()}
    rows = [
        [name, *(f"{held.mean():.0%} (±{np.median(width):.1%})" for held, width in own.transpose(1, 2, 0))]
        for name, own in found.items()
    ]
    header = ["Problem", *(f"{share:.0%} of the budget" for share in BUDGET_SHARES)]
    print_table("How often the 90% interval holds, with its median half-width", header, rows)
    for group, names in GROUPS.items():
        yield often(f"The interval holds, on {group}", np.mean([found[name][..., 0] for name in names]), 0.85)


def _stops(name: str, seed: int) -> list[tuple[bool, int, float]]:
    """For each target, whether it stopped, its runs, and its true error over the target."""
    problem, found = limit_state(name), []
    for target in PRECISIONS:
        options = {"aim": FAILURE, "target_precision": target, "budget": problem.budget, "seed": seed}
        campaign = vt.emulate(problem, problem.inputs, **options)
        error = abs(vt.reliability(campaign).probability.estimate / problem.probability - 1)
        found.append((len(campaign.runs) < problem.budget, len(campaign.runs), error / target))
    return found


def stopping(seeds: int, jobs: int) -> Iterator[Target]:
    found = {name: np.array(own) for name, own in for_each_seed(_stops, NAMES, seeds, jobs).items()}

    def cell(stopped: np.ndarray, runs: np.ndarray, errors: np.ndarray) -> str:
        wrong = np.sum(stopped * (errors > 2))
        return f"{np.median(runs):g} runs; {stopped.sum():g} stopped, {wrong:g} wrongly"

    rows = [[name, *(cell(*each) for each in own.transpose(1, 2, 0))] for name, own in found.items()]
    print_table("Stops", ["Problem", *(f"Target {target}" for target in PRECISIONS)], rows)
    for group, names in GROUPS.items():
        stopped, _, errors = np.concatenate([found[name] for name in names]).reshape(-1, 3).T
        what = f"Within twice the target, of {stopped.sum():g} stops on {group}"
        yield often(what, np.mean(errors[stopped > 0] <= 2), 0.95)


def main() -> int:
    return run_parts("reliability", __doc__, [intervals, stopping])
