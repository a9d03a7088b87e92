"""What it takes to model an output, whether it is a number or an array."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from vigf_torch.bounds import UNBOUNDED, Bounds
from vigf_torch.data import Dataset
from vigf_torch.errors import warn
from vigf_torch.models import geometry
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.spec import Spec, spec_of
from vigf_torch.models.tensors import on_host
from vigf_torch.options import Modelling
from vigf_torch.outputs.scales import Scales
from vigf_torch.outputs.transformed import Transformed
from vigf_torch.outputs.transforms import LINEAR, LOG, Transform

# Over a narrower range than this factor, a logarithm is all but a straight line.
LEAST_SPAN = 1.5
# With fewer runs beyond one for each input, some scale would put them all on a plane by luck.
SPARE_RUNS = 4


class Plan(NamedTuple):
    """Which kernels to fit, by their places in the family. By default, all that have a chance.

    Attributes:
        own: For an array, the kernels of each component that is to have its own.
    """

    kernels: tuple[int, ...] = ()
    own: Mapping[int, tuple[int, ...]] | None = None


@dataclass(frozen=True)
class Modeller(ABC):
    """Makes the models of one output. Its methods that take `runs` take those of one level.

    Attributes:
        limits: The values at which an aim sets the output's thresholds. Its scale must be able to reach them.
        is_measured: Whether an aim has a measurement of it, so that runs gather where they match that.
        is_sketch: As for a `Spec`.
    """

    output: str
    options: Modelling
    limits: tuple[float, ...] = ()
    is_measured: bool = False
    is_sketch: bool = False

    @abstractmethod
    async def fit(self, data: Dataset) -> Scales:
        """The emulator's own models. Empty levels are skipped."""

    @abstractmethod
    async def refit(self, like: Scales, runs: Dataset, unseen: np.ndarray) -> Scales:
        """The same scales and kernels from nothing but these runs, to be tested at the `unseen` points."""

    @abstractmethod
    async def lead(self, runs: Dataset, lower: Transformed | None) -> Transformed:
        """One model by which to choose runs."""

    @abstractmethod
    async def refined(self, like: Transformed) -> Transformed:
        """The same kernels, moved a few steps from where they are."""

    @abstractmethod
    def conditioned(self, like: Transformed, runs: Dataset, lower: Transformed | None) -> Transformed:
        """The same parameters on other runs."""

    @abstractmethod
    def restore(self, runs: Dataset, record: Mapping[str, Any], lower: Transformed | None) -> Transformed:
        """From what `Transformed.record` gave."""

    @abstractmethod
    def guides(self, top: Transformed) -> list[Mixture]:
        """The models whose criteria add up to the output's."""

    async def uncensored(self, data: Dataset) -> Dataset:
        """The runs to fit to, in which a result that rests on a bound may be put beyond it."""
        return data

    def with_any_jumps(self, scales: Scales) -> Scales:
        """Told of the jumps that the runs show, for which the bands then allow."""
        return scales

    def usable(self, runs: Dataset) -> Dataset:
        """Without the derivatives that can say nothing of the modelled function."""
        return runs

    @property
    def bounds(self) -> Bounds:
        return self.options.bounds.get(self.output, UNBOUNDED)

    @property
    def spec(self) -> Spec:
        return spec_of(self.options.kernel)

    @property
    def device(self) -> torch.device:
        return torch.device(self.options.device)

    @property
    def asked(self) -> str | None:
        """The transform. Under a logarithm the mean of a random output would be lost, so none is tried."""
        is_random = self.options.noisy and self.output not in self.options.errors
        may_not_choose = is_random or self.spec.as_published
        return None if may_not_choose and self.options.transform == "auto" else self.options.transform

    def values(self, runs: Dataset) -> np.ndarray:
        """`n x p`."""
        return runs.table(self.output)

    def stated_errors(self, runs: Dataset, transform: Transform) -> np.ndarray | None:
        """`n x p`, the standard deviations that the runs state, on a scale."""
        errors = runs.error_table(self.output)
        return None if errors is None else errors * transform.slope(self.values(runs))

    def spec_for(self, runs: Dataset, kernels: tuple[int, ...] = ()) -> Spec:
        cube = runs.space.cube
        categories = {column: len(cube.choices[column]) for column in cube.categories}
        return replace(
            self.spec,
            only=kernels,
            is_sketch=self.is_sketch,
            runs_gather=self.is_measured,
            categories=categories,
            has_derivatives=bool(runs.differentiated(self.output).any()),
        )

    def stated_transform(self, runs: Dataset) -> Transform:
        """The logarithm if it was asked for, and no run forbids it."""
        if self.asked != LOG.name:
            return LINEAR
        values = self.values(runs)
        if LOG.admits(values):
            return LOG
        run = runs.ids[values.min(axis=1).argmin()]
        least = self.bounds.clip(values).min()
        warn(f"Run {run} gave {least:g}, so {self.output} is modelled without the logarithm.")
        return LINEAR

    def least_to_choose(self, runs: Dataset) -> int:
        """The fewest runs by which scales can be compared. An input that has derivatives needs none."""
        return int((~runs.differentiated(self.output)).sum()) + SPARE_RUNS

    def may_log(self, runs: Dataset) -> bool:
        """Whether the logarithm is worth a try."""
        values = self.values(runs)
        is_wide = (values.max(axis=0) > LEAST_SPAN * values.min(axis=0)).any()
        has_the_runs = len(runs) >= self.least_to_choose(runs)
        is_positive = LOG.admits(values) and all(limit > 0 for limit in self.limits)
        return bool(self.asked == "auto" and is_positive and is_wide and has_the_runs)

    def restore_levels(self, data: Dataset, records: Sequence[Mapping[str, Any]]) -> Transformed:
        """The top level's model, from the record of each level."""
        model = None
        for runs, record in zip(filter(None, data.by_level), records, strict=True):
            model = self.restore(runs, record, model)
        assert model
        return model

    def without(self, model: Transformed | None, points: np.ndarray) -> Transformed | None:
        """The same parameters, without the runs at these points, which would give away those of a fold."""
        if model is None:
            return None
        lower = self.without(model.lower, points)
        cube = geometry.cube_of(model.runs.space)
        kept = geometry.apart_from(on_host(model.runs.X), on_host(points), cube).numpy()
        if (kept.all() and lower is model.lower) or not kept.any():
            return model
        return self.conditioned(model, model.runs[kept], lower)


def kernels_of(mixture: Mixture) -> tuple[int, ...]:
    return tuple(member.choice for member in mixture.members)
