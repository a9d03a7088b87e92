"""How often an answer is confidently wrong, in studies drawn at random. The exit status is 1 if too often.

An answer is confidently wrong if the truth lies outside its interval by more than the interval's width, or
its error is over twice the target that stopped it, and no caveat names the cause.
"""

import argparse
import json
import re
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import vigf_torch as vt
from benchmarks.harness.environments import checked_out
from benchmarks.harness.options import positive
from benchmarks.harness.pool import processes
from benchmarks.harness.tables import Target, at_most, print_table, print_targets
from benchmarks.problems.studies import HABITS, KINDS, QUESTIONS, Study

NRMSE, NOISY_NRMSE, PRECISION, DOUBT_RATIO = 0.02, 0.06, 0.1, 0.5
QUANTILES = (0.05, 0.5, 0.95, 0.9995)
# A caveat names the cause if it says that the runs leave the answer open, or speaks of the study's own habit.
TOO_FEW_RUNS = (
    "no runs? (with|in which)|No inputs were found|too few runs|more runs would sharpen|another answer"
)
CAUSES = {
    "step": "jump",
    "crashes": "no result",
    "lopsided noise": "noise",
    "heavy tails": "tail|outside the bounds",
    "table of samples": "table",
}


class Verdict(NamedTuple):
    """Of one study. Its answer `is_off` whether or not a caveat names the cause."""

    question: str
    habit: str
    seed: int
    dim: int
    runs: int
    has_stopped: bool
    is_off: bool
    caveats: list[str]
    answer: str
    seconds: float

    @property
    def is_confidently_wrong(self) -> bool:
        cause = "|".join(filter(None, [TOO_FEW_RUNS, CAUSES.get(self.habit)]))
        return self.is_off and not any(re.search(cause, caveat) for caveat in self.caveats)


def budget_of(study: Study) -> int:
    return 36 + 6 * study.dim


def misses(truth: Any, low: Any, high: Any) -> bool:
    """Whether any truth lies outside its interval by more than the interval's width, and than rounding."""
    margin = np.subtract(high, low) + 1e-6 * np.abs(truth)
    return bool(np.any((truth < low - margin) | (truth > high + margin)))


def _campaign(study: Study, seed: int, **options: Any) -> vt.Campaign:
    with warnings.catch_warnings(action="ignore"):
        return vt.emulate(study, budget=budget_of(study), seed=seed, **study.settings, **options)


def _box(study: Study, seed: int) -> tuple[vt.Campaign, bool, str]:
    target = NOISY_NRMSE if study.is_noisy else NRMSE
    campaign = _campaign(study, seed, target_nrmse=target)
    stated = campaign.validate().nrmse
    points = study.population(4096)
    points = points[~study.crashes(points)]
    truth = study.results(points)
    with warnings.catch_warnings(action="ignore"):
        error = np.mean((campaign.emulator.mean(points) - truth) ** 2) ** 0.5 / np.ptp(truth, axis=0).max()
    has_stopped = len(campaign.runs) < budget_of(study)
    return campaign, has_stopped and error > 2 * target, f"error {error:.2g}, stated {stated:.2g}"


def _threshold(study: Study, seed: int) -> tuple[vt.Campaign, bool, str]:
    values = study.results(study.population(), study.rng)
    # The limit is set as if there were no hill and no crash, of which the user does not know.
    unaware = Study(study.question, study.habit, seed)
    unaware.habit = "plain" if study.habit in ("second feature", "crashes") else study.habit
    usual = unaware.results(study.population(), study.rng)
    limit = float(np.quantile(usual, 1 - 10 ** study.rng.uniform(-3.3, -1.7), method="lower"))
    if study.habit == "plateau" and seed % 2:
        limit = 0.0
    truth = np.mean(values > limit)
    campaign = _campaign(study, seed, aim=vt.Threshold("y", above=limit), target_precision=PRECISION)
    estimate, low, high = vt.reliability(campaign).probability
    has_stopped = len(campaign.runs) < budget_of(study)
    is_off = misses(truth, low, high) or (has_stopped and abs(estimate - truth) > 2 * PRECISION * estimate)
    return campaign, is_off, f"{estimate:.3g} [{low:.3g}, {high:.3g}] for {truth:.3g}"


def _measurement(study: Study, seed: int) -> tuple[vt.Campaign, bool, str]:
    truth = study.true_inputs()
    curve = study.results(truth[None], study.rng)[0]
    error = 0.02 * np.ptp(study.results(study.population(256)), axis=0).mean()
    measurement = vt.Measurement({"y": study.rng.normal(curve, error)}, {"y": error})
    campaign = _campaign(study, seed, aim=measurement, target_precision=DOUBT_RATIO)
    found = vt.calibrate(campaign, size=1000)
    low, high = found.summary()[["5%", "95%"]].to_numpy().T
    samples = found.samples[study.names].to_numpy()
    distances = np.linalg.norm(campaign.emulator.mean(samples) - study.results(samples), axis=1) / error
    has_stopped = len(campaign.runs) < budget_of(study)
    is_off = misses(truth, low, high) or (has_stopped and np.median(distances) > 2 * DOUBT_RATIO)
    answer = f"{low.round(2)} to {high.round(2)} for {truth.round(2)}, error {np.median(distances):.2g}"
    return campaign, is_off, answer


