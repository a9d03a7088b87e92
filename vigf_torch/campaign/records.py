"""The plain records that a campaign hands out."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

Status = Literal["pending", "done", "failed", "cancelled"]
# The runs that hold a place in the design, and count against the budget.
PLACED: tuple[Status, ...] = ("pending", "done", "failed")


@dataclass
class Run:
    """One run of the simulator. Its campaign keeps it up to date."""

    id: int
    x: np.ndarray = field(repr=False, compare=False)
    inputs: dict[str, float]
    level: int = 0
    status: Status = "pending"
    outputs: dict[str, float] = field(default_factory=dict)
    error: str | None = None
    _by_runner: bool = field(default=False, repr=False, compare=False)


class Prediction(NamedTuple):
    mean: np.ndarray
    std: np.ndarray


class Validation(NamedTuple):
    """How well each run is predicted from the others.

    Attributes:
        nrmse: The root mean squared error, over the range of the outputs.
        q2: The share of the outputs' variance that is explained.
        coverage: The share of runs inside their 95% interval.
    """

    nrmse: float
    q2: float
    coverage: float

    @classmethod
    def worst(cls, several: "list[Validation]") -> "Validation":
        nrmse, q2, coverage = zip(*several, strict=True)
        return cls(max(nrmse), min(q2), min(coverage))
