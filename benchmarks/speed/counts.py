"""What fits and a batch would ask of a GPU, counted on the simulated device: tensor operations, and waits.

The host waits for each transfer, in either direction, and for each value that it reads. Counts are no times:
see `python -m benchmarks device` for those.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch

import vigf_torch as vt
from benchmarks.harness.second_device import HostTransfers, second_device
from benchmarks.harness.tables import at_most, print_table, print_targets
from benchmarks.problems.workloads import FUNCTIONS, outputs, points, smooth
from benchmarks.speed.workflows import BATCH, BATCH_DIM, BATCH_RUNS

RUNS, DIM, OUTPUTS = 120, 4, 20


class Counts(NamedTuple):
    operations: int
    waits: int


def counted(work: Callable[[], Any]) -> Counts:
    with HostTransfers() as counter:
        work()
    return Counts(counter.operations, counter.waits)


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
        campaign = vt.Campaign([(0, 1)] * BATCH_DIM, seed=0, device=device)
        campaign.add(known := points(BATCH_RUNS, BATCH_DIM), smooth(known))
        campaign.driver.prepare()
        batch = counted(partial(campaign.ask, BATCH))
    rows = {f"Kriging.fit, {name}": each for name, each in models.items()}
    rows |= {f"fit, {name}": each for name, each in ones.items()} | {f"fit, {OUTPUTS} outputs": many}
    rows[f"ask({BATCH}), at {BATCH_RUNS} runs in {BATCH_DIM} inputs"] = batch
    body = [[name, f"{each.operations:,}", str(each.waits)] for name, each in rows.items()]
    print_table(f"{RUNS} runs in {DIM} inputs", ["Work", "Tensor operations", "Waits"], body)
    usual = sum(each.operations for each in ones.values()) / len(ones)
    targets = [
        at_most("Waits in a fit to the smooth function", ones["smooth"].waits, 60, "d"),
        at_most(f"Waits in ask({BATCH})", batch.waits, BATCH - 1, "d"),
        at_most(f"Operations for {OUTPUTS} outputs, over the mean for one", many.operations / usual, 2),
    ]
    print_targets(targets)
    return int(not all(target.met for target in targets))
