"""Whether `check`, `target_nrmse` and the report's forecast can be believed, on all of the test functions.

The exit status is 1 if a target is missed.
"""

import argparse
import json
import multiprocessing
import os
import warnings
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import vigf_torch as vt
from benchmarks.harness.options import positive
from benchmarks.harness.protocol import held_out_runs, nrmse
from benchmarks.harness.tables import Target, at_most, print_table, print_targets
from benchmarks.harness.trials import ONE_THREAD
from benchmarks.problems import published
from benchmarks.problems.tasks import DEVELOPMENT_TASKS, HELD_OUT_TASKS, PAPER_TASKS, Task, load_task
from vigf_torch.analysis import verdict
from vigf_torch.analysis.evidence import Evidence

SHORT, LONG, LEAST_RANDOM = 10, 20, 40
# Runs count as smooth if their emulator truly explains this share of the variance.
SMOOTH = 0.9
TARGETS = (0.03, 0.01)
# A campaign with a target fits many folds, so only these many inputs are tried. So are the forecasts.
MOST_INPUTS = 4
# About the error of the indices that are taken for true.
SAMPLING = 0.005

Row = dict[str, Any]


def campaign_of(name: str, task: Task, seed: int, folder: Path) -> vt.Campaign:
    noisy, path = task.with_noise(seed), folder / f"{name}-{seed}.db"
    return vt.emulate(
        noisy.simulator, task.inputs, budget=LONG * task.dim, seed=seed, progress=False, path=path
    )


def true_error(emulator: vt.Emulator, task: Task) -> tuple[float, float]:
    """Over the truth's range, and over its standard deviation."""
    points, truth = held_out_runs(task)
    error = nrmse(emulator.mean(task.from_unit(points)), truth)
    return error, error * np.ptp(truth) / truth.std()


def alarms(name: str, task: Task, seed: int, folder: Path, rng: np.random.Generator) -> Iterator[Row]:
    """Each set of runs as it is, and with one value ten times too large or too small."""
    rng = np.random.default_rng(rng.integers(2**63))  # Apart from the draws on which the test was developed.
    data, unit = (
        campaign_of(name, task, seed, folder).data,
        rng.random((max(LEAST_RANDOM, SHORT * task.dim), task.dim)),
    )
    designs = {
        f"Campaigns of {SHORT}d runs": (data.X[: SHORT * task.dim], data.Y[: SHORT * task.dim, 0]),
        f"Campaigns of {LONG}d runs": (data.X, data.Y[:, 0]),
        "Random runs": (task.from_unit(unit), task.with_noise(seed).evaluate(unit)),
    }
    for design, (X, y) in designs.items():
        sound, slipped, run = vt.fit(X, y, task.inputs), y.copy(), int(rng.choice(np.flatnonzero(y)))
        slipped[run] *= rng.choice([10, 0.1])
        named = [each.runs for each in vt.fit(X, slipped, task.inputs).check() if each.kind == "outlier"]
        yield {
            "design": design,
            "alarms": [each.kind for each in sound.check() if (name, each.kind) != ("shock", "jump")],
            "smooth": true_error(sound, task)[1] ** 2 < 1 - SMOOTH,
            "named": (run,) in named,
        }


def stopping(name: str, task: Task, seed: int, folder: Path, rng: np.random.Generator) -> Iterator[Row]:
    """From nothing, and from 10d old runs: in one half of the box, in one corner, or mostly outside it."""
    box, old = (
        task.from_unit(np.array([[0.0], [1.0]]).repeat(task.dim, axis=1)),
        rng.random((SHORT * task.dim, task.dim)),
    )
    inputs, kind = task.inputs, rng.choice(["half", "corner", "outside"])
    if kind == "half":
        old[:, rng.integers(task.dim)] /= 2
    elif kind == "corner":
        old /= 2
    for start in ("None", kind):
        if start == "outside":  # The function may not exist beyond its box, so the box shrinks.
            box = task.from_unit(np.array([[0.1], [0.5]]).repeat(task.dim, axis=1))
            ranges = inputs.values() if isinstance(inputs, dict) else inputs
            narrow = [(*ends, *each[2:]) for ends, each in zip(box.T.tolist(), ranges, strict=True)]
            inputs = dict(zip(inputs, narrow, strict=True)) if isinstance(inputs, dict) else narrow
        path, target, budget = folder / f"{name}-{seed}-{start}.db", rng.choice(TARGETS), LONG * task.dim
        path.unlink(missing_ok=True)
        if start != "None":
            vt.Campaign(inputs, seed=seed, path=path).add(task.from_unit(old), task.evaluate(old))
            budget += len(old)
        simulator = task.with_noise(seed).simulator
        campaign = vt.emulate(
            simulator, inputs, budget=budget, target_nrmse=target, seed=seed, progress=False, path=path
        )
        if len(campaign.runs) < budget:
            error = true_error(campaign.emulator, Task(task.simulator, inputs, 0, test_size=task.test_size))[
                0
            ]
        yield {"start": start, "over target": error / target if len(campaign.runs) < budget else np.nan}


def forecast(name: str, task: Task, seed: int, folder: Path, rng: np.random.Generator) -> Iterator[Row]:
    """What the report says at 10d runs, and what twice as many then bring."""
    data = (campaign := campaign_of(name, task, seed, folder)).data
    early = vt.fit(data.X[: SHORT * task.dim], data.Y[: SHORT * task.dim, 0], task.inputs)
    factor = true_error(campaign.emulator, task)[0] / true_error(early, task)[0]
    yield {"says": verdict.outlook(Evidence(early).output(None)).headline, "factor": factor}


