"""The emulator of one output, kept up with the runs."""

import numpy as np
import torch
from torch import Tensor

from vigf_torch.campaign.records import Run
from vigf_torch.campaign.settings import Settings
from vigf_torch.models.kriging import Kriging

# The parameters are refined when the runs have grown by the first factor, and the kernel is chosen again at
# the second. Fitting more often costs time and gains no accuracy.
REFINE_GROWTH, SELECT_GROWTH = 1.1, 1.5
# New runs that raise σ̂² by this factor contradict the kernel, so it is chosen again at once.
SURPRISE = 4.0


class Surrogate:
    """Holds two models. One steers the design and is refitted sparingly. The other answers the user and is
    fitted afresh, so that looking at a campaign never changes what it proposes."""

    def __init__(self, settings: Settings, output: str) -> None:
        self._settings, self._output = settings, output
        self._steering: Kriging | None = None
        self._final: Kriging | None = None
        self._refined_at = self._selected_at = 0
        self._deviation = 0.0

    def final(self, done: list[Run]) -> Kriging:
        if self._final is None or len(self._final.train_targets) != len(done):
            self._final = self._build(done).fit()
        return self._final

    def steering(self, done: list[Run]) -> Kriging:
        n, model = len(done), self._steering
        if model is None:
            model = self._steering = self._build(done)
        elif len(model.train_targets) == n:
            return model
        else:
            # New runs go last, so that the model extends its factor.
            rows = {run_id: row for row, run_id in enumerate(model.run_ids or ())}
            done = sorted(done, key=lambda run: rows.get(run.id, n))
            model.set_train_data(*self._data(done), strict=False)
            model.run_ids = [run.id for run in done]
        if n >= SELECT_GROWTH * self._selected_at or _deviation(model) > SURPRISE**0.5 * self._deviation:
            model.fit()
            self._selected_at = n
        elif n >= REFINE_GROWTH * self._refined_at:
            model.refine()
        else:
            return model
        self._refined_at, self._deviation = n, _deviation(model)
        return model

    def _build(self, done: list[Run]) -> Kriging:
        cube, (X, y) = self._settings.space.cube, self._data(done)
        bounds = torch.from_numpy(cube.bounds)
        model = Kriging(
            X, y.unsqueeze(-1), bounds=bounds, kernel=self._settings.kernel, log_inputs=cube.log_inputs
        )
        model.run_ids = [run.id for run in done]
        return model

    def _data(self, done: list[Run]) -> tuple[Tensor, Tensor]:
        X, y = np.array([run.x for run in done]), np.array([run.outputs[self._output] for run in done])
        return torch.from_numpy(X).to(self._settings.device), torch.from_numpy(y).to(self._settings.device)


def _deviation(model: Kriging) -> float:
    predictor = model.predictor()
    return float(predictor.solution.variance.sqrt() * predictor.runs.scale)
