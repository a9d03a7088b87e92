"""What a command shows: data on the standard output, all else on the standard error, and an exit code."""

import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from typing import IO, Any, NoReturn

from vigf_torch.errors import CampaignError, InputError, VigfWarning, say
from vigf_torch.support.memory import is_out_of_memory

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
OUT_OF_MEMORY = (
    "out of memory. Finished runs are kept. Free some memory, or use a machine that has more. If it was "
    "that of a GPU, pass --device cpu."
)


@contextmanager
def console(if_interrupted: str = "") -> Iterator[IO[str]]:
    """Around a command. It gives the stream for data, and turns errors into a message and an exit code."""
    try:
        with _plain_warnings(), _data_stream() as out:
            yield out
    except BrokenPipeError:
        pass  # The reader has what it wanted, as under `| head`.
    except KeyboardInterrupt as error:
        _exit(INTERRUPTED, "\nInterrupted.", *(getattr(error, "__notes__", []) or [if_interrupted]))
    except (InputError, ModuleNotFoundError, CampaignError, OSError) as error:
        code = BAD_INPUT if isinstance(error, InputError | ModuleNotFoundError) else FAILED
        _exit(code, f"Error: {error}", *getattr(error, "__notes__", []))
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        _exit(FAILED, f"Error: {OUT_OF_MEMORY}", *getattr(error, "__notes__", []))


def _exit(code: int, *sentences: str) -> NoReturn:
    say(" ".join(sentences).rstrip())
    sys.exit(code)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    shown = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", VigfWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _data_stream() -> Iterator[IO[str]]:
    """The standard output, as UTF-8. Meanwhile, what the user's code prints goes to the standard error."""
    with ExitStack() as stack:
        sys.stdout.flush()
        try:
            descriptor, errors = sys.stdout.fileno(), sys.stderr.fileno()
        except OSError:  # The streams are in memory.
            out = io.TextIOWrapper(sys.stdout.buffer, "utf-8", "replace", "\n")
            stack.callback(out.detach)
        else:
            out = stack.enter_context(
                os.fdopen(os.dup(descriptor), "w", encoding="utf-8", errors="replace", newline="\n")
            )
            # It is never put back: a Fortran library flushes its prints only when the process ends.
            os.dup2(errors, descriptor)
        stack.enter_context(redirect_stdout(sys.stderr))
        yield out
