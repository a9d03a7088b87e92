"""The doubt near a jump, where no run has shown on which side of it a point lies."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torch import Tensor

from vigf_torch.models import geometry
from vigf_torch.models.borders import Border
from vigf_torch.models.kernels import FrontKernel
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.pieces import (
    EXACT,
    Pieces,
    Rival,
    Split,
    covariance_of,
    find_split,
    matern,
    renumbered,
    sampled,
)
from vigf_torch.models.tensors import distances, outside_inference, sent
from vigf_torch.models.training import TrainingSet

# The effect of an input is measured at so many points. None counts for less than this share of the greatest.
PROBES, LEAST_STRETCH = 64, 0.05
FEWEST_IN_A_REGION = 3


class Jumps:
    """The smooth pieces of an output, and the borders between them. `split` has a label for each run."""

    def __init__(self, training: TrainingSet, split: Split) -> None:
        self.training = training
        self.split = split._replace(labels=renumbered(split.labels))
        self.count = int(self.split.labels.max()) + 1

    @classmethod
    def restore(cls, training: TrainingSet, record: Mapping[str, Any]) -> Self:
        arrays = {"labels": np.array(record["labels"], int), "stretch": np.array(record["stretch"])}
        return cls(training, Split(**{**record, **arrays}))

    @classmethod
    def found_in(cls, mixture: Mixture) -> Self | None:
        split = _split_of(mixture)
        return cls(mixture.training, split) if split else None

    def on(self, training: TrainingSet, kept: np.ndarray) -> Self | None:
        """For the runs that are `kept`, each of which stays in its piece. The borders are found anew."""
        labels = self.split.labels[kept]
        return type(self)(training, self.split._replace(labels=labels)) if np.ptp(labels) else None

    def record(self) -> dict[str, Any]:
        return self.split._asdict() | {
            "labels": self.split.labels.tolist(),
            "stretch": self.split.stretch.tolist(),
        }

    def outcomes(self, X: Tensor) -> Tensor:
        """`q x 2 x pieces`: each piece's value, in the outputs' units, and the chance of lying in it."""
        stretch, runs, weights, is_member = self._solution
        points = self.training.cube.locate(X) * stretch
        correlations = matern(distances(points, runs), self.split.length)
        means = [covariance_of(correlations, own, self.split.coupling) @ weights for own in is_member]
        chances = [border.chance_inside(points) for border in self._borders]
        values = self.training.restore(torch.stack(means, dim=-1))
        return torch.stack([values, torch.stack(chances, dim=-1)], dim=1)

    def is_in_a_region(self, row: int) -> bool:
        """Whether the runs of this one's piece lie together, unlike wrong values that happen to agree."""
        labels = self.split.labels
        members = np.flatnonzero(labels == labels[row])
        neighbours = KDTree(self._points).query(self._points[members], k=2)[1][:, 1]
        return bool(len(members) >= FEWEST_IN_A_REGION and np.isin(neighbours, members).mean() > 0.5)

    def nearest_across(self) -> tuple[int, int]:
        """The rows of the two nearest runs that lie in different pieces."""
        labels, points = self.split.labels, self._points
        inside, outside = np.flatnonzero(labels == 0), np.flatnonzero(labels != 0)
        gaps = cdist(points[inside], points[outside])
        first, second = np.unravel_index(gaps.argmin(), gaps.shape)
        return int(inside[first]), int(outside[second])

    @cached_property
    def _points(self) -> np.ndarray:
        return self.training.cube.locate(self.training.X).cpu().numpy() * self.split.stretch

    @cached_property
    @outside_inference()
    def _solution(self) -> list[Tensor]:
        training = self.training
        values = training.outputs.cpu().numpy()[training.sites]
        rows = sampled(values)
        runs, split = self._points[rows], self.split._replace(labels=self.split.labels[rows])
        weights = Pieces(matern(cdist(runs, runs), split.length), values[rows], split).weights
        is_member = np.arange(self.count)[:, None] == split.labels
        return sent([split.stretch, runs, weights, is_member.astype(float)], training.device)

    @cached_property
    @outside_inference()
    def _borders(self) -> list[Border]:
        labels, device = self.split.labels, self.training.device
        return [Border(self._points, labels == piece, device) for piece in range(self.count)]


@torch.no_grad()
def _split_of(mixture: Mixture) -> Split | None:
    """That of its runs, if they show jumps."""
    training, cube = mixture.training, mixture.cube
    points = cube.embed(training.unit).cpu().numpy()
    groups = np.unique(points[:, training.unit.shape[1] :], axis=0, return_inverse=True)[1].ravel()
    stretch = np.ones(points.shape[1])
    stretch[: training.unit.shape[1]] = _stretch(mixture)
    sides = None if training.scatter else _sides_of_front(mixture)
    rival = Rival(mixture.held_out().error.cpu().numpy(), sides)
    split = find_split(points, training.outputs.cpu().numpy(), stretch, groups, rival)
    if split is None:
        return None
    if training.scatter and split.nugget == EXACT:  # The pieces are the noise itself, as of a coin's toss.
        return None
    return split._replace(labels=split.labels[training.sites])


def _sides_of_front(mixture: Mixture) -> np.ndarray | None:
    """Those of the distinct runs, if the heaviest kernel has a front with no run on it."""
    heaviest, unit = mixture.members[0], mixture.training.unit
    if not isinstance(heaviest.form, FrontKernel):
        return None
    sides = heaviest.form.sides_of_a_jump(unit.new_tensor(heaviest.theta), unit)
    return None if sides is None else sides.cpu().numpy()


def _stretch(mixture: Mixture) -> np.ndarray:
    """For each input, the root of how far the mean moves with it. An idle one then hides no jump."""
    cube, unit = mixture.cube, mixture.training.unit
    probes, dim = geometry.probes(unit, cube, PROBES), unit.shape[1]
    is_moved = torch.eye(dim, dtype=torch.bool, device=unit.device)[:, None]
    moved = torch.where(is_moved, probes.roll(1, dims=0), probes)
    means = mixture.standardised_mean(cube.from_unit(torch.cat([probes[None], moved]).flatten(end_dim=1)))
    means = means.reshape(1 + dim, -1)
    effects = (means[1:] - means[0]).abs().mean(dim=1).cpu().numpy()
    return np.sqrt(effects / (effects.max() or 1)).clip(min=LEAST_STRETCH)
