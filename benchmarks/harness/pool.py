"""Runs the cases of a benchmark in several processes, each on one thread."""

import os
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from typing import Any

from benchmarks.harness.trials import ONE_THREAD


def for_each_seed(
    measure: Callable[[str, int], Any], names: Iterable[str], seeds: int, jobs: int
) -> dict[str, list[Any]]:
    """By name, what `measure` gives for each seed."""
    os.environ.update(ONE_THREAD)
    found: dict[str, list[Any]] = {name: [] for name in names}
    cases = list(product(found, range(seeds)))
    with ProcessPoolExecutor(jobs, get_context("spawn"), warnings.simplefilter, ("ignore",)) as pool:
        for (name, _), result in zip(cases, pool.map(measure, *zip(*cases, strict=True)), strict=True):
            found[name].append(result)
    return found
