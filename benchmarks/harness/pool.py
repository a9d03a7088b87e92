"""Runs the cases of a benchmark in several processes, each on one thread."""

import argparse
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from typing import Any

from benchmarks.harness.options import add_part_options
from benchmarks.harness.tables import Target, print_targets
from benchmarks.harness.trials import ONE_THREAD


def processes(jobs: int) -> ProcessPoolExecutor:
    os.environ.update(ONE_THREAD)
    return ProcessPoolExecutor(jobs, get_context("spawn"), warnings.simplefilter, ("ignore",))


def for_each_seed(
    measure: Callable[[str, int], Any], names: Iterable[str], seeds: int, jobs: int
) -> dict[str, list[Any]]:
    """By name, what `measure` gives for each seed."""
    found: dict[str, list[Any]] = {name: [] for name in names}
    cases = list(product(found, range(seeds)))
    with processes(jobs) as pool:
        for (name, _), result in zip(cases, pool.map(measure, *zip(*cases, strict=True)), strict=True):
            found[name].append(result)
    return found


def run_parts(
    name: str, description: str | None, parts: Sequence[Callable[[int, int], Iterable[Target]]]
) -> int:
    """The `main` of a benchmark whose parts each take the numbers of seeds and of jobs."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks {name}", description=description)
    add_part_options(parser, list(by_name))
    args = parser.parse_args()
    targets = [target for part in args.parts for target in by_name[part](args.seeds, args.jobs)]
    print_targets(targets)
    return int(not all(target.met for target in targets))
