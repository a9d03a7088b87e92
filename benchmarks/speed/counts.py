"""What a fit would ask of a GPU, counted on the simulated device: tensor operations, and round trips.

A round trip is a transfer to the host, or a value that the host waits for. Counts are no times: see
`python -m benchmarks device` for those.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch

import vigf_torch as vt
from benchmarks.harness.second_device import HostTransfers, second_device
from benchmarks.harness.tables import at_most, print_table, print_targets
from benchmarks.problems.workloads import FUNCTIONS, outputs, points

RUNS, DIM, OUTPUTS = 120, 4, 20


class Counts(NamedTuple):
    operations: int
    trips: int


def counted(work: Callable[[], Any]) -> Counts:
    with HostTransfers() as counter:
        work()
    return Counts(counter.operations, len(counter.sizes))


def main() -> int:
    argparse.ArgumentParser(prog="python -m benchmarks counts", description=__doc__).parse_args()
    X = points(RUNS, DIM)
    with second_device() as device:
        fit = partial(vt.fit, X, inputs=[(0, 1)] * DIM, device=device)
        fit(X.sum(axis=1))  # The first also makes the kernels that all fits share.
        models = {
            f.__name__: counted(
                vt.Kriging(*(torch.tensor(each).to(device) for each in (X, f(X)[:, None]))).fit
            )
            for f in FUNCTIONS
        }
        ones = {f.__name__: counted(partial(fit, f(X))) for f in FUNCTIONS}
        many = counted(partial(fit, outputs(X, OUTPUTS)))
    rows = {f"Kriging.fit, {name}": each for name, each in models.items()}
    rows |= {f"fit, {name}": each for name, each in ones.items()} | {f"fit, {OUTPUTS} outputs": many}
    body = [[name, f"{each.operations:,}", str(each.trips)] for name, each in rows.items()]
    print_table(f"{RUNS} runs in {DIM} inputs", ["Work", "Tensor operations", "Round trips"], body)
    usual = sum(each.operations for each in ones.values()) / len(ones)
    targets = [
        at_most("Round trips, the most", max(each.trips for each in rows.values()), 100, "d"),
        at_most(f"Operations for {OUTPUTS} outputs, over the mean for one", many.operations / usual, 2),
    ]
    print_targets(targets)
    return int(not all(target.met for target in targets))