def _propagation(study: Study, seed: int) -> tuple[vt.Campaign, bool, str]:
    campaign = _campaign(study, seed, target_nrmse=NOISY_NRMSE if study.is_noisy else NRMSE)
    values = study.results(study.population(), study.rng)
    limit = float(np.quantile(values, 0.98, method="lower"))
    truths = np.r_[values.mean(), np.quantile(values, QUANTILES), np.mean(values > limit)]
    spread = vt.propagate(campaign)
    summary = spread.summary(QUANTILES).loc["y"].drop("std")
    _, lows, highs = np.vstack([summary, spread.probability("y", above=limit)]).T
    # The truths come from a sample themselves, so a figure that is right to a hundredth is right.
    slack = 0.01 * np.r_[np.full(len(summary), values.std()), truths[-1]]
    wrong = [
        f"{name} [{low:.3g}, {high:.3g}] for {truth:.3g}"
        for name, truth, low, high, near in zip(
            [*summary.index, "P"], truths, lows, highs, slack, strict=True
        )
        if misses(truth, low, high) and not low - near <= truth <= high + near
    ]
    return campaign, bool(wrong), ", ".join(wrong)


def judged(question: str, habit: str, seed: int) -> Verdict:
    """Run a study with default settings, and set its answer beside the truth."""
    study, start = Study(question, habit, seed), time.process_time()
    ask = dict(zip(QUESTIONS, (_box, _threshold, _measurement, _propagation), strict=True))[question]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        campaign, is_off, answer = ask(study, seed)
    caveats = [str(each.message) for each in caught if issubclass(each.category, UserWarning)]
    runs, seconds = len(campaign.runs), round(time.process_time() - start, 1)
    has_stopped = runs < budget_of(study)
    return Verdict(
        question, habit, seed, study.dim, runs, has_stopped, bool(is_off), caveats, answer, seconds
    )


def verdicts_of(cases: Sequence[tuple[str, str, int]], jobs: int, log: Path | None) -> list[Verdict]:
    """Those that the `log` holds are not run again."""
    lines = log.read_text().splitlines() if log and log.exists() else []
    known = {verdict[:3]: verdict for verdict in (Verdict(*json.loads(line)) for line in lines)}
    with processes(jobs) as pool:
        for future in [pool.submit(judged, *case) for case in cases if case not in known]:
            verdict = future.result()
            known[verdict[:3]] = verdict
            if log:
                with log.open("a") as file:
                    print(json.dumps(verdict), file=file)
    return [known[case] for case in cases]


def report(verdicts: Sequence[Verdict]) -> Iterator[Target]:
    def row(name: str) -> list[str]:
        own = [each for each in verdicts if name in ("all", each.question, each.habit)]
        counts = [
            len(own),
            sum(each.has_stopped for each in own),
            sum(bool(each.caveats) for each in own),
            sum(each.is_off for each in own),
            sum(each.is_confidently_wrong for each in own),
        ]
        return [name, *map(str, counts)]

    header = ["Studies", "Count", "Stopped", "With a caveat", "Off", "Confidently wrong"]
    print_table("Answers", header, map(row, [*QUESTIONS, *HABITS, "all"]))
    for each in verdicts:
        if each.is_confidently_wrong:
            print(f"{each.question}, {each.habit}, seed {each.seed}, {each.runs} runs: {each.answer}")
    print()
    by_habit = {habit: [each for each in verdicts if each.habit == habit] for habit in HABITS}
    shares = [np.mean([each.is_confidently_wrong for each in own]) for own in by_habit.values() if own]
    overall = np.mean([each.is_confidently_wrong for each in verdicts])
    yield at_most("Confidently wrong answers", overall, 0.02, ".1%")
    yield at_most("The same for the worst habit", max(shares), 0.1, ".1%")
    if plain := by_habit["plain"]:
        hindered = np.mean([bool(each.caveats) or not each.has_stopped for each in plain])
        yield at_most("Plain studies that get a caveat or never stop", hindered, 0.1, ".1%")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks answers", description=__doc__)
    parser.add_argument("--questions", nargs="+", choices=QUESTIONS, default=QUESTIONS)
    parser.add_argument("--habits", nargs="+", choices=HABITS, default=HABITS, metavar="HABIT")
    parser.add_argument("--seeds", type=positive, default=8, help="studies of each kind (default: 8)")
    parser.add_argument("--first-seed", type=int, default=0, help="to draw other studies")
    parser.add_argument("--jobs", type=positive, default=1, help="studies at a time; at most one a core")
    parser.add_argument("--log", type=Path, help="a file of finished studies, from which a run goes on")
    parser.add_argument("--commit", help="measure the package as it was at this commit")
    parser.add_argument(
        "--beside", type=Path, help="another log, with whose plain studies to compare the runs"
    )
    args = parser.parse_args()
    kinds = [kind for kind in KINDS if kind[0] in args.questions and kind[1] in args.habits]
    cases = [(*kind, args.first_seed + seed) for seed in range(args.seeds) for kind in kinds]
    with tempfile.TemporaryDirectory() as folder:
        sys.path.insert(0, str(checked_out(args.commit, Path(folder))))  # The workers import from there.
        verdicts = verdicts_of(cases, args.jobs, args.log)
    targets = list(report(verdicts))
    if args.beside:
        plain = [each for each in verdicts if each.habit == "plain"]
        others = verdicts_of([each[:3] for each in plain], args.jobs, args.beside)
        ratios = [own.runs / other.runs for own, other in zip(plain, others, strict=True)]
        print(f"The runs of plain studies over the other log's are {max(ratios):.2f} at worst.\n")
        targets.append(at_most("The runs at which a plain study stops, over those", stats.gmean(ratios), 2))
    print_targets(targets)
    return int(not all(target.met for target in targets))
