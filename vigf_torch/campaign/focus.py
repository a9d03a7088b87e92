"""Where the runs of a campaign go, if it has distributions or an aim."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from vigf_torch import aims
from vigf_torch.acquisition.combined import Combined, Total
from vigf_torch.acquisition.integrated import REFERENCE_POINTS
from vigf_torch.campaign.regions import Regions
from vigf_torch.campaign.settings import Settings
from vigf_torch.data import Dataset
from vigf_torch.distributions import Distribution, sobol_points
from vigf_torch.marginals import TAIL
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.tensors import in_blocks
from vigf_torch.options import Modelling
from vigf_torch.outputs.crashes import Crashes
from vigf_torch.outputs.scales import Scales
from vigf_torch.outputs.transformed import Transformed
from vigf_torch.uses.claims import least_runs
from vigf_torch.uses.doubt import Doubt, doubt_of
from vigf_torch.uses.failure import LEVEL, QUICK, assess
from vigf_torch.uses.limit_state import Model, System
from vigf_torch.uses.plateaus import with_plateaus
from vigf_torch.uses.posterior import Blur, Posterior

# The starting design of an aim reaches so many standard deviations into each tail.
START_REACH = 3.0
# A run a little outside the bulk of a distribution often teaches most about it, so some candidates are wider.
WIDER = 1.5
# The posterior that steers has so many walkers, and takes the models' doubt to be this many times as large.
WALKERS, CAUTION = 256, 2.0
# Once a probability is known to this share, or the doubt ratio is this small, more runs there gain little.
SHARP_PRECISION, SHARP_RATIO = 0.03, 0.15
RELEVANT_POINTS = 1024
# However likely a failure is, no more than this probability lies outside the ball in which others are sought.
WIDEST_BALL = 0.01


class Glimpse(NamedTuple):
    """A quick answer to an aim.

    Attributes:
        value: In words.
        emulator_precision: What `target_precision` is set against.
        is_sharp: Whether more runs at this answer would gain little.
        probability: That of a failure.
    """

    name: str
    value: str
    emulator_precision: float
    is_sharp: bool
    probability: float = 1.0


class Focus:
    def __init__(self, settings: Settings, regions: Regions) -> None:
        self._settings, self._space, self._regions = settings, settings.space, regions
        self._distribution = Distribution(settings.space)
        self._thresholds = aims.thresholds_in(settings.aim)
        self._measurements = aims.measurements_in(settings.aim)
        self._experiments = [self._space.held(measurement.at) for measurement in self._measurements]
        self._latest: tuple[list[Transformed], Blur] | None = None
        self._glimpse: tuple[str, Glimpse] | None = None

    def placed(self, design: np.ndarray) -> Tensor:
        """Points of the unit cube as inputs that follow the distribution.

        For a threshold they reach its tails. For experiments they take turns at what each of those held.
        """
        if self._thresholds:
            design = self._in_the_tails(design, START_REACH * (2 * design - 1))
        return self._in_experiments(self._distribution.at(design))

    def modelling(self, data: Dataset) -> Modelling:
        """That of the steering models, which must go on past a plateau at a threshold."""
        return with_plateaus(self._settings.modelling, self._thresholds, data, self._distribution)

    def exact(self, x: np.ndarray) -> np.ndarray:
        """A held input is to have its own value, and not what rounding in the unit cube has left of it."""
        exact = x.copy()
        for held in (self._distribution.held, *self._experiments):
            for column, value in held.items():
                if np.isclose(
                    x[column], value, rtol=1e-12, atol=1e-12 * np.ptp(self._space.bounds[:, column])
                ):
                    exact[column] = value
        return exact

    def criterion(
        self,
        data: Dataset,
        guides: Mapping[str, Sequence[Mixture]],
        leads: Mapping[str, Transformed],
        rng: np.random.Generator,
        **options: Any,
    ) -> Total:
        """How much a run would lower the doubt that matters. The `options` are those of `Combined`."""
        if self._thresholds:
            system = self._system(data, leads)
            doubts = [doubt_of(system, threshold, REFERENCE_POINTS, rng) for threshold in system.thresholds]
        elif self._measurements:
            doubts = self._blur(data, leads).doubts(REFERENCE_POINTS, rng)
        else:
            return self._for_the_distribution(list(guides.values()), rng, options)
        # The components of an array share their kernels, so a run removes the same share of each one's doubt.
        parts = [self._for_a_doubt(doubt, guides[doubt.output][0], options) for doubt in doubts]
        return Total(parts, self._regions.on_device(np.vstack([doubt.points for doubt in doubts])))

    def glimpse(self, data: Dataset, leads: Mapping[str, Transformed]) -> Glimpse:
        """The answer to the aim, by these models of its outputs."""
        if self._glimpse is None or self._glimpse[0] != data.revision:
            self._glimpse = data.revision, self._new_glimpse(data, leads)
        return self._glimpse[1]

    def relevant_points(self, probability: float, rng: np.random.Generator) -> Tensor:
        """They fill the part of the box in which a feature that no run has met could change the answer.

        For a threshold that is a ball of normal scores, beyond which lies no more than the `probability`.
        """
        unit = sobol_points(RELEVANT_POINTS, self._space.dim, rng)
        has_tails = self._distribution.has_tails
        if self._thresholds and (dim := has_tails.sum()):
            scores = special.ndtri(unit.clip(TAIL, 1 - TAIL))
            squares = (scores[:, has_tails] ** 2).sum(axis=1, keepdims=True)
            radius = stats.chi2.isf(min(probability, WIDEST_BALL), dim) ** 0.5
            radii = radius * stats.chi2.cdf(squares, dim) ** (1 / dim)
            unit = self._in_the_tails(unit, scores * radii / squares**0.5)
        return self._in_experiments(self._distribution.at(unit))

    def _new_glimpse(self, data: Dataset, leads: Mapping[str, Transformed]) -> Glimpse:
        has_the_runs = len(data.top) >= least_runs(data)
        if self._measurements:
            blur = self._blur(data, leads)
            is_sharp = has_the_runs and blur.precision < SHARP_RATIO and not len(blur.rivals)
            return Glimpse("doubt ratio", f"{blur.precision:.2g}", blur.precision, is_sharp)
        failure = assess(self._system(data, leads), Crashes(data), LEVEL, QUICK, np.random.default_rng(0))
        precision = failure.emulator_precision
        is_sharp = has_the_runs and precision < SHARP_PRECISION
        return Glimpse(
            "probability",
            failure.in_words(),
            precision,
            is_sharp,
            failure.probability.estimate,
        )

    def _in_experiments(self, points: np.ndarray) -> Tensor:
        """They take turns at what each experiment held."""
        for turn, held in enumerate(self._experiments):
            points[turn :: len(self._experiments), list(held)] = list(held.values())
        return self._regions.on_device(points)

    def _system(self, data: Dataset, leads: Mapping[str, Transformed]) -> System:
        models = {name: Model(Scales.alone(leads[name])) for name in aims.outputs_of(self._thresholds)}
        return System(self._thresholds, models, data, self._distribution, self._settings.given_feasible)

    def _blur(self, data: Dataset, leads: Mapping[str, Transformed]) -> Blur:
        """A batch, and the bar, all use the one sample of these models' posterior."""
        own = {name: leads[name] for name in aims.outputs_of(self._measurements)}
        if self._latest is None or self._latest[0] != list(own.values()):
            models = {name: Model(Scales.alone(lead), CAUTION) for name, lead in own.items()}
            posterior = Posterior(self._measurements, data, models, feasible=self._settings.given_feasible)
            rng = np.random.default_rng([self._settings.seed, 3, len(data)])
            starts = posterior.starts(1, max(WALKERS, 4 * self._space.dim), rng)
            (population,) = posterior.sample(starts, rng)
            self._latest = list(own.values()), Blur(posterior, population.walkers, starts[0])
        return self._latest[1]

    def _for_the_distribution(
        self, guides: Sequence[Sequence[Mixture]], rng: np.random.Generator, options: dict[str, Any]
    ) -> Total:
        usual, others = np.split(sobol_points(2 * REFERENCE_POINTS, self._space.dim, rng), 2)
        reference = self._regions.on_device(self._distribution.at(usual))
        wider = self._distribution.at(self._in_the_tails(others, WIDER * special.ndtri(others)))
        candidates = torch.cat([reference, self._regions.on_device(wider)])
        name = self._settings.criterion_in_use
        if name == "integrated":
            is_used = self._regions.is_used(reference)
            options = options | {"reference": reference[is_used]}
        return Total([Combined(name, guides, **options)], candidates)

    def _for_a_doubt(self, doubt: Doubt, model: Mixture, options: dict[str, Any]) -> Combined:
        """Each point's stake, times the share of its variance that a run would remove."""
        stds = in_blocks(model.moments, doubt.points, model.block, model.device)[:, 1, 0]
        variances = (stds / float(model.training.scale)) ** 2
        reference = self._regions.on_device(doubt.points)
        weights = self._regions.on_device(doubt.stakes / variances.clip(1e-30))
        weights = weights * self._regions.is_used(reference)
        return Combined("integrated", [[model]], reference=reference, weights=weights, **options)

    def _in_the_tails(self, unit: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The inputs that have tails go to these normal `scores`, and the others stay."""
        return np.where(self._distribution.has_tails, special.ndtr(scores), unit)
