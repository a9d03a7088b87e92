"""Fits an output on each scale that it may have, and weighs them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from vigf_torch.data import Dataset
from vigf_torch.emulator.scaled import Scaled
from vigf_torch.emulator.transforms import LINEAR, LOG, Transform, transforms_for
from vigf_torch.errors import warn
from vigf_torch.models.batching import together
from vigf_torch.models.geometry import cube_on_host
from vigf_torch.models.hierarchical import HierarchicalKriging
from vigf_torch.models.kriging import Kriging
from vigf_torch.models.noise import warn_of_conflicts
from vigf_torch.models.profile import NoiseProfile
from vigf_torch.models.runs import Runs
from vigf_torch.models.selection import select, weights_of
from vigf_torch.models.spec import Spec, spec_of
from vigf_torch.models.tensors import on_host
from vigf_torch.models.trends import CONSTANT
from vigf_torch.options import Modelling

# The logarithm steers the design towards small outputs, so it leads only if it cuts the risk by this factor.
CLEARLY = 1.5
# But if most outputs are below this share of the largest, and below the plain scale's risk, then that scale
# says nothing of most of the box. The logarithm then leads even with several times the risk.
SMALL, TOLERATED = 0.02, 5.0
# Over a narrower range than this factor, a logarithm is all but a straight line.
LEAST_SPAN = 1.5
# With fewer runs beyond one for each input, some scale would put them all on a plane by luck.
SPARE_TO_LOG, SPARE_TO_SHIFT = 3, 5
# The one quick kernel by which a shifted scale shows whether it is worth a whole search.
SCOUT = ("sparse",)


class Scales(NamedTuple):
    """An output's models and weights, heaviest first, and the plain or logged one that stands for them."""

    parts: list[Scaled]
    weights: list[float]
    lead: Scaled


