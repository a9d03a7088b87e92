"""The emulator of one output, kept up with the runs."""

from dataclasses import asdict, dataclass

import numpy as np
import torch
from torch import Tensor

from vigf_torch.campaign.emulator import Emulator
from vigf_torch.campaign.records import Run
from vigf_torch.campaign.settings import Settings
from vigf_torch.campaign.store import Store
from vigf_torch.models.hierarchical import HierarchicalKriging
from vigf_torch.models.kriging import Kriging
from vigf_torch.models.parameters import read_theta, write_theta

# The parameters are refined when the runs have grown by the first factor, and the kernel is chosen again at
# the second. Fitting more often costs time and gains no accuracy.
REFINE_GROWTH, SELECT_GROWTH = 1.1, 1.5
# New runs that raise σ̂ by this factor contradict the kernel, so it is chosen again at once.
SURPRISE = 2.0


@dataclass
class Schedule:
    """When a level's model was last fitted, in runs at or below that level, and its σ̂ then."""

    refined_at: list[int]
    selected_at: list[int]
    deviation: float = 0.0

    def keep_up(self, model: Kriging, counts: list[int]) -> None:
        def grown(factor: float, since: list[int]) -> bool:
            return any(now >= factor * then for now, then in zip(counts, since, strict=True))

        if grown(SELECT_GROWTH, self.selected_at) or _deviation(model) > SURPRISE * self.deviation:
            model.fit()
            self.selected_at = counts
        elif grown(REFINE_GROWTH, self.refined_at):
            model.refine()
        else:
            return
        self.refined_at, self.deviation = counts, _deviation(model)


class Surrogate:
    """Holds two models. One steers the design and is refitted sparingly. The other answers the user and is
    fitted afresh, so that looking at a campaign never changes what it proposes."""

    def __init__(self, settings: Settings, output: str, store: Store | None) -> None:
        self._settings, self._output, self._key = settings, output, f"steering {output!a}"
        self._steering: list[Kriging] = []
        self._schedules = [Schedule([0] * count, [0] * count) for count in range(1, settings.levels + 1)]
        self._saved = store.read_note(self._key) if store else None
        self._final: Emulator | None = None
        self._steering_runs = self._final_runs = 0

    def final(self, done: list[Run]) -> Emulator:
        """A level that has no results yet is left out."""
        if self._final is None or self._final_runs != len(done):
            model = None
            for runs in filter(None, self._by_level(done)):
                model = self._build(runs, model).fit()
            assert model is not None
            self._final, self._final_runs = Emulator(model), len(done)
        return self._final

    def steering(self, done: list[Run]) -> Emulator:
        if self._steering_runs != len(done):
            by_level = self._by_level(done)
            for level, runs in enumerate(by_level):
                if level == len(self._steering):
                    self._steering.append(self._build(runs, self._steering[-1] if level else None))
                    self._restore(level)
                else:
                    self._update(self._steering[level], runs)
                self._schedules[level].keep_up(self._steering[level], list(map(len, by_level[: level + 1])))
            self._steering_runs = len(done)
        return Emulator(self._steering[-1])

    def save(self, store: Store | None) -> None:
        """Store the steering models' parameters, so that another process goes on as this one would."""
        if store is None or len(self._steering) < len(self._schedules):
            return
        state = [
            {
                "kernel": int(model.kernel_choice),
                "theta": read_theta(model.covar_module).tolist(),
                "nugget": float(model.nugget),
                "schedule": asdict(schedule),
            }
            for model, schedule in zip(self._steering, self._schedules, strict=True)
        ]
        store.write_note(self._key, state)

    def _restore(self, level: int) -> None:
        if self._saved is None:
            return
        model, saved = self._steering[level], self._saved[level]
        model._choose(saved["kernel"])
        theta = torch.tensor(saved["theta"], dtype=torch.float64)
        if theta.shape == read_theta(model.covar_module).shape:  # The user may have brought another kernel.
            write_theta(model.covar_module, theta.to(model.nugget))
            model.nugget.fill_(saved["nugget"])
            self._schedules[level] = Schedule(**saved["schedule"])

    def _by_level(self, done: list[Run]) -> list[list[Run]]:
        return [[run for run in done if run.level == level] for level in range(self._settings.levels)]

    def _build(self, runs: list[Run], lower: Kriging | None) -> Kriging:
        cube, kernel, (X, y) = self._settings.space.cube, self._settings.kernel, self._data(runs)
        if lower is None:
            bounds = torch.from_numpy(cube.bounds)
            model = Kriging(X, y.unsqueeze(-1), bounds=bounds, kernel=kernel, log_inputs=cube.log_inputs)
        else:
            model = HierarchicalKriging(X, y.unsqueeze(-1), lower=lower, kernel=kernel)
        model.run_ids = [run.id for run in runs]
        return model

    def _update(self, model: Kriging, runs: list[Run]) -> None:
        # New runs go last, so that the model extends its factor.
        rows = {run_id: row for row, run_id in enumerate(model.run_ids or ())}
        runs = sorted(runs, key=lambda run: rows.get(run.id, len(rows)))
        model.set_train_data(*self._data(runs), strict=False)
        model.run_ids = [run.id for run in runs]

    def _data(self, runs: list[Run]) -> tuple[Tensor, Tensor]:
        X, y = np.array([run.x for run in runs]), np.array([run.outputs[self._output] for run in runs])
        return torch.from_numpy(X).to(self._settings.device), torch.from_numpy(y).to(self._settings.device)


def _deviation(model: Kriging) -> float:
    predictor = model.predictor()
    return float(predictor.solution.variance.sqrt() * predictor.runs.scale)
