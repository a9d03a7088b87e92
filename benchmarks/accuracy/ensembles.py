"""Accuracy and honesty on tables of real simulators' runs, against libKriging, BoTorch and recorded peers.

FOLDER holds CSV tables whose inputs begin with x_ and outputs with y_. If it has a peers.csv, with the
columns table, output, runs, seed, peer and error, then its outputs are the ones measured, and its errors are
not measured again. An error is the RMSE on the other rows, over their standard deviation. The exit status is
1 if a target is missed.
"""

import argparse
import multiprocessing
import os
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

import vigf_torch as vt
from benchmarks.harness.options import positive
from benchmarks.harness.protocol import geometric_mean
from benchmarks.harness.tables import Target, at_most, print_table, print_targets
from benchmarks.harness.trials import ONE_THREAD

RUNS_PER_INPUT, MOST_RUNS, MOST_SHARE = (4, 12), 240, 0.6
RECORDED = "peers.csv"


class Split(NamedTuple):
    table: str
    output: str
    runs_per_input: int
    seed: int


def by_libkriging(X: np.ndarray, y: np.ndarray, points: np.ndarray) -> np.ndarray:
    from pylibkriging import Kriging

    model = Kriging(y.copy(), np.array(X, order="F"), "matern5_2", normalize=True)
    return model.predict(np.array(points, order="F"), False, False, False)[0].ravel()


def by_botorch(X: np.ndarray, y: np.ndarray, points: np.ndarray) -> np.ndarray:
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(0)
    model = SingleTaskGP(torch.tensor(X), torch.tensor((y - y.mean()) / y.std())[:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return y.mean() + y.std() * model.posterior(torch.tensor(points)).mean.detach().numpy().ravel()


PEERS = {"libKriging": by_libkriging, "BoTorch": by_botorch}


def warm_up() -> None:
    """Pays for the lazy imports, which are not to be timed."""
    warnings.simplefilter("ignore")
    X = np.random.default_rng(0).random((10, 2))
    vt.fit(X, X.sum(axis=1)).validate()
    by_botorch(X, X.sum(axis=1), X)


def measure(folder: Path, recorded: pd.DataFrame, split: Split) -> dict[str, Any]:
    """Inputs are scaled by their range in the whole table. The first rows of a shuffle are learnt from."""
    table = pd.read_csv(folder / f"{split.table}.csv")
    rows = np.random.default_rng(split.seed).permutation(len(table))
    X, y = table.filter(regex="^x_").to_numpy(float)[rows], table[f"y_{split.output}"].to_numpy(float)[rows]
    X = (X - X.min(axis=0)) / np.ptp(X, axis=0)
    n = min(split.runs_per_input * X.shape[1], int(MOST_SHARE * len(X)), MOST_RUNS)
    (X, points), (y, truth) = np.split(X, [n]), np.split(y, [n])

    def error(predicted: np.ndarray) -> float:
        return float(np.sqrt(np.mean((predicted - truth) ** 2)) / truth.std())

    start = time.process_time()
    stated = (emulator := vt.fit(X, y, [(0, 1)] * X.shape[1])).validate()
    ours = time.process_time() - start
    by_botorch(X, y, points[:1])
    slower = ours / (time.process_time() - start - ours)
    mean, std = emulator.predict(points)
    same = (recorded[["table", "output", "runs", "seed"]] == [split.table, split.output, n, split.seed]).all(
        axis=1
    )
    peers = dict(zip(recorded["peer"][same], recorded["error"][same], strict=True))
    peers |= {name: error(peer(X, y, points)) for name, peer in PEERS.items() if name not in peers}
    return {
        **split._asdict(),
        "error": error(mean),
        "over both": error(mean) / min(peers[name] for name in PEERS),
        "over best": error(mean) / min(peers.values()),
        "time over BoTorch's": slower,
        "recorded": same.any(),
        "coverage": np.mean(abs(mean - truth) <= 1.96 * std),
        "stated coverage": stated.coverage,
        "over stated": error(mean) * truth.std() / (stated.nrmse * np.ptp(y)),
    }


def summary(label: str, found: pd.DataFrame, ratio: str) -> list[str]:
    return [
        label,
        str(len(found)),
        f"{geometric_mean(found['error']):.3f}",
        f"{geometric_mean(found[ratio]):.2f}",
        f"{found[ratio].max():.2f}",
        f"{found['coverage'].median():.1%}",
        f"{(found['coverage'] < 0.85).mean():.0%}",
        f"{found['stated coverage'].median():.1%}",
        f"{found['over stated'].median():.2f}",
    ]


def targets(splits: pd.DataFrame, limit: float) -> Iterator[Target]:
    yield at_most("Error over the best peer's, geometric mean", geometric_mean(splits["over best"]), limit)
    yield at_most("Splits with coverage under 85%", (splits["coverage"] < 0.85).mean(), 0.08, ".1%")
    ratio = splits["over stated"].median()
    yield Target("True error over validate's, median", "0.8 to 1.25", f"{ratio:.2f}", 0.8 <= ratio <= 1.25)
    slower = geometric_mean(splits["time over BoTorch's"])
    yield at_most("A fit and validate, over one fit of BoTorch's, geometric mean", slower, 1.5)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks ensembles", description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--seeds", type=positive, default=5, help="shuffles, from 1 up (default: 5)")
    parser.add_argument("--jobs", type=positive, default=1, help="fits at a time; at most one a core")
    parser.add_argument("--output", type=Path, help="a CSV file for the figures of each split")
    parser.add_argument(
        "--limit", type=float, default=0.56, help="the most error over the best peer's (default: %(default)s)"
    )
    args = parser.parse_args()

    if (args.folder / RECORDED).exists():
        recorded = pd.read_csv(args.folder / RECORDED, dtype={"output": str})
        outputs = recorded[["table", "output"]].drop_duplicates().to_numpy().tolist()
    else:
        recorded = pd.DataFrame(columns=["table", "output", "runs", "seed", "peer", "error"])
        headers = {path.stem: pd.read_csv(path, nrows=0) for path in sorted(args.folder.glob("*.csv"))}
        outputs = [
            (table, name[2:]) for table, header in headers.items() for name in header.filter(regex="^y_")
        ]
    if not outputs:
        parser.error(f"{args.folder} has no CSV table with a column that begins with y_")
    splits = [
        Split(*each, k, seed) for seed in range(1, args.seeds + 1) for each in outputs for k in RUNS_PER_INPUT
    ]
    os.environ.update(ONE_THREAD)
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn"), warm_up) as pool:
        found = pd.DataFrame(pool.map(partial(measure, args.folder, recorded), splits))
    if args.output:
        found.to_csv(args.output, index=False)

    header = [
        "Table",
        "Splits",
        "Error",
        "Over peer's",
        "Worst",
        "Coverage",
        "Under 85%",
        "Stated",
        "True / stated error",
    ]
    judged = found[found["recorded"]] if found["recorded"].any() else found
    for title, part, ratio in [
        ("Against the better of libKriging and BoTorch", found, "over both"),
        ("Against the best of all peers, where they are recorded", judged, "over best"),
    ]:
        rows = [summary(name, own, ratio) for name, own in part.groupby("table")]
        print_table(title, header, [*rows, summary("all", part, ratio)])
    verdicts = list(targets(judged, args.limit))
    print_targets(verdicts)
    return int(not all(target.met for target in verdicts))
