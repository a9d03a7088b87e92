"""A mixture of an output's models on different scales. Its bands may be lopsided."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vigf_torch.bounds import UNBOUNDED, Bounds
from vigf_torch.models.blending import average, disagreements
from vigf_torch.models.selection import Z_95
from vigf_torch.models.tensors import ALL
from vigf_torch.outputs.belief import Belief
from vigf_torch.outputs.transformed import Transformed
from vigf_torch.outputs.transforms import LOG
from vigf_torch.support.arrays import hypot, like, root_mean_square

# No standard deviation exceeds this many times the range of the runs and the prediction together.
WIDEST = 2.0


class Band(NamedTuple):
    """A mean, and how far a band reaches below and above it."""

    mean: Any
    below: Any
    above: Any

    def within(self, bounds: Bounds) -> "Band":
        if bounds == UNBOUNDED:
            return self
        low, mean, high = map(bounds.clip, (self.mean - self.below, self.mean, self.mean + self.above))
        return Band(mean, mean - low, high - mean)


@dataclass(frozen=True, eq=False)
class Scales:
    """The models and their weights, heaviest first.

    Attributes:
        lead: The model on the plain or the logarithmic scale that stands for them all, where one must.
        bounds: The models may go beyond these, but no mean or band does.
    """

    parts: list[Transformed]
    weights: list[float]
    lead: Transformed
    bounds: Bounds = UNBOUNDED

    @classmethod
    def alone(cls, part: Transformed) -> "Scales":
        return cls([part], [1.0], part)

    def within(self, bounds: Bounds) -> "Scales":
        return replace(self, bounds=bounds)

    def mean(self, points: Any, places: Any = ALL) -> Any:
        means = [part.mean(points, places) for part in self.parts]
        return self.bounds.clip(average(self._weights_at(means), means))

    def moments(
        self, points: Any, widening: float, noise: bool = False, places: Any = ALL
    ) -> tuple[Any, Any]:
        """The mean, and half the width of its 95% band over 1.96."""
        beliefs = [part.belief(points, noise, places) for part in self.parts]
        band = self.band(beliefs, Z_95, widening, places)
        return band.mean, (band.below + band.above) / (2 * Z_95)

    def band(self, beliefs: list[Belief], z: Any, widening: Any, places: Any = ALL) -> Band:
        """At `z` standard deviations, from a belief of each part. Their disagreement widens both sides."""
        beliefs = [belief.widened(widening) for belief in beliefs]
        means = [belief.median for belief in beliefs]
        weights = self._weights_at(means)
        mean = average(weights, means)

        gaps = [z * widening * gap for gap in disagreements(weights, means, mean)] if len(means) > 1 else []
        widest = z * self._widest_std(mean, places)
        sides = []
        for steps in (-z, z):
            reaches = [
                weight**0.5 * belief.reach(steps) for weight, belief in zip(weights, beliefs, strict=True)
            ]
            sides.append(hypot(*reaches, *gaps).clip(max=widest))
        return Band(mean, *sides).within(self.bounds)

    def record(self) -> dict[str, Any]:
        """Each model is a list of its levels. The lead is given by its place, if it is one of the parts."""
        chains = [[level.record() for level in part.levels] for part in (*self.parts, self.lead)]
        lead = self.parts.index(self.lead) if self.lead in self.parts else chains[-1]
        return {"scales": chains[:-1], "weights": self.weights, "lead": lead}

    def _weights_at(self, means: list[Any]) -> list[Any]:
        """The logarithm's errors shrink with the output, so it counts for more where that is small."""
        weights: list[Any] = list(self.weights)
        if len(weights) == 1:
            return weights
        usual = average(weights, means)
        for place, part in enumerate(self.parts):
            if part.transform is LOG:
                size = hypot(usual, means[place]) / self._size
                weights[place] = weights[place] * (0.5 + 1 / size.clip(min=1e-100) ** 2)
        total = sum(weights)
        return [weight / total for weight in weights]

    def _widest_std(self, mean: Any, places: Any) -> Any:
        low, high, stand_in = (like(each[places], mean) for each in self._ends)
        return WIDEST * (mean.clip(min=high) - mean.clip(max=low) + stand_in)

    @cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At each place, the lowest and the highest run and, where those agree, a stand-in for the range."""
        low, high = self.lead.values.min(axis=0), self.lead.values.max(axis=0)
        return low, high, np.where(low < high, 0.0, root_mean_square(high) or 1.0)

    @cached_property
    def _size(self) -> float:
        return root_mean_square(self.lead.values)
