"""Chooses where to run next: the starting design, and then the criterion's maxima."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from vigf_torch.acquisition import criteria, levels
from vigf_torch.acquisition.region import Region
from vigf_torch.acquisition.search import Effort, maximise
from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.records import PLACED, Run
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
        self._designs: dict[int, Tensor] = {}
        cube = settings.space.cube
        self._cube = Cube(self._on_device(cube.bounds), cube.log_inputs)

    def surrogate(self, output: str) -> Surrogate:
        return self._surrogates.setdefault(output, Surrogate(self._settings, output))

    def steering(self) -> Kriging | None:
        """The model that chooses the next run, if the starting design is out and half of it is back."""
        if self._unplaced() or self._unready():
            return None
        return self.surrogate(self._ledger.output_names[0]).steering(self._ledger.having("done"))

    def next_run(self, allowed: Sequence[int]) -> tuple[np.ndarray, int]:
        """The next point, and its level among those `allowed`."""
        rng = np.random.default_rng([self._settings.seed, 1, len(self._ledger.runs)])
        if (model := self.steering()) is None:
            starting = [level for level in self._unplaced() if level in allowed]
            level = next(level for level in (*starting, *self._unready(), *allowed) if level in allowed)
            region = self._region(level)
            best = self._farthest(
                self._design(level) if starting else region.sample(FILL_SAMPLES, rng), region
            )
        else:
            score = partial(self._score, self._criterion(model))
            found = {
                each: maximise(partial(score, each), self._region(each), EFFORT, rng) for each in allowed
            }
            level = max(found, key=lambda each: found[each].value)
            best = found[level].point
        return best[0].cpu().numpy(), level

    def _unplaced(self) -> list[int]:
        """The levels whose starting design is not all out."""
        sizes = enumerate(self._settings.initial)
        return [level for level, size in sizes if len(self._ledger.having(*PLACED, level=level)) < size]

    def _unready(self) -> list[int]:
        """The levels with too few results to steer by."""
        sizes = enumerate(self._settings.initial)
        return [
            level for level, size in sizes if len(self._ledger.having("done", level=level)) < max(2, size / 2)
        ]

    def _criterion(self, model: Kriging) -> criteria.Criterion:
        name, unknown = self._settings.criterion, self._ledger.having("pending", "failed")
        if self._settings.levels == 1:
            return criteria.BY_NAME[name](model, X_pending=self._tensor(unknown))
        pending = self._on_device(
            np.column_stack([self._ledger.points(unknown), [run.level for run in unknown]])
        )
        return levels.BY_NAME[name](model, X_pending=pending, costs=self._settings.costs)

    def _score(self, criterion: criteria.Criterion, level: int, X: Tensor) -> Tensor:
        return criterion.log_value(
            (X if self._settings.levels == 1 else levels.with_level(X, level)).unsqueeze(-2)
        )

    def _region(self, level: int) -> Region:
        region = Region(self._cube)
        region.occupy(self._tensor(self._ledger.having("done", level=level)))
        region.occupy(self._tensor(self._ledger.having("pending", "failed", level=level)), pending=True)
        return region

    def _design(self, level: int) -> Tensor:
        if level not in self._designs:
            rng = np.random.default_rng([self._settings.seed, 0, level])
            unit = latin_hypercube(self._settings.initial[level], self._settings.space.dim, rng)
            self._designs[level] = self._on_device(unit)
        return self._designs[level]

    def _farthest(self, unit: Tensor, region: Region) -> Tensor:
        """Taken in this order, a design is spread out at every length, and complements added runs."""
        # A Latin hypercube has many equal distances, and the inputs' units must not break the ties.
        return self._cube.inside(unit[region.gap(unit).float().argmax(dim=0, keepdim=True)])

    def _tensor(self, runs: list[Run]) -> Tensor:
        return self._on_device(self._ledger.points(runs))

    def _on_device(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._settings.device)
