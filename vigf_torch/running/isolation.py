"""A process of its own for a run, so that it can crash alone, and be stopped with all that it started.

Process pools cannot do this: one death breaks the whole pool, a running future cannot be cancelled, and a
Dask worker may not start one.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import IO, Any

import psutil

from vigf_torch.campaign.outcomes import describe
from vigf_torch.running.task import Result, Task

_START = f"import sys; sys.path[:] = sys.argv[1:]; del sys.argv[1:]; from {__name__} import serve; serve()"


class Isolated:
    """Runs tasks one at a time in a child process, which is replaced when it dies."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._closed, self._lock = False, threading.Lock()

    def run(self, task: Task, timeout: float | None) -> Result:
        process, late = self._alive(), threading.Event()
        assert process.stdin
        assert process.stdout

        def expire() -> None:
            late.set()
            _kill_tree(process.pid)

        timer = threading.Timer(timeout or 0, expire)
        try:
            _send(process.stdin, pickle.dumps(task))
            pickle.load(process.stdout)  # The child has done its imports, which do not count as the run.
            if timeout is not None:
                timer.start()
            return pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                process.wait(5)
            self._end()
            if late.is_set():
                return Result(None, f"Timed out after {timeout:g} s, and was stopped.")
            return Result(None, f"The simulator's process died with {exit_reason(process.returncode)}.")
        finally:
            timer.cancel()
            if late.is_set():
                self._end()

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
                command, stdin=pipe, stdout=pipe, start_new_session=True
            )
            return self._process

    def _end(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        if process is not None:
            with suppress(OSError), process:
                _kill_tree(process.pid)


def run_isolated(task: Task, timeout: float | None) -> Result:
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
    if hasattr(os, "register_at_fork"):  # The simulator's own forks must not keep the pipe open.
        os.register_at_fork(after_in_child=lambda: os.dup2(nothing, outbox.fileno()))
    messages: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                messages.put(pickle.load(inbox))
        _kill_tree(os.getpid())

    threading.Thread(target=listen, daemon=True).start()
    while True:
        try:
            task, problem = pickle.loads(messages.get()), None
        except Exception as error:
            problem = Result(None, f"The simulator could not be loaded in a worker: {describe(error)}")
        _send(outbox, "ready")
        result = problem or task()
        sys.stdout.flush()
        _send(outbox, result)


def _send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _kill_tree(pid: int) -> None:
    """The family tree finds those that left the process group, and the group those whose parent is gone."""
    family = []
    with suppress(psutil.Error):
        root = psutil.Process(pid)
        family = [*root.children(recursive=True), root]
    for member in family[:-1]:
        with suppress(psutil.Error):
            member.kill()
    with suppress(OSError, psutil.Error):
        if hasattr(os, "killpg"):
            os.killpg(pid, signal.SIGKILL)
        elif family:
            family[-1].kill()
