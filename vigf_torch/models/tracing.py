"""Whether a prediction is being recorded as a graph, which must then serve any points."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_TRACING = ContextVar("tracing", default=False)


def is_tracing() -> bool:
    """If so, no branch may depend on the points or on their number."""
    return _TRACING.get()


@contextmanager
def tracing() -> Iterator[None]:
    token = _TRACING.set(True)
    try:
        yield
    finally:
        _TRACING.reset(token)
