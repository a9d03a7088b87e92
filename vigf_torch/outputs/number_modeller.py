"""Fits an output that is a number on the scales that suit it, and weighs them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vigf_torch.bounds import UNBOUNDED
from vigf_torch.data import Dataset
from vigf_torch.models import selection
from vigf_torch.models.batching import together
from vigf_torch.models.contradiction import contradicted
from vigf_torch.models.family import SCOUT
from vigf_torch.models.geometry import cube_of
from vigf_torch.models.jumps import Jumps
from vigf_torch.models.levels import basis_on
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.noise import warn_of_conflicts
from vigf_torch.models.profile import noise_of, with_learnt_profile
from vigf_torch.models.spec import Member
from vigf_torch.models.tensors import HOST, on_host, outside_inference
from vigf_torch.models.training import TrainingSet
from vigf_torch.models.trends import CONSTANT
from vigf_torch.outputs.censoring import guessed_beyond, values_beyond
from vigf_torch.outputs.folds import Folds
from vigf_torch.outputs.modeller import Modeller, kernels_of
from vigf_torch.outputs.scales import Scales
from vigf_torch.outputs.transformed import Transformed
from vigf_torch.outputs.transforms import (
    LINEAR,
    LOG,
    Pivoted,
    Transform,
    pivoted_at,
    transform_name,
    transforms_for,
)

# The logarithm steers the design towards small outputs, so it leads only if it cuts the risk by this factor.
CLEARLY = 1.5
# Where half of the outputs are below this share of the largest, the plain scale may say nothing of most of
# the box. It is then the plain scale that must be clearly better, and the logarithm stays in the blend.
SMALL = 0.02
# A second pivoted scale is this many times narrower, for an output that spans more decades.
NARROWER = 10
# The values beyond a bound and the kernels are found in turns, so many times.
TURNS = 2


class NumberModeller(Modeller):
    async def fit(self, data: Dataset) -> Scales:
        """A level stands on the same scale of the one below, or else on the first of that level's two."""
        models: list[Transformed] = []
        for runs in filter(None, data.by_level):
            is_top = runs is data.top
            scouts = await self._scouts(runs, models, may_shift=is_top and self.spec.is_blend)
            if is_top and not self.spec.is_blend:
                return Scales.alone(await _lead_of(scouts))
            models = await together(map(self._in_full, await _best_two(scouts)))
        return await _weighed(models, await _lead_of(models))

    def with_any_jumps(self, scales: Scales) -> Scales:
        """A named kernel keeps its own bands."""
        return scales.with_any_jumps() if self.spec.is_blend else scales

    async def uncensored(self, data: Dataset) -> Dataset:
        if not any(self._resting_sides(runs).any() for runs in filter(None, data.by_level)):
            return data
        values, lower = data.values(self.output).copy(), None
        for runs in filter(None, data.by_level):
            runs = await self._uncensored(runs, lower)
            values[np.isin(data.ids, runs.ids)] = runs.values(self.output)
            if runs.level[0] < data.levels - 1:
                lower = await self.fitted(runs, LINEAR, lower)
        return data.with_only(self.output, values)

    async def refit(self, like: Scales, runs: Dataset, unseen: np.ndarray) -> Scales:
        runs = await self._of_a_fold(like, runs, unseen)
        fits = []
        for part in like.parts:
            transform = _placed(part.transform, runs.values(self.output))
            lower = self.without(part.lower, unseen)
            fits.append(self.fitted(runs, transform, lower, kernels_of(part.mixture)))
        parts = await together(fits)
        lead = next((part for part in parts if part.transform is like.lead.transform), parts[0])
        return await _weighed(parts, lead)

    async def extended(self, like: Scales, runs: Dataset, unseen: np.ndarray) -> Scales:
        """The parameters and the weights that a `refit` has found, on further runs. It is for one level."""
        runs = await self._of_a_fold(like, runs, unseen)
        parts = []
        for part in like.parts:
            placed = replace(part, transform=_placed(part.transform, runs.values(self.output)))
            parts.append(self.conditioned(placed, runs, None))
        return Scales(parts, like.weights, parts[0])

    async def lead(self, runs: Dataset, lower: Transformed | None) -> Transformed:
        scouts = await self._scouts(runs, [lower] if lower else [], may_shift=False)
        plain = [scout for scout in scouts if scout.transform in (LINEAR, LOG)]
        rivals = plain if _is_mostly_small(plain[0].values) else [await _lead_of(plain)]
        if pivoted := [scout for scout in scouts if scout not in plain]:
            risks = await together(scout.risk() for scout in pivoted)
            if CLEARLY * min(risks) < min(await together(rival.risk() for rival in rivals)):
                rivals = [pivoted[np.argmin(risks)]]
        return await _lead_of(await together(map(self._in_full, rivals)))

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
        return Transformed(mixture, transform, runs, self.values(runs), lower, selected, self._focus(runs))

    async def refined(self, like: Transformed) -> Transformed:
        """The gradients of the runs that have come since are tested first."""
        if wrong := self._contradicted(like.runs)[1]:
            distrusting = replace(like, wrong_gradients=(*like.wrong_gradients, *wrong))
            like = self.conditioned(distrusting, like.runs, like.lower)
        training, members = like.mixture.training, like.mixture.members
        selected = await selection.refine(training, self.spec_for(like.runs), members)
        mixture = self._mixture(like.runs, training, selected.members, like.lower)
        return replace(like, model=mixture, selection=selected, focus=None)

    def conditioned(self, like: Transformed, runs: Dataset, lower: Transformed | None) -> Transformed:
        profile = like.mixture.record().get("profile")
        runs = self._keeping(runs, like.runs.differentiated(self.output), like.wrong_gradients)
        training = self._training(runs, like.transform, lower, profile, earlier=like.mixture.training)
        warn_of_conflicts(training.conflicts, runs.ids)
        mixture = like.mixture.on(training, lower.mixture if lower else None)
        return Transformed(
            mixture, like.transform, runs, self.values(runs), lower, wrong_gradients=like.wrong_gradients
        )

    def restore(self, runs: Dataset, record: Mapping[str, Any], lower: Transformed | None) -> Transformed:
        transform = transforms_for(runs.values(self.output)).get(transform_name(record))
        transform = transform or Pivoted(pivot=record["pivot"], width=record["width"])
        in_use = np.isin(range(runs.space.dim), record.get("derivatives", []))
        wrong = tuple(record.get("wrong_gradients", ()))
        runs = self._keeping(runs, in_use, wrong)
        spec = self.spec_for(runs)
        members = [
            spec.member(each, runs.space.dim, self.device) for each in (record, *record.get("others", []))
        ]
        training = self._training(runs, transform, lower, record.get("profile"))
        mixture = self._mixture(runs, training, members, lower)
        jumps = Jumps.restore(mixture.training, record["jumps"]) if "jumps" in record else None
        return Transformed(
            mixture, transform, runs, self.values(runs), lower, jumps=jumps, wrong_gradients=wrong
        )

    def guides(self, top: Transformed) -> list[Mixture]:
        return [top.mixture]

    def variances(self, runs: Dataset, transform: Transform) -> np.ndarray | None:
        """Those that the runs state, on a scale."""
        errors = self.stated_errors(runs, transform)
        return None if errors is None else errors[:, 0] ** 2

    def gradients(self, runs: Dataset, transform: Transform) -> np.ndarray | None:
        """Those that the runs give, on a scale."""
        if not runs.differentiated(self.output).any():
            return None
        return runs.derivatives[self.output] * transform.slope(self.values(runs))

    def usable(self, runs: Dataset) -> Dataset:
        """The model goes on past a bound, where the simulator is flat."""
        return runs.with_derivatives(self.output, self._resting_sides(runs)[:, None] == 0)

    async def _of_a_fold(self, like: Scales, runs: Dataset, unseen: np.ndarray) -> Dataset:
        """The values beyond a bound are found again, without the fold."""
        if not self._resting_sides(runs).any():
            return runs
        return await self._uncensored(runs, self.without(like.lead.lower, unseen))

    def _trusted(self, runs: Dataset) -> Dataset:
        """With only the usable derivatives that agree with the values."""
        return self._keeping(runs, *self._contradicted(runs))

    def _contradicted(self, runs: Dataset) -> tuple[np.ndarray, tuple[int, ...]]:
        """For each input whether its derivatives are sound, and the ids of the runs whose are not."""
        runs = self.usable(runs)
        if not runs.differentiated(self.output).any():
            return np.ones(runs.space.dim, bool), ()
        wrong = contradicted(self._training(runs, LINEAR, None), self.spec_for(runs).categories)
        return ~np.isin(range(runs.space.dim), wrong.inputs), tuple(runs.ids[wrong.runs].tolist())

    def _keeping(self, runs: Dataset, in_use: np.ndarray, wrong_runs: tuple[int, ...]) -> Dataset:
        """Only the usable derivatives in the inputs that are `in_use`, and none of the `wrong_runs`."""
        is_sound = ~np.isin(runs.ids, wrong_runs)
        return self.usable(runs).with_derivatives(self.output, is_sound[:, None] & in_use)

    def _resting_sides(self, runs: Dataset) -> np.ndarray:
        """As `Bounds.sides`. A random result on a bound says little of where its mean lies, so it is 0."""
        if self.bounds == UNBOUNDED or self.options.noisy:
            return np.zeros(len(runs), int)
        return self.bounds.sides(runs.values(self.output))

    async def _uncensored(self, runs: Dataset, lower: Transformed | None) -> Dataset:
        """The kink at a bound would spoil the fit everywhere, so the runs are made to go on past it."""
        sides, values = self._resting_sides(runs), self.bounds.clip(runs.values(self.output)).copy()
        is_free, runs = sides == 0, self._trusted(runs)
        if is_free.all() or not is_free.any():
            return runs.with_only(self.output, values)
        if is_free.sum() < runs.space.dim + 2:
            return runs.with_only(
                self.output, guessed_beyond(runs.space.cube.embed(runs.unit), values, sides)
            )
        model = await self.fitted(runs[is_free], LINEAR, lower)
        for turn in range(TURNS):
            if turn:
                of_all = await self.fitted(runs.with_only(self.output, values), LINEAR, lower)
                model = self.conditioned(of_all, runs[is_free], lower)
            values[~is_free] = values_beyond(model.mixture, runs.X[~is_free], sides[~is_free], self.bounds)
        return runs.with_only(self.output, values)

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
        gradients = self.gradients(runs, transform)
        return TrainingSet(
            X, y, cube, basis=basis, stochastic=stochastic, given_gradients=gradients, earlier=earlier
        )

    @outside_inference()
    def _mixture(
        self, runs: Dataset, training: TrainingSet, members: Sequence[Member], lower: Transformed | None
    ) -> Mixture:
        training = training.moved_to(cube_of(runs.space, self.device))
        return Mixture(
            training, members, is_cautious=self.spec.is_blend, lower=lower.mixture if lower else None
        )

    async def _scouts(
        self, runs: Dataset, below: Sequence[Transformed], may_shift: bool
    ) -> list[Transformed]:
        """A fit of one quick kernel on each scale that has a chance, with the derivatives that are sound."""
        in_use, wrong = self._contradicted(runs)
        runs = self._keeping(runs, in_use, wrong)
        values = runs.values(self.output)
        transforms = [LINEAR, LOG] if self.may_log(runs) else [self.stated_transform(runs)]
        may_bend = self.asked == "auto" and len(np.unique(values)) >= self.least_to_choose(runs)
        if may_bend and self.spec.is_blend and (focus := self._focus(runs)):
            transforms += [focus, replace(focus, width=focus.width / NARROWER)]
        if may_bend and may_shift and not self.limits:  # A shifted logarithm may fall short of a limit.
            transforms += [each for each in transforms_for(values).values() if each not in (LINEAR, LOG)]
        kernels = (SCOUT,) if self.spec.is_blend else ()
        scouts = await together(
            self.fitted(runs, each, _lower_for(each, below), kernels) for each in transforms
        )
        return [replace(scout, wrong_gradients=wrong) for scout in scouts]

    def _focus(self, runs: Dataset) -> Pivoted | None:
        """The scale about its threshold, if it has just one."""
        if len(self.limits) != 1:
            return None
        return pivoted_at(self.limits[0], runs.values(self.output), Folds.shares_of(runs))

    async def _in_full(self, scout: Transformed) -> Transformed:
        """With all kernels, on the scout's scale."""
        if not self.spec.is_blend:
            return scout
        training = scout.mixture.training
        selected = await selection.select(training, self.spec_for(scout.runs), scouted=scout.selection)
        mixture = self._mixture(scout.runs, training, selected.members, scout.lower)
        return replace(scout, model=mixture, selection=selected)


