"""What an emulator believes of some thresholds, at points that normal scores stand for."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from vigf_torch.aims import Threshold, Thresholds, limits_of
from vigf_torch.data import Dataset
from vigf_torch.distributions import Distribution
from vigf_torch.models.selection import Z_95
from vigf_torch.outputs.scales import Scales
from vigf_torch.uses.draws import noise_beyond
from vigf_torch.uses.exceedance import normal_between
from vigf_torch.uses.local_widening import LocalWidening
from vigf_torch.uses.noise import Noise, Shape
from vigf_torch.uses.ties import Ties

# The bands were set by the runs, and a tail may be harder than any of them. So the errors may be this many
# times what the bands say, with these probabilities.
MISJUDGED, CHANCES = np.array([1.0, 2.0, 4.0]), np.array([0.75, 0.2, 0.05])
# Where it matters which points to look at, the noise of a run is taken to be unsure by this share of itself.
LUCK_ERROR = 0.3
TINY = 1e-300


class Model(NamedTuple):
    """That of an output, and the factor on its own standard deviations."""

    scales: Scales
    widening: float = 1.0

    @property
    def is_noisy(self) -> bool:
        return bool(self.scales.lead.mixture.training.stochastic)


class Outlook(NamedTuple):
    """An output at some points: its mean, and how far one standard deviation reaches below and above that.

    Attributes:
        luck: The part of the mean that is a random simulator's noise.
    """

    mean: np.ndarray
    below: np.ndarray
    above: np.ndarray
    luck: np.ndarray | float = 0.0

    @classmethod
    def of(cls, model: Model, points: np.ndarray, noise: bool = False) -> Self:
        scales, widening = model
        beliefs = [part.belief(points, noise) for part in scales.parts]
        mean, below, above = (values[:, 0] for values in scales.band(beliefs, Z_95, widening))
        return cls(mean, below / Z_95, above / Z_95)

    def at(self, errors: np.ndarray | float) -> np.ndarray:
        """The values at so many standard deviations from the mean."""
        return self.mean + errors * np.where(np.greater(errors, 0), self.above, self.below)

    def with_unsure_luck(self) -> Self:
        error = LUCK_ERROR * self.luck
        return self._replace(below=np.hypot(self.below, error), above=np.hypot(self.above, error))

    def errors_to(self, value: float) -> np.ndarray:
        """The inverse of `at`."""
        reach = np.where(value > self.mean, self.above, self.below)
        with np.errstate(over="ignore"):
            return (value - self.mean) / (reach + TINY)

    def chance(self, threshold: Threshold, misjudged: np.ndarray | float = 1.0) -> np.ndarray:
        """That of failure, if the errors are so many times what the bands say."""
        low, high = self.errors_to(threshold.low) / misjudged, self.errors_to(threshold.high) / misjudged
        return normal_between(low, high)

    def cautious_chance(self, threshold: Threshold) -> np.ndarray:
        return CHANCES @ self.chance(threshold, MISJUDGED[:, None])


class System:
    """Thresholds, of which any is a failure, and the inputs' distribution where that is `feasible`.

    A point has a normal score for each of the distribution's axes, and then one for the luck of each random
    output.

    Attributes:
        stated: The thresholds as they were given. Those in `thresholds` have been moved past any ties.
        hovers: By output and limit, how far from it the models may put a plateau that lies on it.
        noises: That of each random output.
    """

    def __init__(
        self,
        thresholds: Thresholds,
        models: Mapping[str, Model],
        data: Dataset,
        distribution: Distribution,
        feasible: Callable[..., Any] | None,
    ) -> None:
        self.stated, self.models, self.data, self.distribution = thresholds, models, data, distribution
        self.ties = {name: Ties(model.scales, data, name, distribution) for name, model in models.items()}
        self.thresholds = tuple(self.ties[threshold.output].past(threshold) for threshold in thresholds)
        self.hovers = {
            (name, limit): hover
            for name, ties in self.ties.items()
            for limit in limits_of(thresholds, name)
            if (hover := ties.hover(limit))
        }
        self._feasible = feasible
        self.noises = {name: Noise(model.scales.lead) for name, model in models.items() if model.is_noisy}
        self._local_widenings = {
            name: LocalWidening(scales.lead, widening, data.of(name), name)
            for name, (scales, widening) in models.items()
            if name not in self.noises
        }
        self.luck_axes = {name: axis for axis, name in enumerate(self.noises, len(distribution.axes))}
        self.dim = max(1, len(distribution.axes) + len(self.noises))

    @property
    def has_a_failing_run(self) -> bool:
        results = (self.data.of(each.output).top.values(each.output) for each in self.thresholds)
        return any((each.margin(own) < 0).any() for each, own in zip(self.thresholds, results, strict=True))

    def points(self, scores: np.ndarray) -> np.ndarray:
        return self.distribution.at_scores(scores)

    def is_feasible(self, scores: np.ndarray) -> np.ndarray:
        if self._feasible is None:
            return np.ones(len(scores), bool)
        return self.distribution.space.passing(self._feasible, self.points(scores))

    def outlook(self, output: str, scores: np.ndarray, shape: Shape | None = None) -> Outlook:
        """Of a run at each point, with its luck. That has the likeliest shape, unless others are given."""
        model, points = self.models[output], self.points(scores)
        doubt = Outlook.of(model, points)
        if output not in self.luck_axes:
            return Outlook(
                doubt.mean, *self._local_widenings[output].widened(points, doubt.below, doubt.above)
            )
        of_a_run = Outlook.of(model, points, noise=True)
        below = noise_beyond(doubt.below, of_a_run.below, model.widening)
        above = noise_beyond(doubt.above, of_a_run.above, model.widening)
        deviations = (shape or self.noises[output].shape).at(scores[:, self.luck_axes[output]])
        luck = Outlook(np.zeros(len(points)), below, above).at(deviations)
        return doubt._replace(mean=doubt.mean + luck, luck=luck)

    def outlooks(self, scores: np.ndarray) -> dict[str, Outlook]:
        return {output: self.outlook(output, scores) for output in self.models}

    def values(self, output: str, scores: np.ndarray) -> np.ndarray:
        """The means of the `outlook`, which are quicker to find."""
        if output in self.luck_axes:
            return self.outlook(output, scores).mean
        return self.models[output].scales.mean(self.points(scores))[:, 0]

    def fails(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.any([each.margin(values[each.output]) < 0 for each in self.thresholds], axis=0)

    def may_tie(self, outlooks: Mapping[str, Outlook]) -> np.ndarray | bool:
        """Whether each point may lie on a plateau at a limit, or just beside it."""
        is_near = [
            (outlooks[name].at(-Z_95) < limit + hover) & (outlooks[name].at(Z_95) > limit - hover)
            for (name, limit), hover in self.hovers.items()
        ]
        return np.any(is_near, axis=0)

    def margin(self, threshold: Threshold, scores: np.ndarray, caution: float = 0.0) -> np.ndarray:
        """It is negative where a point fails if the emulator is off by `caution` standard deviations."""
        if caution:
            outlook = self.outlook(threshold.output, scores).with_unsure_luck()
            margins = np.maximum(threshold.low - outlook.at(caution), outlook.at(-caution) - threshold.high)
        else:
            margins = threshold.margin(self.values(threshold.output, scores))
        return np.where(self.is_feasible(scores), margins, np.inf)

    def chance_of_error(self, threshold: Threshold, outlooks: Mapping[str, Outlook]) -> np.ndarray:
        """That the emulator has the side of one threshold wrong, where no other is passed anyway."""
        failing = outlooks[threshold.output].cautious_chance(threshold)
        chance = np.minimum(failing, 1 - failing)
        for other in self.thresholds:
            if other != threshold:
                chance *= 1 - outlooks[other.output].cautious_chance(other)
        return chance.clip(0)
