"""Switches that hold for a block of code, and leave other threads alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Flag:
    """It is on within `with flag():`."""

    def __init__(self, name: str) -> None:
        self._value = ContextVar(name, default=False)

    def is_on(self) -> bool:
        return self._value.get()

    @contextmanager
    def __call__(self, on: bool = True) -> Iterator[None]:
        token = self._value.set(on)
        try:
            yield
        finally:
            self._value.reset(token)
