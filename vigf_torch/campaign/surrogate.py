"""The emulator of one output, kept up with the runs."""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vigf_torch.campaign.emulator import Emulator
from vigf_torch.campaign.records import Run
from vigf_torch.campaign.schedule import Schedule
from vigf_torch.campaign.settings import Settings
from vigf_torch.campaign.store import Store
from vigf_torch.cube import Cube
from vigf_torch.errors import warn
from vigf_torch.models.hierarchical import HierarchicalKriging, HierarchicalTrend
from vigf_torch.models.kriging import Kriging
from vigf_torch.models.parameters import read_theta, write_theta
from vigf_torch.models.scale import prefers_log
from vigf_torch.models.trends import CONSTANT


class Surrogate:
    """Holds two models. One steers the design and is refitted sparingly. The other answers the user and is
    fitted afresh, so that looking at a campaign never changes what it proposes."""

    def __init__(self, settings: Settings, output: str, store: Store | None) -> None:
        self._settings, self._output, self._key = settings, output, f"steering {output!a}"
        self._bounds = torch.from_numpy(settings.space.bounds).to(settings.device)
        self._final: Emulator | None = None
        self._steering: list[Emulator] = []  # One for each level.
        self._schedules: list[Schedule] = []
        self._saved: list[dict[str, Any]] = (store.read_note(self._key) if store else None) or []
        self._steering_runs = self._final_runs = 0

    def final(self, done: list[Run]) -> Emulator:
        """A level that has no results yet is left out."""
        if self._final is None or self._final_runs != len(done):
            emulator = None
            for runs in filter(None, self._by_level(done)):
                emulator = self._build(runs, self._wants_log(runs, emulator), emulator)
                emulator.model.fit()
            self._final, self._final_runs = emulator, len(done)
        assert self._final is not None
        return self._final

    def steering(self, done: list[Run]) -> Emulator:
        if self._steering_runs != len(done):
            by_level = self._by_level(done)
            for level, runs in enumerate(by_level):
                self._steer(level, runs, list(map(len, by_level[: level + 1])))
            self._steering_runs, self._saved = len(done), []
        return self._steering[-1]

    def save(self, store: Store | None) -> None:
        """Store the steering models' parameters, so that another process goes on as this one would."""
        if store is None or len(self._steering) < self._settings.levels:
            return
        state = [
            {
                "kernel": int(emulator.model.kernel_choice),
                "theta": read_theta(emulator.model.covar_module).tolist(),
                "nugget": float(emulator.model.nugget),
                "inflation": float(emulator.model.inflation),
                "logged": emulator.logged,
                "schedule": asdict(schedule),
            }
            for emulator, schedule in zip(self._steering, self._schedules, strict=True)
        ]
        store.write_note(self._key, state)

    def _steer(self, level: int, runs: list[Run], counts: list[int]) -> None:
        lower, auto = self._steering[level - 1] if level else None, self._settings.kernel_name == "auto"
        if level == len(self._steering) and level < len(self._saved):
            self._restore(self._saved[level], runs, lower)
        current = self._steering[level] if level < len(self._steering) else None
        if current and not self._schedules[level].is_due(counts, auto):
            logged = current.logged and self._is_positive(runs)
        else:
            logged = self._wants_log(runs, lower)
        if current and logged == current.logged:
            self._update(current, runs)
        else:  # On a new scale, this level and those above it begin again.
            self._steering[level:] = [self._build(runs, logged, lower)]
            self._schedules[level:], self._saved = [Schedule([0] * len(counts), [0] * len(counts))], []
        self._schedules[level].keep_up(self._steering[level].model, counts, auto)

    def _restore(self, saved: dict[str, Any], runs: list[Run], lower: Emulator | None) -> None:
        if saved["logged"] and not self._is_positive(runs):
            return
        emulator, theta = (
            self._build(runs, saved["logged"], lower),
            torch.tensor(saved["theta"], dtype=torch.float64),
        )
        model = emulator.model
        model._choose(saved["kernel"])
        if theta.shape == read_theta(model.covar_module).shape:  # The user may have brought another kernel.
            write_theta(model.covar_module, theta.to(model.nugget))
            model.nugget.fill_(saved["nugget"])
            model.inflation.fill_(saved["inflation"])
            self._steering.append(emulator)
            self._schedules.append(Schedule(**saved["schedule"]))

    def _wants_log(self, runs: list[Run], lower: Emulator | None) -> bool:
        """A level is judged with the one below as its trend, so that the two keep to scales that match."""
        if self._settings.transform != "auto":
            return self._settings.transform == "log" and self._is_positive(runs)
        if self._settings.kernel_name == "paper" or not self._is_positive(runs):
            return False
        (X, y), cube = (
            self._data(runs, logged=False),
            Cube(self._bounds, self._settings.space.cube.log_inputs),
        )
        if lower is None:
            return prefers_log(X, y, cube, CONSTANT)
        return prefers_log(X, y, cube, HierarchicalTrend(lower.model, affine=True).basis(X), lower.logged)

    def _is_positive(self, runs: list[Run]) -> bool:
        least = min(runs, key=lambda run: run.outputs[self._output])
        if least.outputs[self._output] <= 0 and self._settings.transform == "log":
            warn(f"Run {least.id} gave {least.outputs}, so {self._output} is modelled without the logarithm.")
        return least.outputs[self._output] > 0

    def _by_level(self, done: list[Run]) -> list[list[Run]]:
        return [[run for run in done if run.level == level] for level in range(self._settings.levels)]

    def _build(self, runs: list[Run], logged: bool, lower: Emulator | None) -> Emulator:
        (X, y), kernel = self._data(runs, logged), self._settings.kernel
        if lower is None:
            log_inputs = self._settings.space.cube.log_inputs
            model = Kriging(X, y.unsqueeze(-1), bounds=self._bounds, kernel=kernel, log_inputs=log_inputs)
        else:
            model = HierarchicalKriging(X, y.unsqueeze(-1), lower=lower.model, kernel=kernel)
        model.run_ids = [run.id for run in runs]
        return Emulator(model, logged)

    def _update(self, emulator: Emulator, runs: list[Run]) -> None:
        # New runs go last, so that the model extends its factor.
        rows = {run_id: row for row, run_id in enumerate(emulator.model.run_ids or ())}
        runs = sorted(runs, key=lambda run: rows.get(run.id, len(rows)))
        emulator.model.set_train_data(*self._data(runs, emulator.logged), strict=False)
        emulator.model.run_ids = [run.id for run in runs]

    def _data(self, runs: list[Run], logged: bool) -> tuple[Tensor, Tensor]:
        X, y = np.array([run.x for run in runs]), np.array([run.outputs[self._output] for run in runs])
        return torch.from_numpy(X).to(self._bounds), torch.from_numpy(np.log(y) if logged else y).to(
            self._bounds
        )
