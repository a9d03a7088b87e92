"""The point in the largest void that the runs leave."""

import torch
from torch import Tensor

from vigf_torch.acquisition.region import Region
from vigf_torch.errors import NoRoomError
from vigf_torch.models.tensors import distances

# Distances count by this power, so that one wide void outweighs many narrow ones.
POWER = 4


def in_largest_void(probes: Tensor, region: Region, weights: Tensor) -> Tensor:
    """`1 x d`, the one of some probes at which a run would bring them all nearest to a run.

    The point that is farthest from all runs would be a corner, which stands for very little.

    Args:
        probes: Points in the user's units that fill the part of the box which matters.
        weights: How much each of them counts.
    """
    unit = region.cube.nearest(probes)
    is_open = region.admits(unit) & region.is_new(unit)
    unit, weights = unit[is_open], weights[is_open]
    if not len(unit):
        raise NoRoomError("There is no void left: every point that matters has been run.")
    # Each input counts alike, however little of its range the probes fill.
    low, high = torch.quantile(unit, unit.new_tensor([0.02, 0.98]), dim=0)
    scale = torch.where(region.cube.is_category | (high <= low), 1.0, high - low)
    places, runs = region.cube.embed(unit / scale), region.cube.embed(region.occupied / scale)
    remoteness = distances(places, runs).amin(dim=-1) ** POWER
    gains = (remoteness - distances(places, places) ** POWER).clamp_min(0) @ weights
    return region.cube.inside(unit[gains.argmax(dim=0, keepdim=True)])
