"""Where tasks run: in this process, in local ones, or on the user's executor."""

import queue
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import cloudpickle

from vigf_torch.errors import CampaignError, InputError
from vigf_torch.running import gpus
from vigf_torch.running.isolation import Isolated
from vigf_torch.running.jobs import KEPT, Jobs
from vigf_torch.running.remote import Errand
from vigf_torch.running.task import Result, Task


class Workers:
    """Runs each task at once, in this process, where a debugger can follow it."""

    def submit(self, task: Task) -> Future[Result]:
        future: Future[Result] = Future()
        future.set_result(task())
        return future

    def check(self) -> None:
        """Raise if the futures will never finish."""

    def lack(self) -> str:
        """What is awaited if there are too few workers, as in "a worker to connect"."""
        return ""

    def limits(self) -> str:
        """What a run may have overstepped, if it took its worker with it."""
        return "It may need more time or memory than a worker has."

    def close(self) -> None:
        """Stop what is ours."""


class LocalWorkers(Workers):
    """A thread for each worker, each of which waits on a process."""

    def __init__(self, count: int, timeout: float | None) -> None:
        self._timeout, self._threads = timeout, ThreadPoolExecutor(count)
        visible = gpus.visible()
        self._processes = [Isolated(gpus.environment_of(worker, count, visible)) for worker in range(count)]
        self._idle: queue.LifoQueue[Isolated] = queue.LifoQueue()
        for process in reversed(self._processes):
            self._idle.put(process)

    def submit(self, task: Task) -> Future[Result]:
        return self._threads.submit(self._run, task)

    def close(self) -> None:
        for process in self._processes:
            process.close()
        self._threads.shutdown(cancel_futures=True)

    def _run(self, task: Task) -> Result:
        process = self._idle.get()
        try:
            return process.run(task.packed(), self._timeout)
        finally:
            self._idle.put(process)


class BorrowedWorkers(Workers):
    """The user's executor or Dask client, which is left running."""

    def __init__(self, executor: Any, timeout: float | None) -> None:
        self._client = executor if hasattr(executor, "get_executor") else None
        self._executor: Executor = executor if self._client is None else executor.get_executor()
        self._timeout = timeout

    def submit(self, task: Task) -> Future[Result]:
        errand = Errand(task if self._client is None else task.packed(), self._timeout)
        return self._executor.submit(Errand.run, errand)

    def check(self) -> None:
        if self._client is not None and self._client.status in ("closing", "closed"):
            raise RuntimeError("the Dask client is closed")
        if self._jobs and self._jobs.failure:
            raise CampaignError(self._jobs.failure)

    def lack(self) -> str:
        if self._jobs and self._jobs.lack:
            return self._jobs.lack
        return "a Dask worker to connect" if self._client is not None and not self._client.nthreads() else ""

    def limits(self) -> str:
        if not self._jobs:
            return super().limits()
        return f"It may take longer than the jobs' walltime{self._jobs.walltime}, or need more memory."

    @property
    def _jobs(self) -> Jobs | None:
        return KEPT.get(id(getattr(self._client, "cluster", None)))


def workers_for(
    simulators: Sequence[Callable[..., Any]], count: int, executor: Any, timeout: float | None
) -> Workers:
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor: expected a concurrent.futures.Executor or a Dask client, got {executor!r}."
        )
    if executor is None and count == 1 and timeout is None:
        return Workers()
    if (main := sys.modules["__main__"]).__name__ == "__mp_main__":
        cloudpickle.register_pickle_by_value(main)  # A script's name under multiprocessing: not importable.
    if timeout is not None or not isinstance(executor, ThreadPoolExecutor):
        try:
            cloudpickle.dumps(simulators)
        except Exception as error:
            raise InputError(
                f"simulator: it cannot be sent to another process: {error}. Open files, locks and "
                "connections inside the function, or use a ThreadPoolExecutor and no timeout."
            ) from None
    return LocalWorkers(count, timeout) if executor is None else BorrowedWorkers(executor, timeout)