def _placed(transform: Transform, values: np.ndarray) -> Transform:
    """The same kind of scale for other values, if it admits them."""
    placed = transforms_for(values).get(transform.name, transform)
    return placed if placed.admits(values) else LINEAR


def _lower_for(transform: Transform, below: Sequence[Transformed]) -> Transformed | None:
    same = [model for model in below if model.transform.name == transform.name]
    return next(iter([*same, *below]), None)


def _is_mostly_small(values: np.ndarray) -> bool:
    return bool(values.min() > 0 and np.median(values) < SMALL * values.max())


async def _best_two(scouts: Sequence[Transformed]) -> list[Transformed]:
    """The better of the plain scale and the logarithm, and then the best of all the others.

    Where most outputs are small, no scout can tell a front from a wide range, so it is those two.
    """
    if _is_mostly_small(scouts[0].values) and any(scout.transform is LOG for scout in scouts):
        return [scout for scout in scouts if scout.transform in (LINEAR, LOG)]
    first = await _lead_of(scouts, margin=1.0)
    others = [scout for scout in scouts if scout is not first]
    risks = await together(other.risk() for other in others)
    return [first, others[np.argmin(risks)]] if others else [first]


async def _lead_of(models: Sequence[Transformed], margin: float = CLEARLY) -> Transformed:
    """The one on the plain scale or the one on the logarithm, of those that there are."""
    by_transform = {model.transform: model for model in models}
    if LINEAR not in by_transform or LOG not in by_transform:
        return by_transform.get(LINEAR) or by_transform.get(LOG) or models[0]
    plain, logged = by_transform[LINEAR], by_transform[LOG]
    plain_risk, logged_risk = await together([plain.risk(), logged.risk()])
    margin = 1 / margin if _is_mostly_small(plain.values) else margin
    return logged if margin * logged_risk < plain_risk else plain


async def _weighed(parts: list[Transformed], lead: Transformed) -> Scales:
    if len(parts) == 1:
        return Scales(parts, [1.0], lead)
    risks = await together(part.risk() for part in parts)
    for place, part in enumerate(parts):
        if part.transform is LOG and _is_mostly_small(part.values) and np.median(part.values) < min(risks):
            risks[place] = min(risks[place], CLEARLY * min(risks))
    # Each scale is a blend itself, so fewer fit in the memory.
    weights = selection.weights_of(risks, 2 * max(len(lead.runs), lead.mixture.training.worth))
    return Scales([parts[place] for place in weights], list(weights.values()), lead)
