"""Chooses where to run next: the starting design, and then the criterion's maxima."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from vigf_torch import aims
from vigf_torch.acquisition.batches import POINTS_PER_RUN, Pick, Pool, picked, pool_size
from vigf_torch.acquisition.combined import Combined, Scorer
from vigf_torch.acquisition.region import Region
from vigf_torch.acquisition.search import FULL_SEARCHES, Effort, Found, maximise
from vigf_torch.acquisition.voids import in_largest_void
from vigf_torch.campaign.focus import RELEVANT_POINTS, Focus, Glimpse
from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.regions import Regions
from vigf_torch.campaign.runs import having, lacking
from vigf_torch.campaign.steering import FOR_AN_AIM, FOR_THE_BOX, Steering
from vigf_torch.campaign.stop_test import epoch_of
from vigf_torch.data import Dataset
from vigf_torch.designs import latin_hypercube
from vigf_torch.distributions import Distribution, sobol_points
from vigf_torch.errors import CampaignError, NoRoomError
from vigf_torch.models.batching import complete, together
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.spec import spec_of
from vigf_torch.models.tensors import outside_inference
from vigf_torch.outputs.output import Output, modeller_of
from vigf_torch.outputs.transformed import Transformed

# The emulator is as accurate after this search as after a thorough one. A step costs hardly more for having
# several strides, so it takes only one.
EFFORT = Effort(raw_samples=128, num_restarts=6, steps=1, strides=(0.2, 0.5, 1.2, 3.0))
FILL_SAMPLES = 512
# An error below this share of the output's deviation is what the least nugget leaves, even of a plane.
ROUNDING = 1e-5
# For an emulator that explains nothing, the search keeps up to this many spacings from the faces. On the
# development suite, 1.4 gave a sixth more error, and 0 gave nearly half as much again.
INSET = 0.8
# An aim's first runs leave the centres of their cells by up to this share of one. Else a symmetric simulator
# gives a result twice, and beside those that gather at a threshold, that looks like a mark of failure.
JITTER = 0.05
# A void counts by the error of the runs about it, over the output's range, plus this much.
LEAST_VOID_WEIGHT = 0.02
# One run in so many goes to a void while no failure is in sight, and one in so many once an answer is sharp.
SEARCH_PERIODS = (2, 3)
# After a change, so many runs come before any of those. The note has the runs that there were then.
CONFIRMING_RUNS, CHANGE_NOTE = 3, "runs at the last change"

Answer = TypeVar("Answer")


class Planner:
    """It serves one set of settings, and results that are only added to."""

    @outside_inference()
    def __init__(self, ledger: Ledger) -> None:
        self._settings, self._ledger, self._epoch = ledger.settings, ledger, ledger.epoch
        self._regions = Regions(self._settings, ledger)
        self._steering: dict[str, Steering] = {}
        self._designs: dict[int, np.ndarray] = {}
        self._focus = Focus(self._settings, self._regions) if self._settings.is_focused else None

    def is_outdated(self) -> bool:
        return self._settings is not self._ledger.settings or self._epoch is not self._ledger.epoch

    @outside_inference()
    def steering(self, of_all: bool = False) -> dict[str, list[Mixture]]:
        """The models that choose the next run, once the starting design is out and half of it is back.

        An output that was added later joins them when it has as many results. With an aim, only its own
        outputs have models, unless those `of_all` are wanted, and it waits for each of them.
        """
        data, aim = self._ledger.data, self._settings.aim
        aims.check_outputs(aim, data)
        wanted = aims.outputs_of(aim) if aim and data.outputs and not of_all else data.outputs
        ready = [name for name in wanted if not self._unready(data.of(name))]
        if self._unplaced() or not set(aims.outputs_of(aim)) <= set(ready):
            return {}
        modelling = self._focus.modelling(data) if self._focus else self._settings.modelling
        for name in ready:
            modeller = modeller_of(name, data, modelling, aim)
            if name not in self._steering or self._steering[name].bounds != modeller.bounds:
                care = FOR_AN_AIM if self._focus else FOR_THE_BOX
                self._steering[name] = Steering(modeller, care, self._ledger.read_note(self._key(name)))
        models = complete(together(self._steering[name].guides(data.of(name)) for name in ready))
        return dict(zip(ready, models, strict=True))

    def running_error(self) -> float | None:
        """The quick leave-one-out NRMSE of those models, once it means something."""
        data, names = self._ledger.data, self.steering(of_all=True)
        errors = [each for name in names if (each := self._steering[name].relative_error()) is not None]
        return max(errors, default=None) if len(names) == len(data.outputs) else None

    @outside_inference()
    def running_answer(self) -> Glimpse | None:
        """A quick answer to the aim by those models, if there is an aim and they are ready."""
        if not (self._focus and self._settings.aim and (names := self.steering())):
            return None
        return self._focus.glimpse(self._ledger.data, {name: self._steering[name].lead for name in names})

    @outside_inference()
    def next_runs(self, allowed: Sequence[int], wanted: int) -> list[Pick]:
        """The next run or, of a long batch, up to all that are `wanted`. Their levels are among those
        `allowed`. Call it while the ledger is being written."""
        rng, guides = self._generator(), self.steering()
        for name, steering in self._steering.items():
            self._ledger.write_note(self._key(name), steering.record())
        by_need = dict.fromkeys([*self._unplaced(), *self._unready(self._ledger.data), *allowed])
        levels = [level for level in by_need if level in allowed]
        if not guides or self._has_learnt_all():
            level, point = next(_with_room(levels, partial(self._spread, rng=rng)))
            return [self._as_run(point, level)]

        if self._is_time_to_search() and self._settings.levels - 1 in allowed:
            with suppress(NoRoomError):
                return [self.void_run(in_the_box=False)]

        leads = {name: self._steering[name].lead for name in guides}
        criterion = self._criterion(self._ledger.data, guides, leads, rng)
        is_long = wanted > FULL_SEARCHES and self._settings.criterion_in_use != "esloo"
        size = pool_size(wanted, models=len(levels) * sum(map(len, guides.values())))
        if is_long and (picks := self._batch(criterion, levels, wanted, size, rng)):
            return [Pick(self._exact(point), level) for point, level in picks]

        def search(level: int) -> Found:
            region = self._regions.at(level, self._inset(rng, 1))
            return maximise(partial(criterion, level=level), region, EFFORT, rng, criterion.candidates)

        level, found = max(_with_room(levels, search), key=lambda each: each[1].value)
        return [self._as_run(found.point, level)]

    @outside_inference()
    def void_run(self, in_the_box: bool) -> Pick:
        """A top-level run in the largest void that could change the answer to the aim.

        If the error `in_the_box` matters too, or there is no aim, voids are sought where the inputs lie.
        """
        rng, level = self._generator(), self._settings.levels - 1
        if (
            self._focus
            and (answer := self.running_answer())
            and not (in_the_box and len(self._ledger.runs) % 2)
        ):
            probes = self._focus.relevant_points(answer.probability, rng)
        else:
            unit = sobol_points(RELEVANT_POINTS, self._settings.space.dim, rng)
            probes = self._regions.on_device(Distribution(self._settings.space).at(unit))
        weights = torch.full_like(probes[:, 0], LEAST_VOID_WEIGHT)
        for name in self.steering():
            weights += self._steering[name].error_near(probes)
        return self._as_run(in_largest_void(probes, self._regions.at(level), weights), level)

    def criterion_at(
        self, data: Dataset, outputs: Sequence[Output], points: np.ndarray, level: int
    ) -> np.ndarray:
        """The logarithm of the criterion under an emulator's models, in place of the planner's own."""
        guides = {output.name: output.guides() for output in outputs}
        leads = {output.name: output.scales.lead for output in outputs}
        if lacking_outputs := [name for name in aims.outputs_of(self._settings.aim) if name not in leads]:
            raise CampaignError(
                f"The criterion follows the aim, and {lacking_outputs[0]} has too few results."
            )
        criterion = self._criterion(data, guides, leads, np.random.default_rng(0))
        return criterion.at(self._regions.on_device(points), level)

    def _batch(
        self, criterion: Scorer, levels: Sequence[int], wanted: int, size: int, rng: np.random.Generator
    ) -> list[Pick]:
        def pool(level: int) -> Pool:
            expected = min(wanted, size // POINTS_PER_RUN) // 2
            region = self._regions.at(level, self._inset(rng, size), expected)
            return Pool(partial(criterion.slate, level=level), region, size, rng, criterion.candidates)

        with torch.no_grad():
            return picked(dict(_with_room(levels, pool)), wanted)

    def _generator(self) -> np.random.Generator:
        return np.random.default_rng([self._settings.seed, 1, len(self._ledger.runs)])

    def _is_time_to_search(self) -> bool:
        """Whether the next run is to look for another answer, or for a first one, in a void.

        After a change, such as a new aim, the first runs go to the answer itself, which none has confirmed.
        """
        if self._settings.aim and self._runs_since_the_change() < CONFIRMING_RUNS:
            return False
        is_turn_if_empty, is_turn_if_sharp = (
            len(self._ledger.runs) % period == 0 for period in SEARCH_PERIODS
        )
        if not (is_turn_if_empty or is_turn_if_sharp) or not (answer := self.running_answer()):
            return False
        return (
            is_turn_if_empty if np.isinf(answer.emulator_precision) else is_turn_if_sharp and answer.is_sharp
        )

    def _runs_since_the_change(self) -> int:
        """All of them, if there has been none. Call it while the ledger is being written."""
        count, epoch = len(self._ledger.runs), epoch_of(self._ledger)
        if epoch is None:
            return count
        note = self._ledger.read_note(CHANGE_NOTE)
        if not note or note["time"] != epoch:
            self._ledger.write_note(CHANGE_NOTE, note := {"time": epoch, "runs": count})
        return count - note["runs"]

    def _as_run(self, point: Tensor, level: int) -> Pick:
        return Pick(self._exact(point[0].cpu().numpy()), level)

    def _exact(self, x: np.ndarray) -> np.ndarray:
        return self._focus.exact(x) if self._focus else x

    def _inset(self, rng: np.random.Generator, count: int) -> Tensor | float:
        """How far from the faces VIGF's search keeps in each input, in spacings of the design.

        VIGF peaks on the faces, where much of what a run teaches lies outside the box. That is a poor bargain
        until the emulator is accurate inside. The distance is drawn anew each time, so that runs differ in
        every input, as in a Latin hypercube.
        """
        is_blend = spec_of(self._settings.modelling.kernel).is_blend
        if self._focus or self._settings.criterion != "vigf" or not is_blend:
            return 0.0
        error = min(1, self._worst_error())
        rounded = float(f"{error:.0e}")  # So that rounding errors in the model do not move the run.
        shape = (count, self._settings.space.dim)
        return self._regions.on_device(rng.uniform(0, INSET * rounded**0.5, shape))

    def _worst_error(self) -> float:
        return max(each.error for each in self._steering.values())

    def _has_learnt_all(self) -> bool:
        """If so, a criterion would follow rounding errors, and only a gap can hide anything."""
        return not self._focus and self._settings.levels == 1 and self._worst_error() < ROUNDING

    def _unplaced(self) -> list[int]:
        """The levels whose starting design is not all out."""
        return [
            level for level, count in enumerate(lacking(self._ledger.runs, self._settings.initial)) if count
        ]

    def _unready(self, data: Dataset) -> list[int]:
        """The levels with too few results to steer by."""
        pairs = enumerate(zip(data.by_level, self._settings.initial, strict=True))
        return [level for level, (runs, size) in pairs if len(runs) < max(2, size / 2)]

    def _key(self, output: str) -> str:
        """Of the note that holds an output's steering. What was fitted before a change is not read again."""
        kind = "components" if self._ledger.data.shape(output) else "steering"
        since = f" since {self._epoch.time.isoformat()}" if self._epoch else ""
        return f"{kind} {output!a}{since}"

    def _spread(self, level: int, rng: np.random.Generator) -> Tensor:
        """The point farthest from all runs: of the starting design while that lasts, then of a sample.

        Taken in this order, a design is spread out at every length, and complements added runs.
        """
        region = self._regions.at(level)
        unit = self._new_among(self._design(level), region) if level in self._unplaced() else None
        if self._focus and (unit is None or not len(unit)):
            unit = self._new_among(rng.random((FILL_SAMPLES, self._settings.space.dim)), region)
        if unit is None or not len(unit):
            unit = region.sample(FILL_SAMPLES, rng)
        # A Latin hypercube has many equal distances, and the inputs' units must not break the ties.
        return region.cube.inside(unit[region.gap(unit).float().argmax(dim=0, keepdim=True)])

    def _new_among(self, design: np.ndarray, region: Region) -> Tensor:
        """The points that an even design stands for, less those that have been run or cannot be."""
        if self._focus:
            unit = region.cube.nearest(self._focus.placed(design))
        else:
            unit = region.cube.snap(self._regions.on_device(design))
        return unit[region.is_new(unit)]

    def _design(self, level: int) -> np.ndarray:
        if level not in self._designs:
            rng = np.random.default_rng([self._settings.seed, 0, level])
            size = self._settings.initial[level]
            design = latin_hypercube(size, self._settings.space.dim, rng)
            if self._settings.aim:
                design += rng.uniform(-JITTER, JITTER, design.shape) / size
            self._designs[level] = design
        return self._designs[level]

    def _criterion(
        self,
        data: Dataset,
        guides: Mapping[str, Sequence[Mixture]],
        leads: Mapping[str, Transformed],
        rng: np.random.Generator,
    ) -> Scorer:
        """Failed runs repel as pending ones do, or the doubt around them would draw every run there."""
        name, unknown = self._settings.criterion, having(self._ledger.runs, "pending", "failed")
        options: dict[str, Any] = {"X_pending": self._regions.points(unknown)}
        if self._settings.levels > 1:
            column = self._regions.on_device(np.array([run.level for run in unknown], dtype=float))
            options["X_pending"] = torch.column_stack([options["X_pending"], column])
            options["costs"] = self._settings.costs
        if self._focus:
            return self._focus.criterion(data, guides, leads, rng, **options)
        if name == "integrated":
            options["reference"] = self._regions.reference()
        return Combined(name, list(guides.values()), **options)


def _with_room(levels: Sequence[int], work: Callable[[int], Answer]) -> Iterator[tuple[int, Answer]]:
    """Each of the levels that has room for a run, with what the `work` gives for it. There must be one."""
    is_full = True
    for level in levels:
        with suppress(NoRoomError):
            answer = work(level)
            is_full = False
            yield level, answer
    if is_full:
        raise NoRoomError("There is no room for another run: every feasible point that was tried is taken.")
