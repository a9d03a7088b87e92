"""A run of the simulator, and counts of them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from vigf_torch.outcomes import Outputs
from vigf_torch.support.arrays import are_equal

Status = Literal["pending", "done", "failed", "cancelled", "excluded"]
STATUSES: tuple[Status, ...] = ("done", "pending", "failed", "cancelled", "excluded")
# The runs that hold a place in the design, and count against the budget.
PLACED: tuple[Status, ...] = ("pending", "done", "failed", "excluded")
# Those that are counted even when there is none.
USUAL: tuple[Status, ...] = ("pending", "done", "failed")


@dataclass(eq=False)
class Run:
    """One run of the simulator: where it is made, and what came of it.

    Runs come from `Campaign.ask`, `Campaign.add` and `Campaign.runs`. The campaign keeps them up to date, so
    record a result with `Campaign.tell` rather than by setting an attribute.

    Attributes:
        id: The number that identifies the run in its campaign. `tell` and `cancel` accept it too.
        x: The `d` inputs as an array, in their own units and in the campaign's order. A category is there
            as the place of its value among the choices.
        inputs: The same values by name.
        level: The fidelity level, counted from 0, the cheapest.
        status: One of `"pending"`, `"done"`, `"failed"`, `"cancelled"` and `"excluded"`.
        outputs: The results by name, as numbers or arrays. It is empty until the run has a result.
        error: The reason why the run failed or was excluded, or None.
        by_runner: Whether the library's runner started it, as in `emulate`. If such a run is left pending, it
            is started again when the campaign is resumed.
        dropped: Its results for outputs that the campaign has dropped.
        seed: In a `noisy` campaign, a seed for this run's random numbers, from 1 to 2³¹ − 2. Else None.
        rejected: The values that it gave and that cannot be used: an array of another shape than the other
            runs gave, say, or the other outputs of a run that gave a NaN.

    Example:
        >>> import vigf_torch as vt
        >>> campaign = vt.Campaign({"x": (0, 1)}, seed=0)
        >>> (run,) = campaign.ask()
        >>> run.status, list(run.inputs)
        ('pending', ['x'])
        >>> campaign.tell(run, 2.5)
        >>> run.status, run.outputs
        ('done', {'y': 2.5})
    """

    id: int
    x: np.ndarray = field(repr=False)
    inputs: dict[str, Any]
    level: int = 0
    status: Status = "pending"
    outputs: Outputs = field(default_factory=dict)
    error: str | None = None
    by_runner: bool = field(default=False, repr=False)
    dropped: Outputs = field(default_factory=dict, repr=False)
    seed: int | None = field(default=None, repr=False)
    rejected: Outputs = field(default_factory=dict, repr=False)

    __hash__ = None  # type: ignore[assignment]

    def __eq__(self, other: object) -> bool:
        names = ("id", "inputs", "level", "status", "outputs", "error")
        return isinstance(other, Run) and all(
            are_equal(getattr(self, each), getattr(other, each)) for each in names
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.dropped = {}
        self.rejected = {}
        vars(self).update({key.lstrip("_"): value for key, value in state.items()})  # It was `_by_runner`.


def results_of(run: Run) -> Outputs:
    """All that it gave, with the outputs that were dropped."""
    return run.outputs | run.dropped


def having(runs: Iterable[Run], *statuses: Status, level: int | None = None) -> list[Run]:
    found = [run for run in runs if run.status in statuses]
    return found if level is None else [run for run in found if run.level == level]


def lacking(runs: Sequence[Run], sizes: Sequence[int]) -> list[int]:
    """For each level, how many runs a design of that size has yet to place."""
    return [max(0, size - len(having(runs, *PLACED, level=level))) for level, size in enumerate(sizes)]


def counts(runs: Sequence[Run], level: int | None = None) -> dict[str, int]:
    return {status: len(having(runs, status, level=level)) for status in STATUSES}


def tally(found: Mapping[str, int], always: Sequence[str] = ()) -> str:
    """As in "20 done, 1 failed". A count of 0 is left out, unless its status is `always` shown."""
    return (
        ", ".join(f"{found[each]:,} {each}" for each in STATUSES if found[each] or each in always)
        or "none yet"
    )
