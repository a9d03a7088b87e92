"""How far outputs may stray from the function, and the repeated runs that show it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from vigf_torch.errors import warn
from vigf_torch.models.solver import MIN_NUGGET, Within
from vigf_torch.models.tensors import distances, totals

# Runs closer than this in the unit cube have the same inputs. Outputs this close, for their range, agree.
SAME_INPUTS, SAME_OUTPUTS = 1e-9, 1e-7
# A run this near another is lost in the rounding of a smooth kernel. It is a repeat too, if a slope of so
# many ranges across the cube would explain its output.
NEAR_INPUTS, STEEPEST = 2e-5, 20.0
# A known variance counts as if it had been measured from this many repeats.
AS_GOOD_AS_KNOWN = 1e6
MANY_RUNS = 300


class Noise(NamedTuple):
    """A variance that is the same in all runs, as a fraction of σ². If it is `free`, a fit moves it."""

    nugget: float
    free: bool = False


EXACT = Noise(MIN_NUGGET)
# It starts large enough that the likelihood has a slope there.
UNKNOWN = Noise(1e-3, free=True)


class Profile(Protocol):
    """A noise variance as a function of the inputs, and the plain numbers that it is made from."""

    record: Mapping[str, Any]

    def __call__(self, X: Tensor) -> Tensor: ...


class Stochastic(NamedTuple):
    """The noise of a simulator that is said to have some: each run's variance if it is `known`, and its
    `profile`, a function of the inputs, if that has been learnt. Both are in the outputs' units."""

    known: Tensor | None = None
    profile: Profile | None = None


class Scatter(NamedTuple):
    """The noise of runs that are gathered at their distinct sites. Each field has a value for each site.

    Attributes:
        shape: The variance of the site's mean, over that of a typical run.
        freedom: The number of its repeats, beyond the first run.
        squares: Their squared distances from that mean, as if each were a typical run.
    """

    shape: Tensor
    freedom: Tensor
    squares: Tensor

    @property
    def level(self) -> float:
        """The variance of a typical run, as far as the repeats show it."""
        return float(self.squares.sum() / self.freedom.sum().clip(min=1))

    def within(self, nugget: Tensor | float) -> Within:
        """For a `nugget` that is above 0."""
        squares = self.squares.sum(dim=-1, keepdim=True).clamp_min(1e-100) / nugget
        return Within(self.freedom.sum(dim=-1, keepdim=True), squares)


def gathered(y: Tensor, rows: Tensor | None, shape: Tensor, level: Tensor | None) -> tuple[Tensor, Scatter]:
    """The mean output at each site, and the scatter. These are all that the likelihood needs of the runs.

    Args:
        y: `… x n` outputs.
        rows: Each run's site, if it is not one of its own.
        shape: Each run's variance, over that of a typical run.
        level: That typical variance, if it is known.
    """
    means, freedom, squares = y, torch.zeros_like(shape), torch.zeros_like(shape)
    if rows is not None:
        count = int(rows.max()) + 1

        def total(values: Tensor) -> Tensor:
            return totals(values, rows, count)

        precision, freedom = total(1 / shape), total(torch.ones_like(shape)) - 1
        means = total(y / shape) / precision
        squares = total((y - means[..., rows]).square() / shape).reshape(-1, count).sum(dim=0)
        shape = 1 / precision
    if level is not None:
        freedom = torch.full_like(shape, AS_GOOD_AS_KNOWN / shape.numel())
        squares = freedom * level
    return means, Scatter(shape, freedom, squares)


class Repeats(NamedTuple):
    """For each run, the first that it repeats. The `conflicts` have the same inputs and other outputs."""

    first: Tensor
    conflicts: list[list[int]]


def first_at(unit: Tensor) -> Tensor:
    """For each run, the first that has the very same inputs."""
    _, first, sites = np.unique(unit.cpu().numpy(), axis=0, return_index=True, return_inverse=True)
    return torch.from_numpy(first[sites.ravel()]).to(unit.device)


def find_repeats(unit: Tensor, y: Tensor, start: int = 0) -> Repeats:
    """The repeats among the runs from row `start` on, of any earlier run. `y` is `n`, or `m x n`."""
    spread, rows = y.max() - y.min(), y.reshape(-1, len(unit)).T
    if len(unit) - start > MANY_RUNS:  # Many repeats that disagree show without the distances of all pairs.
        later = ((rows - rows[first := first_at(unit)]).norm(dim=-1) > SAME_OUTPUTS * spread).nonzero()[:, 0]
        if len(later):
            return Repeats(first, torch.stack([first[later], later], dim=-1).tolist())
        return _repeats_of_many(unit, rows, spread)
    return _repeats(unit, rows, spread, start)


def _repeats_of_many(unit: Tensor, rows: Tensor, spread: Tensor) -> Repeats:
    """Only the runs that a tree finds near another are compared."""
    first, points = torch.arange(len(unit), device=unit.device), unit.cpu().numpy()
    near = np.flatnonzero(KDTree(points).query(points, 2, distance_upper_bound=NEAR_INPUTS)[0][:, 1] < np.inf)
    if not len(near):
        return Repeats(first, [])
    own = torch.from_numpy(near).to(unit.device)
    found = _repeats(unit[own], rows[own], spread, 0)
    return Repeats(
        first.index_copy(0, own, own[found.first]), [near[pair].tolist() for pair in found.conflicts]
    )


def _repeats(unit: Tensor, rows: Tensor, spread: Tensor, start: int) -> Repeats:
    if (near := (apart := distances(unit[start:], unit)) < NEAR_INPUTS).sum() == len(
        apart
    ):  # Only to itself.
        return Repeats(torch.arange(len(unit), device=unit.device), [])
    agree = distances(rows[start:], rows) <= (SAME_OUTPUTS + STEEPEST * apart) * spread
    same = (apart < SAME_INPUTS).byte().argmax(dim=-1)
    later = (~agree.gather(1, same[:, None])[:, 0]).nonzero()[:, 0]
    first = torch.cat([torch.arange(start, device=unit.device), (agree & near).byte().argmax(dim=-1)])
    return Repeats(first[first], torch.stack([same[later], later + start], dim=-1).tolist())


def warn_of_conflicts(pairs: Sequence[Sequence[int]], ids: Any) -> None:
    """The `pairs` are of rows, and `ids` has what each row's run is called."""
    if pairs:
        shown = ", ".join(f"{ids[first]} and {ids[second]}" for first, second in pairs[:5])
        more = f" (and {len(pairs) - 5} more pairs)" if len(pairs) > 5 else ""
        warn(
            f"Runs {shown}{more} have the same inputs but different outputs. That is taken as noise. "
            "If the simulator is random, set noisy."
        )
