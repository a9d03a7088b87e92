"""One run of a simulator, in a form that can be sent anywhere."""

import inspect
import pickle
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import cloudpickle

from vigf_torch.campaign.runs import Run
from vigf_torch.errors import InputError
from vigf_torch.outcomes import describe, plain
from vigf_torch.space import Space
from vigf_torch.support.vocabulary import says_failure


class Result(NamedTuple):
    """The arguments of `Campaign.tell`, and what kind of failure it was, if not the simulator's own.

    Attributes:
        fault: `"unusable"` if it ended well but gave nothing that can be read, or `"lost"` if its worker
            died.
        has_raised: Whether the simulator raised an exception, which may have left its process unfit for use.
    """

    value: Any
    error: str | None = None
    fault: Literal["unusable", "lost"] | None = None
    has_raised: bool = False


class Standalone(ABC):
    """A simulator that is given the whole run, and words its own failures."""

    @abstractmethod
    def __call__(self, run: Run) -> Result: ...

    @abstractmethod
    def digests(self) -> dict[str, str]:
        """One for each of its parts, by a name that its user knows."""

    @abstractmethod
    def reading(self) -> str:
        """What says how its outputs are read."""

    def reread(self, run: Run, unchanged: bool) -> Result | None:
        """From the run's files, if it ended well and, if asked, the simulator is `unchanged` since."""
        return None


@dataclass
class Task:
    """A process keeps the modules that it has imported, so it serves the tasks of only one `session`."""

    simulator: Callable[..., Any]
    space: Space
    run: Run
    session: str

    def __call__(self) -> Result:
        try:
            if isinstance(self.simulator, Standalone):
                return self.simulator(self.run)
            return result_of(self.space.call(seeded(self.simulator, self.run), self.run.x))
        except (Exception, SystemExit) as error:
            return Result(None, describe(error), has_raised=True)

    def packed(self) -> "PackedTask":
        return PackedTask(pickle.dumps(self), self.session)

    def __reduce__(self) -> tuple[Any, ...]:
        """Whatever pickles a task, its simulator goes by cloudpickle, which takes lambdas too."""
        return _restore, (cloudpickle.dumps(self.simulator), self.space, self.run, self.session)


class PackedTask(NamedTuple):
    """A task that a process can pass on without importing the simulator."""

    content: bytes
    session: str

    def __call__(self) -> Result:
        return pickle.loads(self.content)()

    def packed(self) -> "PackedTask":
        return self


def seeded(function: Callable[..., Any], run: Run) -> Callable[..., Any]:
    """The function with the run's seed, if it has an argument of that name."""
    with suppress(TypeError, ValueError):  # A compiled function may have no signature.
        if (
            run.seed is not None
            and "seed" not in run.inputs
            and "seed" in inspect.signature(function).parameters
        ):
            return partial(function, seed=run.seed)
    return function


def result_of(value: Any, read: Callable[[Any], Any] = lambda value: value) -> Result:
    """Of a function that has returned this value, which is first `read`."""
    try:
        return Result(None if value is None else plain(read(value)))
    except InputError as error:
        is_a_word = says_failure(reprlib.repr(value))
        return Result(None, describe(error), None if is_a_word else "unusable")


def _restore(simulator: bytes, space: Space, run: Run, session: str) -> Task:
    return Task(pickle.loads(simulator), space, run, session)
