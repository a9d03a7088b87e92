"""Lets many fits, each written as if it were alone, share their tensor operations.

A fit is a coroutine. Where it needs the device it awaits a `batched` function. `complete` advances all fits
until each is waiting, and then answers their requests together. There are no threads, and no event loop.
"""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Generator, Hashable, Iterable
from typing import Any, Generic, TypeVar

import torch

from vigf_torch.errors import quietly
from vigf_torch.models.tensors import outside_inference
from vigf_torch.support.waiting import counting

Item = TypeVar("Item")
Answer = TypeVar("Answer")
Waiting = Generator[list["Request"], None, Answer]


class Batched(Generic[Item, Answer]):
    """A function of a list of items, which is called with one item at a time, and awaited.

    Args:
        key: Items share a call if this is the same for them.
        slow: Whether it waits until no other request is left, so that its batch is as large as can be.
    """

    def __init__(
        self,
        function: Callable[[list[Item]], list[Answer]],
        key: Callable[[Item], Hashable],
        slow: bool = False,
    ) -> None:
        self.function, self.key, self.slow = function, key, slow

    def __call__(self, item: Item) -> Awaitable[Answer]:
        return Request(self, item)


class Request:
    def __init__(self, of: Batched[Any, Any], item: Any) -> None:
        self.of, self.item, self.answers = of, item, list[Any]()

    def __await__(self) -> Waiting[Any]:
        while not self.answers:
            yield [self]
        return self.answers[0]


class Task(Generic[Answer]):
    """Work that several may await. It is done once."""

    def __init__(self, work: Awaitable[Answer]) -> None:
        self._work, self._steps, self.answers = work, work.__await__(), list[Answer]()

    def advance(self) -> list[Request]:
        """Go on as far as can be, and say what it then waits for."""
        try:
            return [] if self.answers else self._steps.send(None)
        except StopIteration as end:
            self.answers.append(end.value)
            return []

    def __await__(self) -> Waiting[Answer]:
        while requests := self.advance():
            yield requests
        return self.answers[0]

    def __del__(self) -> None:
        """After an error in one task, Python would else warn of each that had not begun."""
        self._steps.close()


class together(Generic[Answer]):
    """Awaits the answers of several pieces of work, in their order."""

    def __init__(self, work: Iterable[Awaitable[Answer]]) -> None:
        self._tasks = list(map(Task, work))

    def __await__(self) -> Waiting[list[Answer]]:
        while requests := [request for task in self._tasks for request in task.advance()]:
            yield requests
        return [task.answers[0] for task in self._tasks]


def complete(work: Awaitable[Answer]) -> Answer:
    """Do the work, and return its answer."""
    task = Task(work)
    with outside_inference(), counting("Fitting kernels", "fits") as count:
        while requests := dict.fromkeys(task.advance()):
            batches = defaultdict(list)
            for request in [each for each in requests if not each.of.slow] or requests:
                batches[request.of, request.of.key(request.item)].append(request)
            for (of, _), batch in batches.items():
                with torch.no_grad():
                    answers = of.function([request.item for request in batch])
                for request, answer in zip(batch, answers, strict=True):
                    request.answers.append(answer)
                count(len(batch) * of.slow)
    return task.answers[0]


def complete_quietly(work: Awaitable[Answer]) -> Answer:
    """The same for work on runs whose warnings have been given already."""
    with quietly():
        return complete(work)
