"""Runs the campaigns that an archive lacks."""

import os
import sys
import time
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context, parent_process
from threading import Thread

from threadpoolctl import threadpool_limits

from benchmarks.harness.tables import scientific
from benchmarks.paper.archive import Archive
from benchmarks.paper.experiment import run_case
from benchmarks.paper.plan import Case, cases


def collect(archive: Archive, repeats: int, jobs: int = 1, device: str = "cpu") -> None:
    wanted = list(cases(repeats))
    missing = [case for case in wanted if case not in archive]
    print(f"{len(missing)} of {len(wanted)} campaigns to run, into {archive.folder}", file=sys.stderr)
    run = partial(_run_and_save, archive, device)
    if jobs == 1:
        _log(map(run, missing))
        return
    # CUDA does not survive a fork.
    with ProcessPoolExecutor(jobs, get_context("spawn"), _end_with_parent) as pool:
        _log(pool.map(run, missing))


def _end_with_parent() -> None:
    """A pool's workers would otherwise wait for ever for a parent that was killed."""

    def watch() -> None:
        parent_process().join()
        os._exit(1)

    Thread(target=watch, daemon=True).start()


def _run_and_save(archive: Archive, device: str, case: Case) -> str:
    began = time.perf_counter()
    with threadpool_limits(1):
        outcome = run_case(case, archive.protocol, device)
    archive.save(case, outcome)
    error, seconds = scientific(outcome.errors[-1]), time.perf_counter() - began
    return f"{case.method} on {case.problem}, repeat {case.repeat}: NRMSE {error} in {seconds:.1f} s"


def _log(lines: Iterable[str]) -> None:
    for line in lines:
        print(line, file=sys.stderr)
