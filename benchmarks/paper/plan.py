"""Which campaigns the protocol is made of."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.problems.tasks import Task
from vigf_torch.problems import PAPER, TWO_LEVEL, Problem

NARROW_CENTRE, NARROW_WIDTH = 1 / 3, 0.08
BROAD_CENTRE, BROAD_WIDTH = 2 / 3, 0.2


def _bumps(x1: np.ndarray, x2: np.ndarray) -> np.ndarray:
    """Two Gaussian bumps. They are ours, since the paper gives no formula for its own."""

    def bump(centre: float, width: float) -> np.ndarray:
        return np.exp(-((x1 - centre) ** 2 + (x2 - centre) ** 2) / (2 * width**2))

    return bump(NARROW_CENTRE, NARROW_WIDTH) + bump(BROAD_CENTRE, BROAD_WIDTH) / 2


BUMPS = Problem("bumps", ((0.0, 1.0),) * 2, _bumps)
PROBLEMS = {problem.name: problem for problem in (*PAPER, *(fine for _, fine in TWO_LEVEL), BUMPS)}
COARSE = {fine.name: coarse for coarse, fine in TWO_LEVEL}
FUNCTIONS = tuple(problem.name for problem in PAPER)
SMALL, MEDIUM = FUNCTIONS[:4], FUNCTIONS[4:]
PAIRS = tuple(COARSE)


class Method(NamedTuple):
    """A one-shot design has no criterion."""

    criterion: str | None
    batch_size: int = 1
    levels: int = 1


METHODS = {
    "VIGF": Method("vigf"),
    "PVIGF": Method("vigf", batch_size=4),
    "EIGF": Method("eigf"),
    "ES-LOO": Method("esloo"),
    "MSE": Method("mse"),
    "MICE": Method("mice"),
    "LHS": Method(None),
    "VIGF_HK": Method("vigf", levels=2),
    "EIGF_HK": Method("eigf", levels=2),
    "MSE_HK": Method("mse", levels=2),
}
ONE_LEVEL_METHODS = tuple(name for name, method in METHODS.items() if method.levels == 1)
TWO_LEVEL_METHODS = tuple(name for name, method in METHODS.items() if method.levels == 2)
BUMP_METHODS = ("EIGF", "VIGF")


class Protocol(NamedTuple):
    """The numbers of runs, for each input, at which the error is measured. The last is the budget."""

    name: str
    one_level_sizes: tuple[int, ...]
    two_level_sizes: tuple[int, ...]

    def sizes(self, method: str) -> tuple[int, ...]:
        return self.one_level_sizes if METHODS[method].levels == 1 else self.two_level_sizes


FULL = Protocol("full", tuple(range(3, 31, 3)), tuple(range(13, 28, 2)))
SHORT = Protocol("short", (3, 4), (13, 14))


class Case(NamedTuple):
    """One campaign."""

    problem: str
    method: str
    repeat: int

    def tasks(self) -> list[Task]:
        """The simulator of each level, cheapest first."""
        cheaper = [COARSE[self.problem]] if METHODS[self.method].levels == 2 else []
        return [Task.from_problem(problem) for problem in (*cheaper, PROBLEMS[self.problem])]


def cases(repeats: int) -> Iterator[Case]:
    """Repeat by repeat, so that a run which is cut short has treated all methods alike."""
    groups = ((FUNCTIONS, ONE_LEVEL_METHODS), (PAIRS, TWO_LEVEL_METHODS), ((BUMPS.name,), BUMP_METHODS))
    for repeat in range(repeats):
        for problems, methods in groups:
            yield from (Case(problem, method, repeat) for problem in problems for method in methods)
