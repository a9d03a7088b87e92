"""Where the runs of a campaign go, if it has distributions or an aim."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from vigf_torch import aims
from vigf_torch.acquisition.combined import Combined, Total
from vigf_torch.acquisition.integrated import REFERENCE_POINTS
from vigf_torch.campaign.regions import Regions
from vigf_torch.campaign.settings import Settings
from vigf_torch.distributions import Distribution, sobol_points
from vigf_torch.models.mixture import Mixture
from vigf_torch.outputs.scales import Scales
from vigf_torch.outputs.transformed import Transformed
from vigf_torch.uses.doubt import Doubt, doubt_of
from vigf_torch.uses.limit_state import Model, System

# The starting design of an aim reaches so many standard deviations into each tail.
START_REACH = 3.0
# A run a little outside the bulk of a distribution often teaches most about it, so some candidates are wider.
WIDER = 1.5


class Focus:
    def __init__(self, settings: Settings, regions: Regions) -> None:
        self._settings, self._space, self._regions = settings, settings.space, regions
        self._distribution = Distribution(settings.space)

    def placed(self, design: np.ndarray) -> Tensor:
        """Points of the unit cube as inputs that follow the distribution, or for an aim, reach its tails."""
        if self._settings.aim:
            design = self._in_the_tails(design, START_REACH * (2 * design - 1))
        return self._regions.on_device(self._distribution.at(design))

    def exact(self, x: np.ndarray) -> np.ndarray:
        """A held input is to have its own value, and not what rounding in the unit cube has left of it."""
        exact = x.copy()
        exact[list(self._distribution.held)] = list(self._distribution.held.values())
        return np.where(np.isclose(x, exact, rtol=1e-9), exact, x)

    def criterion(
        self,
        guides: Mapping[str, Sequence[Mixture]],
        leads: Mapping[str, Transformed],
        rng: np.random.Generator,
        **options: Any,
    ) -> Total:
        """How much a run would lower the doubt that matters. The `options` are those of `Combined`."""
        if not self._settings.aim:
            return self._for_the_distribution(list(guides.values()), rng, options)
        system = self.system(leads)
        doubts = [doubt_of(system, threshold, REFERENCE_POINTS, rng) for threshold in system.thresholds]
        parts = [self._for_a_doubt(doubt, leads[doubt.output], options) for doubt in doubts]
        return Total(parts, self._regions.on_device(np.vstack([doubt.points for doubt in doubts])))

    def system(self, leads: Mapping[str, Transformed]) -> System:
        """The aim, as these models of its outputs see it."""
        aim = self._settings.aim
        models = {name: Model(Scales.alone(leads[name])) for name in aims.outputs_of(aim)}
        return System(aim, models, self._distribution, self._settings.given_feasible)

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

    def _for_a_doubt(self, doubt: Doubt, model: Transformed, options: dict[str, Any]) -> Combined:
        """Each point's stake, times the share of its variance that a run would remove."""
        variances = (model.belief(doubt.points).std[:, 0] / float(model.mixture.training.scale)) ** 2
        reference = self._regions.on_device(doubt.points)
        weights = self._regions.on_device(doubt.stakes / variances.clip(1e-30))
        weights = weights * self._regions.is_used(reference)
        return Combined("integrated", [[model.mixture]], reference=reference, weights=weights, **options)

    def _in_the_tails(self, unit: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The inputs that have tails go to these normal `scores`, and the others stay."""
        return np.where(self._distribution.has_tails, special.ndtr(scores), unit)
