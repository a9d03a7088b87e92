"""Progress bars for computations that turn out to be long. They are drawn only within `showing_progress`."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from vigf_torch.support.flags import Flag

# A bar appears only once its work has taken this many seconds.
PATIENCE = 5.0

Step = TypeVar("Step")
showing_progress = Flag("showing progress")


def is_watched() -> bool:
    """Whether the standard error is a terminal or a notebook. In a file, a bar is only litter."""
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return is_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def new_bar(**options: Any) -> Any:
    """A tqdm bar, for a terminal or a notebook."""
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, and then draws a text bar that works well in a notebook.
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm
    return tqdm(dynamic_ncols=True, **options)


@contextmanager
def counting(what: str, unit: str, total: int | None = None) -> Iterator[Callable[[int], Any]]:
    """Gives a function to call with each amount of work that is done."""
    if not (showing_progress.is_on() and is_watched()):
        yield lambda _: None
        return
    with new_bar(desc=what, unit=f" {unit}", total=total, delay=PATIENCE, leave=False) as bar:
        yield bar.update


def in_steps(what: str, steps: Sequence[Step]) -> Iterator[Step]:
    with counting(what, "steps", len(steps)) as count:
        for step in steps:
            yield step
            count(1)