@dataclass(frozen=True)
class Modeller:
    """Makes the models of one output. Its methods that take `runs` take those of one level."""

    output: str
    options: Modelling

    @property
    def spec(self) -> Spec:
        return spec_of(self.options.kernel)

    @property
    def asked(self) -> str | None:
        """The transform. Under a logarithm the mean of a random output would be lost, so none is tried."""
        is_random = self.options.noisy and self.output not in self.options.errors
        return None if is_random and self.options.transform == "auto" else self.options.transform

    async def fit(self, data: Dataset) -> Scales:
        """A level stands on the same scale of the one below, or else its plainest. Empty ones are skipped."""
        *cheap, runs = filter(None, data.by_level)
        below: list[Scaled] = []
        for each in cheap:
            below = await self.plain_and_logged(each, below)
        parts, shifted = await together([self.plain_and_logged(runs, below), self._shifted(runs, below)])
        lead = await lead_of(parts, y := runs.values(self.output))
        return await _weighed(parts + shifted if self._blends_scales else [lead], lead, y)

    async def refit(self, runs: Dataset, like: Scales, unseen: np.ndarray) -> Scales:
        """The same scales and kernels from nothing but these runs.

        The levels below keep their parameters, but lose their runs at the `unseen` points, which would give
        those away.
        """
        work, transforms = [], transforms_for(y := runs.values(self.output))
        for part in like.parts:
            transform, names = transforms[part.transform.name], list(part.model.spec.kernels)
            kernels = tuple(names[member.choice] for member in part.model.members)
            below = [part.lower.without(unseen)] if part.lower else []
            work.append(self.fitted(runs, transform if transform.admits(y) else LINEAR, below, kernels))
        parts = await together(work)
        lead = next((each for each in parts if each.transform is like.lead.transform), parts[0])
        return await _weighed(parts, lead, y)

    async def plain_and_logged(self, runs: Dataset, below: Sequence[Scaled]) -> list[Scaled]:
        """Fits on the scales that may lead."""
        y, asked = runs.values(self.output), self.asked
        if asked != "auto":
            return [await self.fitted(runs, self.admitted(runs, LOG if asked else LINEAR), below)]
        may_log = (
            not self.spec.as_published
            and 0 < LEAST_SPAN * y.min() < y.max()
            and len(y) >= runs.space.dim + SPARE_TO_LOG
        )
        return await together(self.fitted(runs, each, below) for each in (LINEAR, LOG)[: 1 + bool(may_log)])

    async def fitted(
        self, runs: Dataset, transform: Transform, below: Sequence[Scaled], only: tuple[str, ...] = ()
    ) -> Scaled:
        """An exact output on one level needs nothing of its model, which is then made only if it is used."""
        lower = next((each for each in below if each.transform is transform), below[0] if below else None)
        if lower or self.options.noisy or self.output in runs.errors:
            model = self.unfitted(runs, transform, lower).model
            return Scaled(model, transform, lower, await model.fitting(only))
        X, z = map(on_host, (runs.X, transform.apply(runs.values(self.output))))
        distinct = Runs(X, z, cube_on_host(runs.space), CONSTANT)
        warn_of_conflicts([runs.ids[pair].tolist() for pair in distinct.conflicts])
        spec = self.spec_for(runs, only)
        chosen = await select(distinct, spec, torch.device(self.options.device))

        def made() -> Kriging:
            model = self.unfitted(runs, transform, None).model
            model.members = [each.member(spec) for each in chosen] or model.members
            model.predictor()
            return model.eval()

        return Scaled(made, transform, None, chosen)

    def spec_for(self, runs: Dataset, only: tuple[str, ...] = ()) -> Spec:
        cube = runs.space.cube
        return replace(
            self.spec, only=only, categories={each: len(cube.choices[each]) for each in cube.categories}
        )

    @property
    def _blends_scales(self) -> bool:
        return self.spec.searches and self.asked == "auto"

    async def _shifted(self, runs: Dataset, below: Sequence[Scaled]) -> list[Scaled]:
        """Fits on those shifted scales that do better than the plain one with one quick kernel."""
        _, _, *shifted = transforms_for(y := runs.values(self.output)).values()
        if not self._blends_scales or len(np.unique(y)) < runs.space.dim + SPARE_TO_SHIFT:
            return []
        scouts = await together(self.fitted(runs, each, below, SCOUT) for each in (LINEAR, *shifted))
        plain, *risks = await together(each.risk() for each in scouts)
        better = [each for each, risk in zip(shifted, risks, strict=True) if risk < plain]
        return await together(self.fitted(runs, each, below) for each in better)

    def restore(self, runs: Dataset, record: Mapping[str, Any], lower: Scaled | None) -> Scaled:
        name = record.get("transform", "log" if record["logged"] else None)
        model = (scaled := self.unfitted(runs, transforms_for(runs.values(self.output))[name], lower)).model
        records = [record, *record.get("others", [])]
        model.members = [model.spec.member(each, model.dim, model.bounds.device) for each in records]
        model.profile = model.profile and NoiseProfile(model.bounds, record.get("profile"))
        return scaled

    def unfitted(self, runs: Dataset, transform: Transform, lower: Scaled | None) -> Scaled:
        (X, y, variances), cube = self.tensors(runs, transform), runs.space.cube
        data, options = (X, y[:, None], None if variances is None else variances[:, None]), self.options
        if lower is None:
            box: dict[str, Any] = {
                "bounds": on_host(cube.bounds),
                "log_inputs": cube.log_inputs,
                "cat_dims": cube.categories,
            }
            model = Kriging(*data, kernel=options.kernel, noisy=options.noisy, **box)
        else:
            model = HierarchicalKriging(*data, lower=lower.model, kernel=options.kernel, noisy=options.noisy)
        model.run_ids = runs.ids.tolist()
        return Scaled(model, transform, lower)

    def admitted(self, runs: Dataset, transform: Transform) -> Transform:
        """The transform, or none if some run forbids it."""
        if transform.admits(y := runs.values(self.output)):
            return transform
        if self.options.transform == transform.name:
            run = runs.ids[y.argmin()]
            warn(f"Run {run} gave {y.min():g}, so {self.output} is modelled without the logarithm.")
        return LINEAR

    def tensors(self, runs: Dataset, transform: Transform) -> tuple[Tensor, Tensor, Tensor | None]:
        """The inputs, the outputs and any known variances. A run that states none gets the largest."""
        y, errors, device = runs.values(self.output), runs.errors.get(self.output), self.options.device
        X, z = (on_host(each).to(device) for each in (runs.X, transform.apply(y)))
        if errors is None or np.isnan(errors).all():
            return X, z, None
        errors = np.where(np.isnan(errors), np.nanmax(errors), errors)
        return X, z, on_host((errors * transform.slope(y)) ** 2).to(device)


async def lead_of(plain_and_logged: Sequence[Scaled], y: np.ndarray) -> Scaled:
    plain, logged = plain_and_logged[0], plain_and_logged[-1]
    if logged is plain:
        return plain
    risk, logged_risk = await together([plain.risk(), logged.risk()])
    loses_most = np.median(y) < min(risk, SMALL * y.max())
    return logged if logged_risk < risk * (TOLERATED if loses_most else 1 / CLEARLY) else plain


async def _weighed(parts: list[Scaled], lead: Scaled, y: np.ndarray) -> Scales:
    """Where most outputs are small, a logarithm that leads is always kept, since they rest on it."""
    if len(parts) == 1:
        return Scales(parts, [1.0], lead)
    risks = await together(each.risk() for each in parts)
    if lead.transform is LOG and np.median(y) < SMALL * y.max():
        risks[parts.index(lead)] = min(risks[parts.index(lead)], CLEARLY * min(risks))
    weights = weights_of(risks, 2 * len(y))  # Each scale is a blend itself, so fewer fit in the memory.
    return Scales([parts[place] for place in weights], list(weights.values()), lead)
