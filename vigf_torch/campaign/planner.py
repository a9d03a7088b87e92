"""Chooses where to run next: the starting design, and then the criterion's maxima."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from vigf_torch.acquisition.criteria import BY_NAME
from vigf_torch.acquisition.region import Region
from vigf_torch.acquisition.search import Effort, maximise
from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.records import Run
from vigf_torch.campaign.settings import Settings
from vigf_torch.campaign.surrogate import Surrogate
from vigf_torch.cube import Cube
from vigf_torch.designs import latin_hypercube
from vigf_torch.models.kriging import Kriging

# The emulator is as accurate after this search as after a thorough one.
EFFORT = Effort(raw_samples=128, num_restarts=6, steps=4)
FILL_SAMPLES = 512


class Planner:
    def __init__(self, settings: Settings, ledger: Ledger) -> None:
        self._settings, self._ledger = settings, ledger
        self._surrogates: dict[str, Surrogate] = {}
        cube = settings.space.cube
        self._cube = Cube(self._on_device(cube.bounds), cube.log_inputs)

    def surrogate(self, output: str) -> Surrogate:
        return self._surrogates.setdefault(output, Surrogate(self._settings, output))

    def steering(self) -> Kriging | None:
        """The model that chooses the next run, if the starting design is out and half of it is back."""
        done, initial = self._ledger.having("done"), self._settings.initial
        if len(done) < max(2, initial / 2) or len(self._ledger.having("done", "pending", "failed")) < initial:
            return None
        return self.surrogate(self._ledger.output_names[0]).steering(done)

    def next_point(self) -> np.ndarray:
        rng = np.random.default_rng([self._settings.seed, 1, len(self._ledger.runs)])
        placed = self._ledger.having("done", "pending", "failed")
        region = Region(self._cube)
        region.occupy(self._tensor(self._ledger.having("done")))
        region.occupy(self._tensor(self._ledger.having("pending", "failed")), pending=True)
        if len(placed) < self._settings.initial:
            best = self._farthest(self._starting_design, region)
        elif (model := self.steering()) is None:
            best = self._farthest(region.sample(FILL_SAMPLES, rng), region)
        else:
            unknown = self._tensor(self._ledger.having("pending", "failed"))
            criterion = BY_NAME[self._settings.criterion](model, X_pending=unknown)
            best = maximise(lambda X: criterion.log_value(X.unsqueeze(-2)), region, EFFORT, rng)
        return best[0].cpu().numpy()

    @cached_property
    def _starting_design(self) -> Tensor:
        rng = np.random.default_rng([self._settings.seed, 0])
        return self._on_device(latin_hypercube(self._settings.initial, self._settings.space.dim, rng))

    def _farthest(self, unit: Tensor, region: Region) -> Tensor:
        """Taken in this order, a design is spread out at every length, and complements added runs."""
        # A Latin hypercube has many equal distances, and the inputs' units must not break the ties.
        return self._cube.inside(unit[region.gap(unit).float().argmax(dim=0, keepdim=True)])

    def _tensor(self, runs: list[Run]) -> Tensor:
        return self._on_device(self._ledger.points(runs))

    def _on_device(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._settings.device)
