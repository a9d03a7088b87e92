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
from vigf_torch.outputs.sides import Sides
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

    @property
    def jumping(self) -> Transformed | None:
        """The part that knows of the output's jumps, if it has any."""
        return next((part for part in self.parts if any(level.jumps for level in part.levels)), None)

    def with_any_jumps(self) -> "Scales":
        """They are sought on each scale in turn, the lead's first, until some are found."""
        for part in sorted(self.parts, key=lambda part: part is not self.lead):
            scales = self._with_part(part, part.with_any_jumps())
            if scales.jumping:
                return scales
        return self

    def with_jumps_of(self, whole: "Scales") -> "Scales":
        """For a fold, those that were found in all runs."""
        if not (jumping := whole.jumping):
            return self
        same_scale = (part for part in self.parts if part.transform.name == jumping.transform.name)
        part = next(same_scale, self.parts[0])
        return self._with_part(part, part.with_jumps_of(jumping))

    def mean(self, points: Any, places: Any = ALL) -> Any:
        means = [part.mean(points, places) for part in self.parts]
        return self.bounds.clip(average(self._weights_at(means), means))

    def moments(
        self, points: Any, widening: float, noise: bool = False, places: Any = ALL
    ) -> tuple[Any, Any]:
        """The mean, and half the width of its 95% band over 1.96.

        A band reaches across a jump to one side only, so there it is as much as spans the jump from the mean.
        """
        beliefs = [part.belief(points, noise, places) for part in self.parts]
        mean, below, above = self._smooth_band(beliefs, Z_95, widening, places)
        std = (below + above) / (2 * Z_95)
        if sides := self._sides(beliefs):
            std = hypot(std, sides.std(mean))
        return mean, std

    def band(self, beliefs: list[Belief], z: Any, widening: Any, places: Any = ALL) -> Band:
        """At `z` standard deviations, from a belief of each part. The height of a jump is not widened."""
        mean, below, above = self._smooth_band(beliefs, z, widening, places)
        if sides := self._sides(beliefs):
            down, up = sides.reach(mean, z)
            return Band(mean, hypot(below, down), hypot(above, up)).within(self.bounds)
        return Band(mean, below, above)

    def record(self) -> dict[str, Any]:
        """Each model is a list of its levels. The lead is given by its place, if it is one of the parts."""
        chains = [[level.record() for level in part.levels] for part in (*self.parts, self.lead)]
        lead = self.parts.index(self.lead) if self.lead in self.parts else chains[-1]
        return {"scales": chains[:-1], "weights": self.weights, "lead": lead}

    def _sides(self, beliefs: list[Belief]) -> Sides | None:
        """One part at most knows of jumps."""
        for belief in beliefs:
            if belief.sides:
                return belief.sides._replace(values=self.bounds.clip(belief.sides.values))
        return None

    def _smooth_band(self, beliefs: list[Belief], z: Any, widening: Any, places: Any) -> Band:
        """That of the kernels alone. The disagreement of the parts widens both sides."""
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

    def _with_part(self, old: Transformed, new: Transformed) -> "Scales":
        parts = [new if part is old else part for part in self.parts]
        return replace(self, parts=parts, lead=new if self.lead is old else self.lead)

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
