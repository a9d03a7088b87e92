"""The models that choose the next run. They are apart from the emulator, and are fitted again sparingly."""

from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from vigf_torch.arrays import root_mean_square
from vigf_torch.data import Dataset
from vigf_torch.emulator.modeller import Modeller, lead_of
from vigf_torch.emulator.scaled import Scaled
from vigf_torch.emulator.transforms import LOG
from vigf_torch.errors import InputError
from vigf_torch.models.batching import run
from vigf_torch.models.kriging import Kriging

# The parameters are refined when the runs have grown by the first factor, and the kernel is chosen again at
# the second. Fitting more often costs time and gains no accuracy.
REFINE_GROWTH, SELECT_GROWTH = 1.1, 1.5
# The auto kernel's search takes several times as long as any other's.
AUTO_SELECT_GROWTH = 1.7
# New runs that raise σ̂ by this factor contradict the kernel, so it is chosen again at once.
SURPRISE = 2.0


@dataclass
class Schedule:
    """The numbers of runs, at a level and at each below it, when its model was last fitted.

    `deviation` is σ̂ then, and `error` the LOO error over the outputs' standard deviation.
    """

    refined_at: list[int]
    selected_at: list[int]
    deviation: float = 0.0
    error: float = 0.0

    def is_due(self, model: Kriging, counts: list[int]) -> bool:
        """Whether growth alone calls for the kernel to be chosen again."""
        return _grown(counts, self.selected_at, AUTO_SELECT_GROWTH if model.spec.searches else SELECT_GROWTH)

    async def keep_up(self, scaled: Scaled, y: np.ndarray, counts: list[int], chosen: Scaled | None) -> None:
        """`chosen` is a fit to the same runs, if one has just been made."""
        model = scaled.model
        if chosen:
            model.members, model.profile, self.selected_at = (
                chosen.model.members,
                chosen.model.profile,
                counts,
            )
        elif self.is_due(model, counts) or _deviation(model) > SURPRISE * self.deviation:
            await model.fitting()
            self.selected_at = counts
        elif _grown(counts, self.refined_at, REFINE_GROWTH):
            await model.refining()
        else:
            return
        self.refined_at, self.deviation = counts, _deviation(model)
        self.error = scaled.loo_error() / root_mean_square(y - y.mean()) if np.ptp(y) else 0.0


def _grown(counts: list[int], since: list[int], factor: float) -> bool:
    return any(now >= factor * then for now, then in zip(counts, since, strict=True))


def _deviation(model: Kriging) -> float:
    predictor = model.predictor()
    return float(predictor.lead.solution.variance.sqrt() * predictor.runs.scale)


def quick_error(models: list[Scaled]) -> float:
    """Of components together: their LOO error or, if that is mostly noise, their doubt."""
    return float(np.hypot.reduce([each.doubt() if each.model.noisy else each.loo_error() for each in models]))


class Steering:
    """The model of one output, kept up with the runs. It goes on from a `record`, if there is one."""

    def __init__(self, modeller: Modeller, record: list[dict[str, Any]] | None) -> None:
        self._modeller, self._saved = modeller, record or []
        self._levels: list[tuple[Scaled, Schedule]] = []
        self._revision = ""

    async def of(self, data: Dataset) -> list[Scaled]:
        """The one model, in a list as an array's are."""
        if self._revision != data.revision:
            for level, runs in enumerate(data.by_level):
                await self._steer(level, runs, list(map(len, data.by_level[: level + 1])))
            self._revision, self._saved = data.revision, []
        return [self._levels[-1][0]]

    @property
    def error(self) -> float:
        return self._levels[-1][1].error

    def relative_error(self, data: Dataset) -> float | None:
        """A quick estimate of the NRMSE, if the runs have a range."""
        top = data.top
        spread = top.inside.any() and np.ptp(top.values(self._modeller.output)[top.inside])
        return quick_error(run(self.of(data))) / spread if spread else None

    def record(self) -> list[dict[str, Any]]:
        """The error stands beside the schedule, so that the first release can still read that."""
        schedules = [asdict(schedule) for _, schedule in self._levels]
        pairs = zip(self._levels, schedules, strict=True)
        return [{**fitted.record(), "error": own.pop("error"), "schedule": own} for (fitted, _), own in pairs]

    async def _steer(self, level: int, runs: Dataset, counts: list[int]) -> None:
        modeller, lower = self._modeller, self._levels[level - 1][0] if level else None
        if level == len(self._levels) and level < len(self._saved):
            self._restore(self._saved[level], runs, lower)
        current, schedule = self._levels[level] if level < len(self._levels) else (None, None)
        if current and schedule and not schedule.is_due(current.model, counts):
            chosen, transform = None, modeller.admitted(runs, current.transform)
        else:
            chosen = await lead_of(
                await modeller.plain_and_logged(runs, [lower] if lower else []), runs.values(modeller.output)
            )
            transform = chosen.transform
        if current and transform is current.transform:
            # New runs go last, so that the model extends its factor.
            rows = {run_id: row for row, run_id in enumerate(current.model.run_ids or ())}
            runs = runs[np.argsort([rows.get(each, len(rows)) for each in runs.ids.tolist()], kind="stable")]
            X, y, current.model.train_Yvar = modeller.tensors(runs, transform)
            current.model.set_train_data(X, y, strict=False)
            current.model.run_ids = runs.ids.tolist()
        else:  # On a new scale, this level and those above it begin again.
            never = Schedule([0] * len(counts), [0] * len(counts))
            self._levels[level:], self._saved = [(modeller.unfitted(runs, transform, lower), never)], []
        current, schedule = self._levels[level]
        await schedule.keep_up(current, runs.values(modeller.output), counts, chosen)

    def _restore(self, saved: dict[str, Any], runs: Dataset, lower: Scaled | None) -> None:
        """Not if a new run forbids the logarithm, or the user has brought another kernel."""
        if not saved["logged"] or LOG.admits(runs.values(self._modeller.output)):
            schedule = Schedule(**saved["schedule"], error=saved.get("error", 0.0))
            with suppress(InputError):
                self._levels.append((self._modeller.restore(runs, saved, lower), schedule))
