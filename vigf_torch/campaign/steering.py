"""The models that choose the next run. They are apart from the emulator, and are fitted again sparingly."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from vigf_torch.data import Dataset
from vigf_torch.errors import InputError
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.nearness import by_nearness
from vigf_torch.models.tensors import on_host
from vigf_torch.outputs.modeller import Modeller
from vigf_torch.outputs.transformed import Transformed
from vigf_torch.outputs.transforms import LOG, transform_name
from vigf_torch.outputs.validation import range_of
from vigf_torch.support.arrays import root_mean_square


class Care(NamedTuple):
    """The factors by which the runs grow before the parameters are refined and before the kernels are chosen
    again, and whether each fit is only a sketch."""

    refine_growth: float
    select_growth: float
    is_sketch: bool


# A design over the box needs only the rough shape of the doubt. One that is aimed follows the model itself.
FOR_THE_BOX = Care(refine_growth=1.25, select_growth=2.0, is_sketch=True)
FOR_AN_AIM = Care(refine_growth=1.1, select_growth=1.5, is_sketch=False)
# New runs that raise σ̂ by this factor contradict the kernels, so those are chosen again at once.
SURPRISE = 2.0


class Schedule(NamedTuple):
    """The numbers of runs, at a level and at each below it, when its model was last fitted, and σ̂ then."""

    refined_at: list[int]
    selected_at: list[int]
    deviation: float = 0.0


class Level(NamedTuple):
    """A level's model, and its LOO `error` when it was last fitted, over the outputs' standard deviation."""

    model: Transformed
    schedule: Schedule
    error: float

    @classmethod
    def just_fitted(cls, model: Transformed, counts: list[int], selected_at: list[int]) -> "Level":
        values = model.values
        varies = range_of(values) > 0
        error = model.loo_error() / root_mean_square(values - values.mean(axis=0)) if varies else 0.0
        return cls(model, Schedule(counts, selected_at, _deviation(model)), error)

    def is_outgrown(self, counts: list[int], growth: float) -> bool:
        """Whether its kernels are to be chosen again."""
        if _has_grown(counts, self.schedule.selected_at, growth):
            return True
        return _deviation(self.model) > SURPRISE * self.schedule.deviation


class Steering:
    """The model of one output, kept up with the runs. It goes on from a `record`, if there is one."""

    def __init__(self, modeller: Modeller, care: Care, record: list[dict[str, Any]] | None) -> None:
        self._modeller = replace(modeller, is_sketch=care.is_sketch)
        self._care, self.bounds = care, modeller.bounds
        self._stored = record or []
        self._levels: list[Level] = []
        self._revision = ""
        self._guides: list[Mixture] = []

    async def guides(self, data: Dataset) -> list[Mixture]:
        """The models whose criteria add up to the output's, after these runs."""
        if self._revision != data.revision:
            levels: list[Level] = []
            # A kink at a bound would hold the model at a threshold that lies there.
            smooth = await self._modeller.uncensored(data) if self._modeller.limits else data
            for runs in smooth.by_level:
                levels.append(await self._kept_up(runs, levels))
            self._levels, self._stored, self._revision = levels, [], data.revision
            self._guides = self._modeller.guides(levels[-1].model)
        return self._guides

    @property
    def lead(self) -> Transformed:
        """The top level's model, as `guides` left it."""
        return self._levels[-1].model

    @property
    def error(self) -> float:
        return self._levels[-1].error

    def relative_error(self) -> float | None:
        """A quick estimate of the NRMSE, if the runs have a range. With noise, LOO would show mostly that."""
        model = self._levels[-1].model
        inside = model.values[model.runs.inside]
        if not len(inside) or not range_of(inside):
            return None
        error = model.std_between_runs() if self._modeller.options.noisy else model.loo_error()
        return error / range_of(inside)

    def error_near(self, X: Tensor) -> Tensor:
        """The LOO error of the runs near each point, over their range. A feature's foot raises it."""
        model = self._levels[-1].model
        errors = np.sqrt(np.mean((model.loo_errors() / (range_of(model.values) or 1)) ** 2, axis=1))
        cube, runs = model.mixture.cube, on_host(model.runs.X).to(X)
        return by_nearness(cube.locate(X), cube.locate(runs), on_host(errors).to(X))

    def record(self) -> list[dict[str, Any]]:
        """The error stands beside the schedule, so that the first release can still read that."""
        return [
            {**level.model.record(), "error": level.error, "schedule": level.schedule._asdict()}
            for level in self._levels
        ]

    async def _kept_up(self, runs: Dataset, below: list[Level]) -> Level:
        """The next level's model: chosen again, refined, or only told of the new runs."""
        lower = below[-1].model if below else None
        counts = [*(len(level.model.runs) for level in below), len(runs)]
        level = self._on_new_runs(runs, below)
        if level is None or level.is_outgrown(counts, self._care.select_growth):
            return Level.just_fitted(await self._modeller.lead(runs, lower), counts, counts)
        if _has_grown(counts, level.schedule.refined_at, self._care.refine_growth):
            refined = await self._modeller.refined(level.model)
            return Level.just_fitted(refined, counts, level.schedule.selected_at)
        return level

    def _on_new_runs(self, runs: Dataset, below: list[Level]) -> Level | None:
        """The next level's last parameters on these runs, unless they cannot serve."""
        number, lower = len(below), below[-1].model if below else None
        scales = [transform_name(record) for record in self._stored]
        scales += [level.model.transform.name for level in self._levels]
        if number >= len(scales):
            return None
        if scales[number] == LOG.name and not LOG.admits(self._modeller.values(runs)):
            return None
        if lower and scales[number - 1] != lower.transform.name:
            return None
        last = self._restored(self._stored[number], runs, lower) if self._stored else self._levels[number]
        if last is None:
            return None
        model = self._modeller.conditioned(last.model, _new_ones_last(runs, last.model.runs), lower)
        return last._replace(model=model)

    def _restored(self, record: dict[str, Any], runs: Dataset, lower: Transformed | None) -> Level | None:
        try:
            model = self._modeller.restore(runs, record, lower)
        except InputError:  # The user has brought another kernel.
            return None
        return Level(model, Schedule(**record["schedule"]), record.get("error", 0.0))


def _has_grown(counts: list[int], since: list[int], factor: float) -> bool:
    return any(now >= factor * then for now, then in zip(counts, since, strict=True))


def _deviation(model: Transformed) -> float:
    """σ̂ of the heaviest kernel."""
    mixture = model.mixture
    return float(mixture.gps[0].solution.variance.sqrt() * mixture.training.scale)


def _new_ones_last(runs: Dataset, earlier: Dataset) -> Dataset:
    """In that order, a model extends its Cholesky factor."""
    rows = {run: row for row, run in enumerate(earlier.ids.tolist())}
    return runs[np.argsort([rows.get(run, len(rows)) for run in runs.ids.tolist()], kind="stable")]
