"""A process of its own for a run, so that it can crash alone, and be stopped with all that it started.

Process pools cannot do this: one death breaks the whole pool, a running future cannot be cancelled, and a
Dask worker may not start one.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import IO, Any

import psutil

from vigf_torch.outcomes import describe
from vigf_torch.running.task import PackedTask, Result

_START = f"import sys; sys.path[:] = sys.argv[1:]; del sys.argv[1:]; from {__name__} import serve; serve()"
GUARD_SECONDS = 0.25


class Isolated:
    """Runs tasks one at a time in a child process, with more variables in its `environment`.

    The process is replaced when it dies, and when a run has raised: after a fatal CUDA error, for example,
    every later run in it would fail.
    """

    def __init__(self, environment: Mapping[str, str] = {}) -> None:
        self._environment, self._session, self._is_spoilt = environment, "", False
        self._process: subprocess.Popen[bytes] | None = None
        self._closed, self._lock = False, threading.Lock()

    def run(self, task: PackedTask, timeout: float | None) -> Result:
        if self._is_spoilt or task.session != self._session:
            self._end()
            self._session, self._is_spoilt = task.session, False
        process, late = self._alive(), threading.Event()
        assert process.stdin
        assert process.stdout

        def expire() -> None:
            late.set()
            _kill_tree(process.pid)

        timer = threading.Timer(timeout or 0, expire)
        try:
            _send(process.stdin, task.content)
            pickle.load(process.stdout)  # The child has done its imports, which do not count as the run.
            if timeout is not None:
                timer.start()
            result = pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                process.wait(5)
            self._end()
            result = Result(None, f"The simulator's process died with {exit_reason(process.returncode)}.")
        finally:
            timer.cancel()
        if late.is_set():  # Even if it answered: it may have read what a killed child left half written.
            self._end()
            return Result(None, f"Timed out after {timeout:g} s, and was stopped.")
        self._is_spoilt = result.has_raised
        return result

    def close(self) -> None:
        self._closed = True
        self._end()

    def _alive(self) -> subprocess.Popen[bytes]:
        if self._process is not None and self._process.poll() is not None:
            self._end()
        with self._lock:
            if self._closed:
                raise RuntimeError("The workers have been shut down.")
            command, pipe = [sys.executable, "-c", _START, *map(str, sys.path)], subprocess.PIPE
            self._process = self._process or subprocess.Popen(
                command,
                stdin=pipe,
                stdout=pipe,
                env={**os.environ, **self._environment},
                start_new_session=True,
            )
            return self._process

    def _end(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        if process is not None:
            with suppress(OSError), process:
                _kill_tree(process.pid)


def run_isolated(task: PackedTask, timeout: float | None) -> Result:
    process = Isolated()
    try:
        return process.run(task, timeout)
    finally:
        process.close()


def exit_reason(code: int) -> str:
    return f"exit code {code}" if code >= 0 else f"signal {-code} ({signal.strsignal(-code)})"


def serve() -> None:
    """The child's side. It dies with its parent, and what the simulator prints goes to standard error."""
    inbox, outbox = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(2, 1)
    if hasattr(os, "fork"):
        for pipe in (inbox, outbox):  # A fork that kept them open would hide this process's death.
            os.register_at_fork(after_in_child=partial(os.dup2, nothing, pipe.fileno()))
        _post_guard()
    while inbox.peek():
        message = pickle.load(inbox)
        try:
            task, problem = pickle.loads(message), None
        except Exception as error:
            problem = Result(None, f"The simulator could not be loaded in a worker: {describe(error)}")
        _send(outbox, "ready")
        result = problem or task()
        sys.stdout.flush()
        _send(outbox, result)


def _post_guard() -> None:
    """Fork a process that kills this one when its parent dies. A thread might never be given the GIL."""
    worker, parent = psutil.Process(), os.getppid()
    if os.fork():
        return
    try:
        with suppress(psutil.Error):
            while os.getppid() == worker.pid and worker.ppid() == parent:
                time.sleep(GUARD_SECONDS)
        _kill_tree(worker.pid)
    finally:
        os._exit(0)


def _send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _kill_tree(pid: int) -> None:
    """The family tree finds those that left the process group, and the group those whose parent is gone."""
    family = []
    with suppress(psutil.Error):
        root = psutil.Process(pid)
        family.append(root)
        root.suspend()  # Or it might start another child in the meantime.
        family += root.children(recursive=True)
    for member in family:
        with suppress(psutil.Error):
            if member.pid != os.getpid():
                member.kill()
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
