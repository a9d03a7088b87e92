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
from vigf_torch.models.hierarchical import HierarchicalKriging
from vigf_torch.models.kriging import Kriging
from vigf_torch.models.parameters import read_theta, write_theta
from vigf_torch.models.scale import evidence_for_log


class Surrogate:
    """Holds two models. One steers the design and is refitted sparingly. The other answers the user and is
    fitted afresh, so that looking at a campaign never changes what it proposes."""

    def __init__(self, settings: Settings, output: str, store: Store | None) -> None:
        self._settings, self._output, self._key = settings, output, f"steering {output!a}"
        self._bounds = torch.from_numpy(settings.space.bounds).to(settings.device)
        self._final: Emulator | None = None
        self._steering_runs = self._final_runs = 0
        self._saved: list[dict[str, Any]]
        self._start_steering([False] * settings.levels)
        if store and (saved := store.read_note(self._key)):
            self._saved, self._logged = saved, [level["logged"] for level in saved]
            self._schedules = [Schedule(**level["schedule"]) for level in saved]

    def final(self, done: list[Run]) -> Emulator:
        """A level that has no results yet is left out."""
        if self._final is None or self._final_runs != len(done):
            by_level, model = list(filter(None, self._by_level(done))), None
            scales = self._scales(by_level)
            for runs, logged in zip(by_level, scales, strict=True):
                model = self._build(runs, logged, model).fit()
            assert model is not None
            self._final, self._final_runs = Emulator(model, scales[-1]), len(done)
        return self._final

    def steering(self, done: list[Run]) -> Emulator:
        if self._steering_runs != len(done):
            by_level = self._by_level(done)
            counts, auto = list(map(len, by_level)), self._settings.kernel_name == "auto"
            broken = any(
                log and not self._positive(runs) for log, runs in zip(self._logged, by_level, strict=True)
            )
            if (broken or self._schedules[-1].is_due(counts, auto)) and (
                scales := self._scales(by_level)
            ) != self._logged:
                self._start_steering(scales)
            for level, (runs, logged) in enumerate(zip(by_level, self._logged, strict=True)):
                if level == len(self._steering):
                    self._steering.append(self._build(runs, logged, self._steering[-1] if level else None))
                    self._restore(level)
                else:
                    self._update(self._steering[level], runs, logged)
                self._schedules[level].keep_up(self._steering[level], counts[: level + 1], auto)
            self._steering_runs = len(done)
        return Emulator(self._steering[-1], self._logged[-1])

    def save(self, store: Store | None) -> None:
        """Store the steering models' parameters, so that another process goes on as this one would."""
        if store is None or len(self._steering) < len(self._schedules):
            return
        state = [
            {
                "kernel": int(model.kernel_choice),
                "theta": read_theta(model.covar_module).tolist(),
                "nugget": float(model.nugget),
                "inflation": float(model.inflation),
                "logged": logged,
                "schedule": asdict(schedule),
            }
            for model, logged, schedule in zip(self._steering, self._logged, self._schedules, strict=True)
        ]
        store.write_note(self._key, state)

    def _start_steering(self, logged: list[bool]) -> None:
        self._logged = logged
        self._steering: list[Kriging] = []
        self._saved = []
        self._schedules = [Schedule([0] * count, [0] * count) for count in range(1, len(logged) + 1)]

    def _restore(self, level: int) -> None:
        if not self._saved:
            return
        model, saved = self._steering[level], self._saved[level]
        model._choose(saved["kernel"])
        theta = torch.tensor(saved["theta"], dtype=torch.float64)
        if theta.shape != read_theta(model.covar_module).shape:  # The user has brought another kernel.
            self._schedules[level].deviation = 0.0
            return
        write_theta(model.covar_module, theta.to(model.nugget))
        model.nugget.fill_(saved["nugget"])
        model.inflation.fill_(saved["inflation"])

    def _scales(self, by_level: list[list[Run]]) -> list[bool]:
        """For each level, whether to model the logarithm. The levels go together, as far as they can."""
        transform, positive = self._settings.transform, list(map(self._positive, by_level))
        if transform == "log" and not positive[-1]:
            run = min(by_level[-1], key=lambda each: each.outputs[self._output])
            warn(f"Run {run.id} gave {run.outputs}, so {self._output} is modelled without the logarithm.")
        wanted = positive[-1] and transform == "log"
        if all(positive) and transform == "auto" and self._settings.kernel_name != "paper":
            cube = Cube(self._bounds, self._settings.space.cube.log_inputs)
            wanted = sum(evidence_for_log(*self._data(runs, logged=False), cube) for runs in by_level) > 0
        return [wanted and is_positive for is_positive in positive]

    def _positive(self, runs: list[Run]) -> bool:
        return all(run.outputs[self._output] > 0 for run in runs)

    def _by_level(self, done: list[Run]) -> list[list[Run]]:
        return [[run for run in done if run.level == level] for level in range(self._settings.levels)]

    def _build(self, runs: list[Run], logged: bool, lower: Kriging | None) -> Kriging:
        log_inputs, kernel, (X, y) = (
            self._settings.space.cube.log_inputs,
            self._settings.kernel,
            self._data(runs, logged),
        )
        if lower is None:
            model = Kriging(X, y.unsqueeze(-1), bounds=self._bounds, kernel=kernel, log_inputs=log_inputs)
        else:
            model = HierarchicalKriging(X, y.unsqueeze(-1), lower=lower, kernel=kernel)
        model.run_ids = [run.id for run in runs]
        return model

    def _update(self, model: Kriging, runs: list[Run], logged: bool) -> None:
        # New runs go last, so that the model extends its factor.
        rows = {run_id: row for row, run_id in enumerate(model.run_ids or ())}
        runs = sorted(runs, key=lambda run: rows.get(run.id, len(rows)))
        model.set_train_data(*self._data(runs, logged), strict=False)
        model.run_ids = [run.id for run in runs]

    def _data(self, runs: list[Run], logged: bool) -> tuple[Tensor, Tensor]:
        X, y = np.array([run.x for run in runs]), np.array([run.outputs[self._output] for run in runs])
        return torch.from_numpy(X).to(self._bounds), torch.from_numpy(np.log(y) if logged else y).to(
            self._bounds
        )