def sobol(name: str, task: Task, seed: int, folder: Path, rng: np.random.Generator) -> Iterator[Row]:
    """The intervals at 10d runs, and SciPy's estimates from the function itself."""
    data = campaign_of(name, task, seed, folder).data[: SHORT * task.dim]
    if task.dim > 1:
        found = vt.fit(data.X, data.Y[:, 0], task.inputs).sensitivity(intervals=True)
        uniform = [stats.uniform()] * task.dim
        truth = stats.sobol_indices(func=lambda x: task.evaluate(x.T), n=4096, dists=uniform, rng=rng)
        for kind, values in (("first_order", truth.first_order), ("total", truth.total_order)):
            for low, value, high in zip(found[f"{kind}_low"], values, found[f"{kind}_high"], strict=True):
                yield {"holds": low - SAMPLING <= value <= high + SAMPLING, "width": high - low}


PARTS: dict[str, Callable[..., Iterator[Row]]] = {
    "alarms": alarms,
    "stopping": stopping,
    "forecast": forecast,
    "sobol": sobol,
}


def measure(folder: Path, case: tuple[str, str, int]) -> list[Row]:
    part, name, seed = case
    if not (kept := folder / f"{name}-{seed}-{part}.json").exists():
        warnings.simplefilter("ignore")
        rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        rows = PARTS[part](name, load_task(name), seed, folder, rng)
        kept.write_text(json.dumps([{"part": part, "task": name, **row} for row in rows], default=bool))
    return json.loads(kept.read_text())


def judge_alarms(found: pd.DataFrame) -> Iterator[Target]:
    def figures(own: pd.DataFrame) -> list[float]:
        return [
            own["alarms"].map(bool).mean(),
            own["named"][own["smooth"].astype(bool)].mean(),
            own["named"].mean(),
        ]

    parts = [*found.groupby("design"), ("All", found)]
    rows = [[name, str(len(own)), *(f"{each:.1%}" for each in figures(own))] for name, own in parts]
    print_table("Findings", ["Runs", "Cases", "False alarms", "Slips named, smooth runs", "All runs"], rows)
    print(f"False alarms by kind: {found['alarms'].explode().value_counts().to_dict()}\n")
    false, named, _ = figures(found)
    yield at_most("Sound runs with a false alarm", false, 0.05, ".1%")
    yield Target("Slips named among smooth runs", "≥ 90%", f"{named:.1%}", named >= 0.9)


def judge_stopping(found: pd.DataFrame) -> Iterator[Target]:
    rows, stopped = [], found.dropna(subset="over target")
    for name, own in [*found.groupby("start"), ("All", found)]:
        ratios = own["over target"].dropna()
        rows.append([name, str(len(own)), str(len(ratios)), str((ratios <= 2).sum()), f"{ratios.max():.2f}"])
    print_table("Stopping", ["Old runs", "Campaigns", "Stopped", "Within twice the target", "Worst"], rows)
    yield at_most(
        "Stopped campaigns beyond twice the target", (stopped["over target"] > 2).mean(), 0.05, ".1%"
    )


def judge_forecast(found: pd.DataFrame) -> Iterator[Target]:
    rows = [
        [
            says,
            str(len(own)),
            f"{(own < 1).mean():.0%}",
            *(f"{each:.2g}" for each in own.quantile([0.1, 0.5, 0.9])),
        ]
        for says, own in found.groupby("says")["factor"]
    ]
    header = ["It says", "Cases", "Error fell", "Factor, 10%", "Median", "90%"]
    print_table("The true error after twice the runs", header, rows)
    promised = found["factor"][found["says"] == "More runs still help."]
    yield at_most("Promises of help that did not come", (promised >= 1).mean(), 0.1, ".1%")


def judge_sobol(found: pd.DataFrame) -> Iterator[Target]:
    print(f"Sobol indices: {len(found)}. Median width of their intervals: {found['width'].median():.2f}.\n")
    yield at_most("True indices outside their interval", 1 - found["holds"].mean(), 0.05, ".1%")


def main() -> int:
    names = [
        *PAPER_TASKS,
        *DEVELOPMENT_TASKS,
        *HELD_OUT_TASKS,
        *(f"{each}@{LONG}" for each in published.functions()),
    ]
    names.remove("bracket")  # Its test points take minutes.
    parser = argparse.ArgumentParser(prog="python -m benchmarks trust", description=__doc__)
    parser.add_argument(
        "folder", type=Path, metavar="FOLDER", help="for campaigns and results, to go on from"
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--problems", nargs="+", choices=names, default=names, metavar="NAME")
    parser.add_argument("--seeds", type=positive, default=1)
    parser.add_argument("--jobs", type=positive, default=1, help="cases at a time; at most one a core")
    args = parser.parse_args()

    args.folder.mkdir(exist_ok=True)
    os.environ.update(ONE_THREAD)
    judges, targets = (
        {
            "alarms": judge_alarms,
            "stopping": judge_stopping,
            "forecast": judge_forecast,
            "sobol": judge_sobol,
        },
        [],
    )
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:
        for part in args.parts:
            own = [name for name in args.problems if part == "alarms" or load_task(name).dim <= MOST_INPUTS]
            cases = [(part, name, seed) for name in own for seed in range(args.seeds)]
            found = pd.DataFrame(
                row for rows in pool.map(partial(measure, args.folder), cases) for row in rows
            )
            targets += judges[part](found)
    print_targets(targets)
    return int(not all(target.met for target in targets))
