"""How many runs are saved by telling a campaign its question. The exit status is 1 if a target is missed."""

import json
import subprocess
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from scipy import optimize, stats

import vigf_torch as vt
from benchmarks.harness.environments import ROOT, peers_python
from benchmarks.harness.pool import for_each_seed, run_parts
from benchmarks.harness.tables import Target, at_most, often, print_table
from benchmarks.problems.limit_states import PUBLISHED, LimitState, limit_state
from benchmarks.problems.tasks import PAPER_TASKS, load_task
from examples import bracket

FAILURE = vt.Threshold("y", below=0)
RESONANT = "RSDampedOscillator"
USUAL, CORNERS = [name for name in PUBLISHED if name != RESONANT], ["Four corners", "Four smooth corners"]
WITHIN = 0.05
# The box reaches so many standard deviations from the mean of a normal input, which is cut off there.
HALF_WIDTH = 3.0
BRACKET_BUDGET, REFERENCE_RUNS, BRACKET_POINTS = 60, 2**12, 2**17


def runs_to_hold(error_at: Callable[[int], float], within: float, *, first: int, last: int) -> int:
    """The runs from which the error stays `within` a share up to the `last`. If it never does, one more."""
    misses = (runs for runs in range(last, first - 1, -1) if abs(error_at(runs)) > within)
    return next(misses, first - 1) + 1


def emulator_at(campaign: vt.Campaign, runs: int) -> vt.Emulator:
    return vt.Emulator(campaign.data[:runs], campaign.settings.modelling, aim=campaign.settings.aim)


def _ours(name: str, seed: int) -> int:
    problem = limit_state(name)
    campaign = vt.emulate(problem, problem.inputs, aim=FAILURE, budget=problem.budget, seed=seed)

    def error_at(runs: int) -> float:
        return problem.error(emulator_at(campaign, runs).mean(problem.test_points))

    return runs_to_hold(error_at, WITHIN, first=campaign.settings.initial[0], last=problem.budget)


def _stopped_at(name: str, seed: int) -> int:
    """The runs at which a campaign knows that it has that precision, and fresh runs have agreed."""
    problem = limit_state(name)
    options = {"aim": FAILURE, "target_precision": WITHIN, "budget": 2 * problem.budget, "seed": seed}
    return len(vt.emulate(problem, problem.inputs, **options).runs)


def _akmcs(name: str, seed: int) -> int:
    command = [peers_python("akmcs"), "-m", "benchmarks.methods.peer_akmcs", name, str(seed)]
    printed = json.loads(subprocess.check_output(command, cwd=ROOT).splitlines()[-1])
    errors = {int(runs): error for runs, error in printed.items()}
    return runs_to_hold(errors.__getitem__, WITHIN, first=min(errors), last=max(errors))


def _beside_akmcs(names: Sequence[str], seeds: int, jobs: int) -> np.ndarray:
    """For each problem, our median runs over its."""
    peers_python("akmcs")
    found = [for_each_seed(method, names, seeds, jobs) for method in (_ours, _akmcs)]
    ours, theirs = (np.median(list(runs.values()), axis=1) for runs in found)
    rows = [
        [name, f"{limit_state(name).probability:.1e}", f"{own:g}", f"{other:g}"]
        for name, own, other in zip(names, ours, theirs, strict=True)
    ]
    rows.append(["Geometric mean", "", f"{stats.gmean(ours):.1f}", f"{stats.gmean(theirs):.1f}"])
    print_table("Runs to hold the probability within 5%", ["Problem", "Probability", "Aimed", "AK-MCS"], rows)
    return ours / theirs


def thresholds(seeds: int, jobs: int) -> Iterator[Target]:
    ratios = _beside_akmcs(USUAL, seeds, jobs)
    yield at_most("Runs over AK-MCS's, geometric mean", stats.gmean(ratios), 0.7)
    yield at_most("Runs over AK-MCS's, the worst problem", ratios.max(), 1.2)


def corners(seeds: int, jobs: int) -> Iterator[Target]:
    for name, ratio in zip(CORNERS, _beside_akmcs(CORNERS, seeds, jobs), strict=True):
        yield at_most(f"{name}: runs over AK-MCS's", ratio, 1)


def stops(seeds: int, jobs: int) -> Iterator[Target]:
    found = {name: np.median(runs) for name, runs in for_each_seed(_stopped_at, USUAL, seeds, jobs).items()}
    rows = [[name, f"{runs:g}"] for name, runs in found.items()]
    rows.append(["Geometric mean", f"{stats.gmean(list(found.values())):.1f}"])
    print_table("Runs at which a target of 5% stops the campaign", ["Problem", "Runs"], rows)
    has_stopped = [runs < 2 * limit_state(name).budget for name, runs in found.items()]
    yield often("Problems on which it stops", np.mean(has_stopped), 0.9)


