"""What an executor's worker does with a task."""

import multiprocessing
import os
import socket
import sqlite3
import sys
import threading
import time
import uuid
from itertools import count
from pathlib import Path
from typing import Any

from vigf_torch.running import gpus, identity
from vigf_torch.running.isolation import Isolated, run_isolated
from vigf_torch.running.lock import exclusive_lock
from vigf_torch.running.task import PackedTask, Result, Task

# Slurm ends a job by signalling all of its processes, so a run may fail just before its worker dies. Held
# back this long, that failure dies with the worker, and the run goes to another.
LINGER_SECONDS = 2

# Of a Dask worker's thread: the `process` that makes its runs, and the `lock` that reserves its number.
_THREAD = threading.local()
_HAS_RAISED = threading.Event()


class Errand:
    """A task for an executor. Dask takes equal calls for one, so each has a token of its own."""

    def __init__(self, task: Task | PackedTask, timeout: float | None) -> None:
        self._task, self._timeout = task, timeout
        self._token, self._runner_pid = uuid.uuid4().hex, os.getpid()

    def run(self) -> Result:
        worker = _dask_worker()
        result = self._in_a_pool() if worker is None else self._on_dask(worker)
        if result.error is not None and "SLURM_JOB_ID" in os.environ:
            time.sleep(LINGER_SECONDS)
        return result

    def _in_a_pool(self) -> Result:
        """A pool's process cannot be replaced. Once a run has raised in it, later ones get their own."""
        if self._timeout is not None or _HAS_RAISED.is_set():
            return run_isolated(self._task.packed(), self._timeout)
        multiprocessing.current_process().daemon = False  # A daemon could start no process.
        result = self._task()
        if result.has_raised and os.getpid() != self._runner_pid:  # On threads, runs share the user's state.
            _HAS_RAISED.set()
        return result

    def _on_dask(self, worker: Any) -> Result:
        """In a child process, since Dask restarts a worker that a simulator keeps from the GIL."""
        if _was_begun(worker, self._token):
            return Result(None, "Its worker ended.", "lost")
        if not hasattr(_THREAD, "process"):
            number, _THREAD.lock = _reserve_number(Path(worker.local_directory).parent)
            workers = int(os.environ.get(gpus.WORKERS, 0)) or None
            _THREAD.process = Isolated(gpus.environment_of(number, workers, gpus.visible()))
        return _THREAD.process.run(self._task.packed(), self._timeout)


def _dask_worker() -> Any:
    if "distributed" not in sys.modules:
        return None
    from distributed import get_worker

    try:
        return get_worker()
    except ValueError:
        return None


def _was_begun(worker: Any, token: str) -> bool:
    """Dask starts a task again when its worker dies, and again. The scheduler's memory shows that."""
    from distributed.utils import sync

    keys = ["vigf", token]
    if sync(worker.loop, worker.scheduler.get_metadata, keys=keys, default=False):
        return True
    sync(worker.loop, worker.scheduler.set_metadata, keys=keys, value=True)
    return False


def _reserve_number(scratch: Path) -> tuple[int, sqlite3.Connection | None]:
    """The lowest number that is free among the threads that see the same GPUs, and the lock that holds it.

    They may be in several processes. Two jobs on one node may have the same names for different GPUs.
    """
    place = [socket.gethostname(), os.environ.get("SLURM_JOB_ID"), os.environ.get(gpus.VISIBLE)]
    prefix = f"vigf-{identity.of_text(repr(place))}"
    for number in count():
        try:
            return number, exclusive_lock(scratch / f"{prefix}-{number}", timeout=0)
        except sqlite3.Error as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                break
    return number, None
