"""Fits an output that is an array, through its principal components. docs/method.md gives the method."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from vigf_torch.data import Dataset
from vigf_torch.models import selection
from vigf_torch.models.batching import together
from vigf_torch.models.family import SCOUT
from vigf_torch.models.geometry import cube_of
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.noise import Stochastic
from vigf_torch.models.risk import risk
from vigf_torch.models.spec import Member
from vigf_torch.models.tensors import in_blocks, on_host, outside_inference
from vigf_torch.models.training import LEAST_SHAPE, TrainingSet
from vigf_torch.outputs.components import Components, Own
from vigf_torch.outputs.folds import between_runs, sampled_places
from vigf_torch.outputs.modeller import Modeller, Plan, kernels_of
from vigf_torch.outputs.number_modeller import NumberModeller
from vigf_torch.outputs.pca import PCA
from vigf_torch.outputs.scales import Scales
from vigf_torch.outputs.transformed import Transformed
from vigf_torch.outputs.transforms import LINEAR, LOG, Transform
from vigf_torch.support.arrays import root_mean_square

# A component is offered kernels of its own if it has this share of the shared kernels' squared error.
WORTH_ITS_OWN = 0.1
# Kernels that are fitted to one component flatter themselves far more, so their risk counts so many times.
CAUTION = 2.0
# For a criterion, so many components have a model each. The rest are dealt into sums with their variance.
LEADING, SUMS = 3, 4


class ArrayModeller(Modeller):
    async def fit(self, data: Dataset) -> Scales:
        """Kernels that suit one component over the box may take it for noise where aimed runs gather."""
        transform, plan = await self._transform(data), Plan(own={} if self.is_measured else None)
        return Scales.alone(await self._fitted_levels(data, transform, plan))

    async def refit(self, like: Scales, runs: Dataset, unseen: np.ndarray) -> Scales:
        """It finds its own components too, so that what they miss is a part of its error."""
        model = _components(like.lead)
        own = {each.component: kernels_of(each.model) for each in model.own}
        plan = Plan(kernels_of(model.shared) if model.pca.shapes.size else (), own)
        lower = self.without(like.lead.lower, unseen)
        return Scales.alone(await self._fitted(runs, like.lead.transform, lower, plan))

    async def lead(self, runs: Dataset, lower: Transformed | None) -> Transformed:
        """All components share their kernels, since a fit to one alone would chase its noise."""
        return await self._fitted(runs, self.stated_transform(runs), lower, Plan(own={}))

    async def refined(self, like: Transformed) -> Transformed:
        selected = await selection.refine(
            like.mixture.training, self.spec_for(like.runs), like.mixture.members
        )
        model = self._with_kernels(self._unfitted(like.runs, like.transform, like.lower), selected.members)
        return replace(like, model=self._truncated(model))

    def conditioned(self, like: Transformed, runs: Dataset, lower: Transformed | None) -> Transformed:
        """The components are found afresh, so only the kernels that they share carry over."""
        model = self._with_kernels(self._unfitted(runs, like.transform, lower), like.mixture.members)
        return Transformed(self._truncated(model), like.transform, runs, self.values(runs), lower)

    def restore(self, runs: Dataset, record: Mapping[str, Any], lower: Transformed | None) -> Transformed:
        transform = LOG if record["logged"] else LINEAR
        model = self._unfitted(runs, transform, lower)
        if record["shared"]:
            spec = self.spec_for(runs)
            members = [spec.member(each, runs.space.dim, self.device) for each in record["shared"]]
            model = self._with_kernels(model, members)
        own = []
        for each in record["own"]:
            column = self._component(runs, transform, model.pca, each["component"])
            alone = self._of_scores.restore(column, each, None)
            own.append(Own(each["component"], alone.mixture, each["share"]))
        model = replace(model, pca=model.pca.first(record["components"]), own=own)
        return Transformed(model, transform, runs, self.values(runs), lower)

    def guides(self, top: Transformed) -> list[Mixture]:
        """The components are those of all levels together, and each level lends its shared kernels."""
        levels = top.levels
        transform = LOG if all(level.transform is LOG for level in levels) else LINEAR
        scores = PCA.of(transform.apply(np.vstack([level.values for level in levels]))).scores
        sums = [scores[:, LEADING + first :: SUMS].sum(axis=1) for first in range(SUMS)]
        columns = [*scores.T[:LEADING], *sums][: max(1, scores.shape[1])]
        ends = np.cumsum([len(level.runs) for level in levels])
        guides = []
        for column in columns:
            model = None
            for level, values in zip(levels, np.split(column, ends[:-1]), strict=True):
                model = self._of_scores.restore(
                    level.runs.with_only(self.output, values), level.mixture.record(), model
                )
            assert model
            guides.append(model.mixture)
        return guides

    async def _transform(self, data: Dataset) -> Transform:
        """The logarithm if it is asked for, or if a quick fit to a sample of the places does better on it."""
        if not (self.may_log(data.top) and LOG.admits(self.values(data))):
            return self.stated_transform(data)
        places, errors = sampled_places(self.values(data.top)), data.error_table(self.output)
        sampled = data.with_only(
            self.output, self.values(data)[:, places], None if errors is None else errors[:, places]
        )
        scout = ArrayModeller(self.output, self.options.changed(kernel="auto"))
        plan = Plan((SCOUT,), own={})
        scouts = await together(scout._fitted_levels(sampled, each, plan) for each in (LINEAR, LOG))
        return min(scouts, key=lambda model: root_mean_square(model.loo_errors())).transform

    async def _fitted_levels(self, data: Dataset, transform: Transform, plan: Plan) -> Transformed:
        model = None
        for runs in filter(None, data.by_level):
            model = await self._fitted(runs, transform, model, plan)
        assert model
        return model

    async def _fitted(
        self, runs: Dataset, transform: Transform, lower: Transformed | None, plan: Plan
    ) -> Transformed:
        model = self._unfitted(runs, transform, lower)
        if model.pca.shapes.size:
            selected = await selection.select(model.shared.training, self.spec_for(runs, plan.kernels))
            model = self._truncated(self._with_kernels(model, selected.members))
            model = replace(model, own=await self._own_models(model, runs, transform, plan))
        return Transformed(model, transform, runs, self.values(runs), lower)

    async def _own_models(
        self, model: Components, runs: Dataset, transform: Transform, plan: Plan
    ) -> list[Own]:
        """The components that are predicted worst are offered kernels of their own."""
        shared = model.shared
        errors = (shared.training.scale * shared.loo_errors).cpu().numpy()
        shares = shared.shares.cpu().numpy()
        offered = plan.own
        if offered is None:
            squares = shares @ errors**2
            offered = dict.fromkeys(np.flatnonzero(squares >= WORTH_ITS_OWN * squares.sum()).tolist(), ())
        components = [component for component in offered if component < len(model.pca.shapes)]
        if not components:
            return []

        columns = [self._component(runs, transform, model.pca, component) for component in components]
        alone = await together(
            self._of_scores.fitted(column, LINEAR, None, offered[component])
            for component, column in zip(components, columns, strict=True)
        )
        stds = in_blocks(shared.moments, between_runs(runs), shared.block, shared.device)[:, 1]
        own = []
        for component, fitted in zip(components, alone, strict=True):
            risks = [CAUTION * await fitted.risk(), risk(errors[:, component], shares, stds[:, component])]
            if weight := selection.weights_of(risks, 1).get(0):
                own.append(Own(component, fitted.mixture, weight))
        return own

    @outside_inference()
    def _unfitted(self, runs: Dataset, transform: Transform, lower: Transformed | None) -> Components:
        values, gain = transform.apply(self.values(runs)), 0.0
        below = _components(lower) if lower else None
        if below:
            mean_below = in_blocks(below.mean, runs.X, below.block, below.device)
            gain = _gain(values, mean_below)
            values = values - gain * mean_below
        pca = self._pca(values, runs, transform)

        # The solver takes a single column for a number, so there are always two.
        scores = np.pad(pca.scores, [(0, 0), (0, max(0, 2 - pca.scores.shape[1]))])
        training = TrainingSet(
            on_host(runs.X).to(self.device),
            on_host(scores.T).to(self.device),
            cube_of(runs.space, self.device),
            stochastic=self._noise(runs, transform, pca),
            is_array=True,
        )
        member = self.spec_for(runs).unfitted(runs.space.dim, self.device, self.options.noisy)
        return Components(values, pca, Mixture(training, [member]), lower=below, gain=gain)

    def _with_kernels(self, model: Components, members: Sequence[Member]) -> Components:
        return replace(model, shared=Mixture(model.shared.training, members, is_cautious=self.spec.is_blend))

    def _truncated(self, model: Components) -> Components:
        """With as many components as lower the LOO error over the box.

        Where aimed runs gather, they also pin down components that are mere noise elsewhere, so all stay.
        """
        shared, available = model.shared, len(model.pca.shapes)
        if not available or (self.is_measured and not self.options.noisy):
            return model
        variances = _mean_squares(shared, shared.training.restore(shared.training.outputs).T)
        squared_errors = _mean_squares(shared, shared.training.scale * shared.loo_errors)
        gains = np.cumsum(variances - squared_errors)[:available]
        return replace(model, pca=model.pca.first(1 + int(gains.argmax())))

    @property
    def _of_scores(self) -> NumberModeller:
        return NumberModeller(self.output, self.options)

    def _pca(self, values: np.ndarray, runs: Dataset, transform: Transform) -> PCA:
        errors = self.stated_errors(runs, transform)
        if errors is None or not errors.any():
            return PCA.of(values)
        variances = np.mean((errors / errors.max()) ** 2, axis=1)
        # A few exact runs could not show all of the shapes.
        return PCA.weighted(values, 1 / variances.clip(max(np.quantile(variances, 0.25), LEAST_SHAPE)))

    def _noise(self, runs: Dataset, transform: Transform, pca: PCA) -> Stochastic | None:
        """The components follow the noise as well as the signal, so together they hold nearly all of it."""
        errors = self.stated_errors(runs, transform)
        if errors is None or not errors.any():
            return Stochastic() if self.options.noisy else None
        return Stochastic(on_host(np.mean((errors / pca.scale) ** 2, axis=1)).to(self.device))

    def _component(self, runs: Dataset, transform: Transform, pca: PCA, component: int) -> Dataset:
        """The runs with its scores as their output. Known noise is independent between places."""
        errors = self.stated_errors(runs, transform)
        if errors is not None:
            errors = np.linalg.norm(errors / pca.scale * pca.shapes[component], axis=1) / errors.shape[1]
        return runs.with_only(self.output, pca.scores[:, component], errors)


def _components(part: Transformed) -> Components:
    assert isinstance(part.model, Components)
    return part.model


def _mean_squares(mixture: Mixture, columns: Tensor) -> np.ndarray:
    """Over the box, of values at the mixture's distinct points."""
    return (mixture.shares @ columns.square()).cpu().numpy()


def _gain(values: np.ndarray, below: np.ndarray) -> float:
    """The slope of the runs on the level below, by least squares. Too few runs take that level as it is."""
    values = values - values.mean(axis=0)
    below = below - below.mean(axis=0)
    size = root_mean_square(below)
    if len(values) < 3 or not size:
        return 1.0
    return float(np.mean(values / size * (below / size)))
