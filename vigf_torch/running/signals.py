"""Lets SIGTERM and SIGHUP stop a campaign as Ctrl-C does. By default they end the process with no word."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

from vigf_torch.errors import say

SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
# A shell gives this, plus the signal's number, as the exit code of a process that a signal ended.
SIGNALLED = 128


class Terminated(BaseException):
    """Not an `Exception`, so that it is never taken for a run's failure."""

    def __init__(self, number: int) -> None:
        self.signal = signal.Signals(number)


@contextmanager
def orderly_termination() -> Iterator[None]:
    """On one of the signals, unwind the block, say the notes that it adds, and exit. It may be nested.

    A signal that the user handles, or ignores as under `nohup`, is left alone.
    """
    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in SIGNALS if is_main and signal.getsignal(number) is signal.SIG_DFL]
    if not taken:
        yield
        return
    try:
        for number in taken:
            signal.signal(number, _terminate)
        yield
    except Terminated as stop:
        with suppress(OSError):  # After SIGHUP the terminal is gone.
            say(" ".join([f"Stopped by {stop.signal.name}.", *getattr(stop, "__notes__", [])]))
        raise SystemExit(SIGNALLED + stop.signal) from None
    finally:
        _restore_defaults()


def _terminate(number: int, frame: FrameType | None) -> None:
    if not isinstance(sys.exception(), Terminated):  # A second signal must not cut the saving short.
        raise Terminated(number)


def _restore_defaults() -> None:
    for number in SIGNALS:
        if signal.getsignal(number) is _terminate:
            signal.signal(number, signal.SIG_DFL)


if hasattr(os, "register_at_fork"):  # A simulator's own pool ends its processes with SIGTERM.
    os.register_at_fork(after_in_child=_restore_defaults)