def _final_error(name: str, seed: int) -> float:
    problem = limit_state(name)
    campaign = vt.emulate(problem, problem.inputs, aim=FAILURE, budget=problem.budget, seed=seed)
    return abs(vt.reliability(campaign).probability.estimate / problem.probability - 1)


def resonance(seeds: int, jobs: int) -> Iterator[Target]:
    errors = for_each_seed(_final_error, [RESONANT], seeds, jobs)[RESONANT]
    print(f"{RESONANT}, by seed: {', '.join(f'{error:.1%}' for error in errors)}.\n")
    yield at_most(f"{RESONANT}: the error at 150 runs", np.median(errors), 0.15, ".1%")


def _errors_under_normals(name: str, seed: int) -> list[float]:
    """Of a campaign over the box, and of one that is told the distributions, as shares of the deviation."""
    task = load_task(name)
    normal = stats.truncnorm(-HALF_WIDTH, HALF_WIDTH, 0.5, 0.5 / HALF_WIDTH)
    box = {f"x{column}": (0, 1) for column in range(task.dim)}
    points = normal.ppf(stats.qmc.Sobol(task.dim, rng=1).random(4096))
    truth, errors = task.evaluate(points), []

    def simulator(**x: float) -> float:
        return task.evaluate(np.array([list(x.values())]))[0]

    for distributions in (None, dict.fromkeys(box, normal)):
        campaign = vt.emulate(simulator, box, distributions=distributions, budget=10 * task.dim, seed=seed)
        errors.append(np.mean((campaign.emulator.mean(points) - truth) ** 2) ** 0.5 / truth.std())
    return errors


def distributions(seeds: int, jobs: int) -> Iterator[Target]:
    found = for_each_seed(_errors_under_normals, PAPER_TASKS, seeds, jobs)
    plain, told = np.median(list(found.values()), axis=1).T
    rows = [
        [name, f"{a:.2g}", f"{b:.2g}", f"{b / a:.2f}"] for name, a, b in zip(found, plain, told, strict=True)
    ]
    print_table("Error under normal inputs, at 10d runs", ["Function", "Over the box", "Told", "Ratio"], rows)
    yield at_most("Error under normal inputs, over a campaign's on the box", stats.gmean(told / plain), 0.5)


def _bracket() -> LimitState:
    ranges = {name: stats.uniform(low, high - low) for name, (low, high) in bracket.INPUTS.items()}
    return LimitState(
        lambda X: np.array([bracket.LIMIT - bracket.fine(*x) for x in X]),
        list((ranges | bracket.AS_BUILT).values()),
        BRACKET_BUDGET,
    )


def _reference(problem: LimitState) -> float:
    """Importance sampling on the simulator itself, about its own design point."""
    failing = {"type": "eq", "fun": lambda scores: problem.evaluate(problem.at_scores(scores[None]))}
    centre = optimize.minimize(lambda scores: scores @ scores, np.zeros(problem.dim), constraints=failing).x
    scores = centre + stats.norm.ppf(stats.qmc.Sobol(problem.dim, rng=0).random(REFERENCE_RUNS))
    weights = np.exp(centre @ centre / 2 - scores @ centre)
    return float(np.mean(weights * (problem.evaluate(problem.at_scores(scores)) < 0)))


def _on_the_bracket(reference: float, name: str, seed: int) -> int:
    threshold = vt.Threshold("y", above=bracket.LIMIT)
    options = {"aim": threshold, "distributions": bracket.AS_BUILT} if name == "Aimed" else {}
    campaign = vt.emulate(bracket.fine, bracket.INPUTS, budget=BRACKET_BUDGET, seed=seed, **options)
    scores, weights = _bracket().sample(BRACKET_POINTS)
    points = _bracket().at_scores(scores)

    def error_at(runs: int) -> float:
        return weights @ (emulator_at(campaign, runs).mean(points) > bracket.LIMIT) / reference - 1

    return runs_to_hold(error_at, 0.1, first=campaign.settings.initial[0], last=BRACKET_BUDGET)


def simulator(seeds: int, jobs: int) -> Iterator[Target]:
    reference = _reference(_bracket())
    found = for_each_seed(partial(_on_the_bracket, reference), ["Aimed", "Over the box"], seeds, jobs)
    rows = [[name, f"{np.median(runs):g}", ", ".join(map(str, runs))] for name, runs in found.items()]
    title = f"The bracket: runs to hold a probability of {reference:.2e} within 10%"
    print_table(title, ["Campaign", "Median", "By seed"], rows)
    aimed, plain = map(np.median, found.values())
    yield at_most("The bracket: runs over those of a campaign on the box", aimed / plain, 0.5)


def main() -> int:
    return run_parts("aims", __doc__, [thresholds, corners, stops, resonance, distributions, simulator])
