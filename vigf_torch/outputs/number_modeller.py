"""Fits an output that is a number on the scales that suit it, and weighs them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vigf_torch.data import Dataset
from vigf_torch.models import selection
from vigf_torch.models.batching import together
from vigf_torch.models.family import SCOUT
from vigf_torch.models.geometry import cube_of
from vigf_torch.models.levels import basis_on
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.noise import warn_of_conflicts
from vigf_torch.models.profile import noise_of, with_learnt_profile
from vigf_torch.models.spec import Member
from vigf_torch.models.tensors import HOST, on_host, outside_inference
from vigf_torch.models.training import TrainingSet
from vigf_torch.models.trends import CONSTANT
from vigf_torch.outputs.modeller import Modeller, kernels_of
from vigf_torch.outputs.scales import Scales
from vigf_torch.outputs.transformed import Transformed
from vigf_torch.outputs.transforms import LINEAR, LOG, Transform, transforms_for

# The logarithm steers the design towards small outputs, so it leads only if it cuts the risk by this factor.
CLEARLY = 1.5
# But if most outputs are below this share of the largest, and below the plain scale's risk, then that scale
# says nothing of most of the box. The logarithm then leads even with several times the risk.
SMALL, TOLERATED = 0.02, 5.0
SPARE_TO_SHIFT = 5


class NumberModeller(Modeller):
    async def fit(self, data: Dataset) -> Scales:
        """A level stands on the same scale of the one below, or else on its plainest."""
        *cheap, runs = filter(None, data.by_level)
        below: list[Transformed] = []
        for level in cheap:
            below = await self._plain_and_logged(level, below)
        parts, shifted = await together([self._plain_and_logged(runs, below), self._shifted(runs, below)])
        lead = await _lead_of(parts)
        return await _weighed(parts + shifted if self._blends_scales else [lead], lead)

    async def refit(self, like: Scales, runs: Dataset, unseen: np.ndarray) -> Scales:
        values = runs.values(self.output)
        transforms = transforms_for(values)
        fits = []
        for part in like.parts:
            transform = transforms[part.transform.name]
            transform = transform if transform.admits(values) else LINEAR
            fits.append(
                self.fitted(runs, transform, self.without(part.lower, unseen), kernels_of(part.mixture))
            )
        parts = await together(fits)
        lead = next((part for part in parts if part.transform is like.lead.transform), parts[0])
        return await _weighed(parts, lead)

    async def lead(self, runs: Dataset, lower: Transformed | None) -> Transformed:
        return await _lead_of(await self._plain_and_logged(runs, [lower] if lower else []))

    async def fitted(
        self, runs: Dataset, transform: Transform, lower: Transformed | None, kernels: tuple[int, ...] = ()
    ) -> Transformed:
        """On one scale, with these `kernels` or, by default, with all that have a chance."""
        spec = self.spec_for(runs, kernels)
        training = self._training(runs, transform, lower)
        warn_of_conflicts(training.conflicts, runs.ids)
        training = await with_learnt_profile(training, spec)
        selected = await selection.select(training, spec, self.device)
        mixture = self._mixture(runs, training, selected.members, lower)
        return Transformed(mixture, transform, runs, self.values(runs), lower, selected)

    async def refined(self, like: Transformed) -> Transformed:
        training, members = like.mixture.training, like.mixture.members
        selected = await selection.refine(training, self.spec_for(like.runs), members)
        mixture = self._mixture(like.runs, training, selected.members, like.lower)
        return Transformed(mixture, like.transform, like.runs, like.values, like.lower, selected)

    def conditioned(self, like: Transformed, runs: Dataset, lower: Transformed | None) -> Transformed:
        profile = like.mixture.record().get("profile")
        training = self._training(runs, like.transform, lower, profile, earlier=like.mixture.training)
        warn_of_conflicts(training.conflicts, runs.ids)
        mixture = like.mixture.on(training, lower and lower.mixture)
        return Transformed(mixture, like.transform, runs, self.values(runs), lower)

    def restore(self, runs: Dataset, record: Mapping[str, Any], lower: Transformed | None) -> Transformed:
        name = record.get("transform", LOG.name if record.get("logged") else None)
        transform = transforms_for(runs.values(self.output))[name]
        spec = self.spec_for(runs)
        members = [
            spec.member(each, runs.space.dim, self.device) for each in (record, *record.get("others", []))
        ]
        training = self._training(runs, transform, lower, record.get("profile"))
        return Transformed(
            self._mixture(runs, training, members, lower), transform, runs, self.values(runs), lower
        )

    def guides(self, top: Transformed) -> list[Mixture]:
        return [top.mixture]

    def variances(self, runs: Dataset, transform: Transform) -> np.ndarray | None:
        """Those that the runs state, on a scale. A run that states none gets the largest."""
        errors = runs.errors.get(self.output)
        if errors is None or np.isnan(errors).all():
            return None
        errors = np.where(np.isnan(errors), np.nanmax(errors), errors)
        return (errors * transform.slope(runs.values(self.output))) ** 2

    @outside_inference()
    def _training(
        self,
        runs: Dataset,
        transform: Transform,
        lower: Transformed | None,
        profile: Mapping[str, Any] | None = None,
        earlier: TrainingSet | None = None,
    ) -> TrainingSet:
        """A plain one is made on the host, where a fit reads it, which spares many waits for a GPU."""
        is_plain = not (lower or earlier or self.options.noisy)
        device = HOST if is_plain else self.device
        cube, spec = cube_of(runs.space, device), self.spec_for(runs)
        X = on_host(runs.X).to(device)
        y = on_host(transform.apply(runs.values(self.output))).to(device)
        stated = self.variances(runs, transform)
        variances = None if stated is None else on_host(stated).to(device)
        stochastic = noise_of(variances, self.options.noisy, profile, cube, spec)
        basis = basis_on(lower.mixture, X, affine=spec.is_blend) if lower else CONSTANT
        return TrainingSet(X, y, cube, basis=basis, stochastic=stochastic, earlier=earlier)

    @outside_inference()
    def _mixture(
        self, runs: Dataset, training: TrainingSet, members: Sequence[Member], lower: Transformed | None
    ) -> Mixture:
        training = training.moved_to(cube_of(runs.space, self.device))
        return Mixture(training, members, is_cautious=self.spec.is_blend, lower=lower and lower.mixture)

    async def _plain_and_logged(self, runs: Dataset, below: Sequence[Transformed]) -> list[Transformed]:
        transforms = [LINEAR, LOG] if self.may_log(runs) else [self.stated_transform(runs)]
        return await together(self.fitted(runs, each, _lower_for(each, below)) for each in transforms)

    @property
    def _blends_scales(self) -> bool:
        return self.spec.is_blend and self.asked == "auto"

    async def _shifted(self, runs: Dataset, below: Sequence[Transformed]) -> list[Transformed]:
        _, _, *shifted = transforms_for(y := runs.values(self.output)).values()
        if not self._blends_scales or len(np.unique(y)) < runs.space.dim + SPARE_TO_SHIFT:
            return []
        scouts = await together(
            self.fitted(runs, each, _lower_for(each, below), (SCOUT,)) for each in (LINEAR, *shifted)
        )
        plain, *risks = await together(each.risk() for each in scouts)
        better = [each for each, risk in zip(shifted, risks, strict=True) if risk < plain]
        return await together(self.fitted(runs, each, _lower_for(each, below)) for each in better)


def _lower_for(transform: Transform, below: Sequence[Transformed]) -> Transformed | None:
    same = [model for model in below if model.transform is transform]
    return next(iter([*same, *below]), None)


async def _lead_of(plain_and_logged: Sequence[Transformed]) -> Transformed:
    plain, logged = plain_and_logged[0], plain_and_logged[-1]
    if logged is plain:
        return plain
    y = plain.values
    risk, logged_risk = await together([plain.risk(), logged.risk()])
    loses_most = np.median(y) < min(risk, SMALL * y.max())
    return logged if logged_risk < risk * (TOLERATED if loses_most else 1 / CLEARLY) else plain


async def _weighed(parts: list[Transformed], lead: Transformed) -> Scales:
    """Where most outputs are small, a logarithm that leads is always kept, since they rest on it."""
    if len(parts) == 1:
        return Scales(parts, [1.0], lead)
    y = lead.values
    risks = await together(each.risk() for each in parts)
    if lead.transform is LOG and np.median(y) < SMALL * y.max():
        risks[parts.index(lead)] = min(risks[parts.index(lead)], CLEARLY * min(risks))
    weights = selection.weights_of(
        risks, 2 * len(y)
    )  # Each scale is a blend itself, so fewer fit in the memory.
    return Scales([parts[place] for place in weights], list(weights.values()), lead)
