"""How far outputs may stray from the function, and the repeated runs that show it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from vigf_torch.errors import warn
from vigf_torch.models.solver import MIN_NUGGET
from vigf_torch.models.tensors import distances

# Runs closer than this in the unit cube are one run, and outputs closer than this times their range agree.
SAME_INPUTS, SAME_OUTPUTS = 1e-9, 1e-7


class Noise(NamedTuple):
    """A variance that is the same in all runs, as a fraction of σ². If it is `free`, a fit moves it."""

    nugget: float
    free: bool = False


EXACT = Noise(MIN_NUGGET)
# It starts large enough that the likelihood has a slope there.
UNKNOWN = Noise(1e-4, free=True)


class Repeats(NamedTuple):
    """For each run, the first at the same inputs, and the first that has the same output too."""

    same_inputs: Tensor
    same_run: Tensor

    def conflicts(self, start: int = 0) -> list[list[int]]:
        """The pairs of rows with the same inputs and different outputs."""
        later = (self.same_inputs != self.same_run).nonzero()[:, 0]
        return torch.stack([self.same_inputs[later], later + start], dim=-1).tolist()


def find_repeats(unit: Tensor, y: Tensor, start: int = 0) -> Repeats:
    """The repeats among the runs from row `start` on, of any earlier run."""
    near = distances(unit[start:], unit) < SAME_INPUTS
    agree = (y[start:, None] - y).abs() <= SAME_OUTPUTS * (y.max() - y.min())
    return Repeats(near.to(torch.uint8).argmax(dim=-1), (near & agree).to(torch.uint8).argmax(dim=-1))


def warn_of_conflicts(pairs: Sequence[Sequence[int]]) -> None:
    if pairs:
        shown = ", ".join(f"{first} and {second}" for first, second in pairs[:5])
        more = f" (and {len(pairs) - 5} more pairs)" if len(pairs) > 5 else ""
        warn(f"Runs {shown}{more} have the same inputs but different outputs. That is taken as noise.")
