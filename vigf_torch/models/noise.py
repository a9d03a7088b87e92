"""How far outputs may stray from the function, and the repeated runs that show it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from vigf_torch.errors import warn
from vigf_torch.models.solver import MIN_NUGGET
from vigf_torch.models.tensors import distances

# Runs closer than this in the unit cube have the same inputs. Outputs this close, for their range, agree.
SAME_INPUTS, SAME_OUTPUTS = 1e-9, 1e-7
# A run this near another is lost in the rounding of a smooth kernel. It is a repeat too, if a slope of so
# many ranges across the cube would explain its output.
NEAR_INPUTS, STEEPEST = 2e-5, 20.0


class Noise(NamedTuple):
    """A variance that is the same in all runs, as a fraction of σ². If it is `free`, a fit moves it."""

    nugget: float
    free: bool = False


EXACT = Noise(MIN_NUGGET)
# It starts large enough that the likelihood has a slope there.
UNKNOWN = Noise(1e-4, free=True)


class Repeats(NamedTuple):
    """For each run, the first that it repeats. The `conflicts` have the same inputs and other outputs."""

    first: Tensor
    conflicts: list[list[int]]


def find_repeats(unit: Tensor, y: Tensor, start: int = 0) -> Repeats:
    """The repeats among the runs from row `start` on, of any earlier run."""
    apart, spread = distances(unit[start:], unit), y.max() - y.min()
    agree = (y[start:, None] - y).abs() <= (SAME_OUTPUTS + STEEPEST * apart) * spread
    same = (apart < SAME_INPUTS).byte().argmax(dim=-1)
    later = (~agree.gather(1, same[:, None])[:, 0]).nonzero()[:, 0]
    first = torch.cat(
        [torch.arange(start, device=y.device), (agree & (apart < NEAR_INPUTS)).byte().argmax(dim=-1)]
    )
    return Repeats(first[first], torch.stack([same[later], later + start], dim=-1).tolist())


def warn_of_conflicts(pairs: Sequence[Sequence[int]]) -> None:
    if pairs:
        shown = ", ".join(f"{first} and {second}" for first, second in pairs[:5])
        more = f" (and {len(pairs) - 5} more pairs)" if len(pairs) > 5 else ""
        warn(f"Runs {shown}{more} have the same inputs but different outputs. That is taken as noise.")
