"""Chooses where to run next: the starting design, and then the criterion's maxima."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vigf_torch.acquisition import baselines, criteria, formulas, integrated, levels
from vigf_torch.acquisition.search import Effort, Found, maximise
from vigf_torch.campaign.emulator import Emulator
from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.records import Validation
from vigf_torch.campaign.regions import Regions
from vigf_torch.campaign.settings import Settings
from vigf_torch.campaign.surrogate import Surrogate
from vigf_torch.designs import latin_hypercube
from vigf_torch.errors import NoRoomError

# The emulator is as accurate after this search as after a thorough one.
EFFORT = Effort(raw_samples=128, num_restarts=6, steps=4)
FILL_SAMPLES = 512

ONE_LEVEL: dict[str, type[criteria.Criterion]] = {
    "vigf": criteria.VIGF,
    "eigf": criteria.EIGF,
    "mse": criteria.MSE,
    "integrated": integrated.Integrated,
    "esloo": baselines.ESLOO,
    "mice": baselines.MICE,
}
SEVERAL_LEVELS: dict[str, type[criteria.Criterion]] = {
    "vigf": levels.VIGF_HK,
    "eigf": levels.EIGF_HK,
    "mse": levels.MSE_HK,
    "integrated": integrated.Integrated_HK,
}


class Planner:
    def __init__(self, settings: Settings, ledger: Ledger) -> None:
        self._settings, self._ledger = settings, ledger
        self._regions = Regions(settings, ledger)
        self._surrogates: dict[str, Surrogate] = {}
        self._designs: dict[int, Tensor] = {}

    def surrogate(self, output: str) -> Surrogate:
        if output not in self._surrogates:
            self._surrogates[output] = Surrogate(self._settings, output, self._ledger.store)
        return self._surrogates[output]

    def steering(self) -> list[Emulator]:
        """The emulators that choose the next run, once the starting design is out and half of it is back."""
        if self._unplaced() or self._unready():
            return []
        done = self._ledger.having("done")
        return [self.surrogate(output).steering(done) for output in self._ledger.output_names]

    def running_error(self) -> float | None:
        """The leave-one-out error of those emulators, once it means something."""
        found = [emulator.validate() for emulator in self.steering()]
        return (Validation.worst(found).nrmse or None) if found else None

    def next_run(self, allowed: Sequence[int]) -> tuple[np.ndarray, int]:
        """The next point, and its level among those `allowed`. Call it while the ledger is being written."""
        rng = np.random.default_rng([self._settings.seed, 1, len(self._ledger.runs)])
        by_output = self._criteria(self.steering())
        for surrogate in self._surrogates.values():
            surrogate.save(self._ledger.store)
        found: dict[int, Found] = {}
        for level in dict.fromkeys(
            each for each in (*self._unplaced(), *self._unready(), *allowed) if each in allowed
        ):
            try:
                if not by_output:
                    return self._spread(level, rng)[0].cpu().numpy(), level
                score, region = partial(self._score, by_output, level), self._regions.at(level)
                found[level] = maximise(score, region, EFFORT, rng, by_output[0].candidates)
            except NoRoomError:
                continue
        if not found:
            raise NoRoomError(
                "There is no room for another run: every feasible point that was tried is taken."
            )
        level = max(found, key=lambda each: found[each].value)
        return found[level].point[0].cpu().numpy(), level

    def log_criterion(self, emulators: list[Emulator], points: np.ndarray, level: int) -> np.ndarray:
        """What the search would maximise under these emulators, at `n x d` points."""
        by_output, blocks = self._criteria(emulators), self._regions.on_device(points).split(4096)
        with torch.no_grad():
            return torch.cat([self._score(by_output, level, block) for block in blocks]).cpu().numpy()

    def _unplaced(self) -> list[int]:
        """The levels whose starting design is not all out."""
        return [level for level, count in enumerate(self._ledger.lacking(self._settings.initial)) if count]

    def _unready(self) -> list[int]:
        """The levels with too few results to steer by."""
        sizes = enumerate(self._settings.initial)
        return [
            level for level, size in sizes if len(self._ledger.having("done", level=level)) < max(2, size / 2)
        ]

    def _spread(self, level: int, rng: np.random.Generator) -> Tensor:
        """The point farthest from all runs: of the starting design while that lasts, then of a sample.

        Taken in this order, a design is spread out at every length, and complements added runs.
        """
        region = self._regions.at(level)
        unit = region.possible(region.snap(self._design(level))) if level in self._unplaced() else None
        if unit is None or not len(unit):
            unit = region.sample(FILL_SAMPLES, rng)
        # A Latin hypercube has many equal distances, and the inputs' units must not break the ties.
        return region.points(unit[region.gap(unit).float().argmax(dim=0, keepdim=True)])

    def _design(self, level: int) -> Tensor:
        if level not in self._designs:
            rng = np.random.default_rng([self._settings.seed, 0, level])
            unit = latin_hypercube(self._settings.initial[level], self._settings.space.dim, rng)
            self._designs[level] = self._regions.on_device(unit)
        return self._designs[level]

    def _criteria(self, emulators: list[Emulator]) -> list[criteria.Criterion]:
        """Failed runs repel as pending ones do, or the doubt around them would draw every run there."""
        if not emulators:
            return []
        name, unknown = self._settings.criterion, self._ledger.having("pending", "failed")
        kinds, pending = ONE_LEVEL, self._regions.points(unknown)
        options: dict[str, Any] = {"reference": self._regions.reference()} if name == "integrated" else {}
        if self._settings.levels > 1:
            column = self._regions.on_device(np.array([run.level for run in unknown], dtype=float))
            kinds, pending = SEVERAL_LEVELS, torch.column_stack([pending, column])
            options["costs"] = self._settings.costs
        return [kinds[name](emulator.model, X_pending=pending, **options)._freeze() for emulator in emulators]

    def _score(self, by_output: list[criteria.Criterion], level: int, X: Tensor) -> Tensor:
        """The mean of the outputs' criteria, each for its output scaled to the same range."""
        X = (X if self._settings.levels == 1 else levels.with_level(X, level)).unsqueeze(-2)
        values = [criterion.log_value(X, relative=True) for criterion in by_output]
        return values[0] if len(values) == 1 else formulas.log_mean(torch.stack(values))
