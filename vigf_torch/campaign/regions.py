"""Where a campaign's next run may go, at each level."""

import numpy as np
import torch
from torch import Tensor

from vigf_torch.acquisition.integrated import REFERENCE_POINTS
from vigf_torch.acquisition.region import Region, Test
from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.runs import Run, having
from vigf_torch.campaign.settings import Settings
from vigf_torch.models.classifier import FailureModel


class Regions:
    def __init__(self, settings: Settings, ledger: Ledger) -> None:
        self._settings, self._ledger, self._space = settings, ledger, settings.space
        self._cube = self._space.cube_on(self.on_device(self._space.bounds))
        self._failures: tuple[list[tuple[int, str]], FailureModel] | None = None

    def at(self, level: int, inset: Tensor | float = 0.0, expected: int = 0) -> Region:
        region = self._bare(level, inset, expected)
        region.occupy(self.points(having(self._ledger.runs, "done", level=level)))
        region.occupy(self.points(having(self._ledger.runs, "pending", "failed", level=level)), pending=True)
        return region

    def reference(self) -> Tensor | None:
        """Points that stand for where the emulator will be used, unless that is simply the box."""
        top = self._settings.levels - 1
        if not (self._settings.feasible or self._space.cube.is_discrete.any() or self._safe(top)):
            return None
        region = self._bare(top)
        rng = np.random.default_rng([self._settings.seed, 2, len(self._ledger.runs)])
        unit = self._cube.snap(self.on_device(rng.random((REFERENCE_POINTS, self._space.dim))))
        inside = self._cube.inside(unit[region.admits(unit)])
        # Few samples fall in a small region, and then its landmarks or its runs stand for it too.
        if 8 * len(inside) >= REFERENCE_POINTS:
            return inside
        others = self._landmarks()
        if others is None:
            others = self.points(having(self._ledger.runs, "done")[-REFERENCE_POINTS:])
        return torch.cat([inside, others])

    def is_used(self, X: Tensor) -> Tensor:
        """Whether each point is one at which the simulator can be run. If none is, all count."""
        feasible = self._settings.given_feasible and self._feasible  # A picture can do without the test.
        is_used = Region(self._cube, feasible, self._safe(self._settings.levels - 1)).admits(
            self._cube.to_unit(X)
        )
        return is_used | ~is_used.any()

    def points(self, runs: list[Run]) -> Tensor:
        return self.on_device(self._ledger.points(runs))

    def on_device(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._settings.modelling.device)

    def _bare(self, level: int, inset: Tensor | float = 0.0, expected: int = 0) -> Region:
        feasible = None if self._settings.feasible is None else self._feasible
        is_noisy, is_focused = self._settings.modelling.noisy, self._settings.is_focused
        landmarks = self._landmarks()
        return Region(
            self._cube,
            feasible,
            self._safe(level),
            inset,
            repeats=is_noisy,
            crowded=is_focused,
            landmarks=landmarks,
            expected=expected,
        )

    def _landmarks(self) -> Tensor | None:
        """Those of a calibration's `plausible`, if that is the test."""
        by_name = getattr(self._settings.given_feasible, "landmarks", None)
        if by_name is None or set(by_name) != set(self._space.names):
            return None
        return self.on_device(self._space.points(by_name))

    def _feasible(self, X: Tensor) -> Tensor:
        test = self._settings.feasible
        assert test is not None
        return self.on_device(self._space.passing(test, X.cpu().numpy()))

    def _safe(self, level: int) -> Test | None:
        """Levels that have had a failure learn together, since they mostly fail for the same reason."""
        troubled = {run.level for run in having(self._ledger.runs, "failed")}
        runs = [run for run in having(self._ledger.runs, "done", "failed") if run.level in troubled]
        if level not in troubled or all(run.status == "failed" for run in runs):
            return None
        known = [(run.id, str(run.status)) for run in runs]
        if self._failures is None or self._failures[0] != known:
            failed = self.on_device(np.array([run.status == "failed" for run in runs]))
            self._failures = (known, FailureModel(self._cube.locate(self.points(runs)), failed))
        model = self._failures[1]
        return lambda unit: model.is_safe(self._cube.embed(unit))
