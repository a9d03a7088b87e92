"""One run of a simulator, in a form that can be sent anywhere."""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import cloudpickle

from vigf_torch.campaign.runs import Run
from vigf_torch.outcomes import describe, plain
from vigf_torch.space import Space


class Result(NamedTuple):
    """The arguments of `Campaign.tell`."""

    value: float | dict[str, float] | None
    error: str | None = None


class Standalone(ABC):
    """A simulator that is given the whole run, and words its own failures."""

    @abstractmethod
    def __call__(self, run: Run) -> Result: ...

    @abstractmethod
    def digests(self) -> dict[str, str]:
        """One for each of its parts, by a name that its user knows."""


@dataclass
class Task:
    simulator: Callable[..., Any]
    space: Space
    run: Run

    def __call__(self) -> Result:
        try:
            if isinstance(self.simulator, Standalone):
                return self.simulator(self.run)
            return Result(plain(self.space.call(self.simulator, self.run.x)))
        except (Exception, SystemExit) as error:
            return Result(None, describe(error))

    def __reduce__(self) -> tuple[Any, ...]:
        """Whatever pickles a task, its simulator goes by cloudpickle, which takes lambdas too."""
        return _restore, (cloudpickle.dumps(self.simulator), self.space, self.run)


def _restore(simulator: bytes, space: Space, run: Run) -> Task:
    return Task(pickle.loads(simulator), space, run)
