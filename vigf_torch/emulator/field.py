"""The emulator of an array at one level and on one scale. docs/method.md gives the method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from vigf_torch.arrays import hypot, like, root_mean_square
from vigf_torch.data import Dataset
from vigf_torch.emulator.components import Components
from vigf_torch.emulator.modeller import Modeller
from vigf_torch.emulator.predictor import Predictor
from vigf_torch.emulator.scaled import Scaled
from vigf_torch.emulator.transforms import LINEAR
from vigf_torch.models import selection
from vigf_torch.models.conditioned import FEW_RUNS
from vigf_torch.models.noise import Stochastic
from vigf_torch.models.runs import Runs
from vigf_torch.models.shared import Shared
from vigf_torch.models.spec import Member
from vigf_torch.models.tensors import jacobian, on_host
from vigf_torch.models.trends import CONSTANT

# Components are offered kernels of their own while they have this share of the shared kernels' squared error,
# up to so many, and until so many have been no better for it.
WORTH_ITS_OWN, MOST_OWN, PATIENCE = 0.03, 6, 2
# Kernels that are fitted to one component flatter themselves far more, so their risk counts so many times.
CAUTION = 2.0
ALL = slice(None)


class Own(NamedTuple):
    """A component's own model, and its weight beside the shared one."""

    component: int
    scaled: Scaled
    weight: float


class Plan(NamedTuple):
    """The shared kernels to fit, and those of each component that has its own. By default it searches."""

    shared: tuple[str, ...] = ()
    own: Mapping[int, tuple[str, ...]] | None = None


@dataclass(frozen=True)
class Field:
    """`gain` times the mean of the level below, plus principal components that are emulated.

    Attributes:
        values: `n x p`, what the runs add to the level below.
        shared: The model of all components, also those that were not kept.
    """

    modeller: Modeller
    runs: Dataset
    values: np.ndarray
    components: Components
    shared: Shared | None = None
    own: Sequence[Own] = ()
    lower: "Field | None" = None
    gain: float = 0.0

    @classmethod
    def unfitted(cls, modeller: Modeller, runs: Dataset, Z: np.ndarray, lower: "Field | None") -> Self:
        """For runs whose `n x p` values on the model's scale are `Z`."""
        gain = 0.0
        if lower:
            below = lower.mean(runs.X)
            gain = _gain(Z, below)
            Z = Z - gain * below
        return cls(modeller, runs, Z, Components.of(Z), lower=lower, gain=gain)

    async def fit(self, plan: Plan) -> Self:
        if not self.components.shapes.size:
            return self
        runs, spec = self._shared_runs(), self.modeller.spec_for(self.runs, plan.shared)
        members = await selection.fitted(runs, spec)
        shared = Shared(
            runs, members or [Member(0, spec.new(0, runs.X.shape[1], runs.X.device), 1e-6)], spec.searches
        )
        errors, variances = (
            (shared.weights @ each.square()).cpu().numpy()[: len(self.components.shapes)]
            for each in (shared.errors, runs.restore(runs.outputs).T)
        )
        count = 1 + int(np.cumsum(variances - errors).argmax())
        worst = [int(each) for each in np.argsort(-errors[:count])[:MOST_OWN]]
        wanted = (
            {each: () for each in worst if errors[each] >= WORTH_ITS_OWN * errors.sum()}
            if plan.own is None
            else plan.own
        )
        own, risks = list[Own](), shared.risks().tolist()
        for tried, component in enumerate(each for each in wanted if each < count):
            if tried - len(own) == PATIENCE:
                break
            scaled = await self.modeller.fitted(self._scores(component), LINEAR, [], wanted[component])
            if weight := selection.weights_of(
                [CAUTION * max(scaled.loo_error(), scaled.doubt()), risks[component]], 1
            ).get(0):
                own.append(Own(component, scaled, weight))
        return replace(self, components=self.components.first(count), shared=shared, own=own)

    def plan(self) -> Plan:
        """To fit the same kernels to other runs."""
        names = list(self.modeller.spec.kernels)

        def kernels(members: Sequence[Member]) -> tuple[str, ...]:
            return tuple(names[each.choice] for each in members)

        own = {each.component: kernels(each.scaled.model.members) for each in self.own}
        return Plan(kernels(self.shared.members) if self.shared else (), own)

    def scores(self, points: np.ndarray) -> np.ndarray:
        """`q x k`. Like `mean` and `moments`, it also takes points that are a tensor."""
        return self._scores_at(points)[0]

    def mean(self, points: np.ndarray, places: Any = ALL) -> np.ndarray:
        """`q x p`, or at some of the places."""
        mean = self._own_mean(self.scores(points), places)
        return mean + self.gain * self.lower.mean(points, places) if self.lower else mean

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """`q x d x p`, the gradient of the mean."""
        slopes = self._spread_out(jacobian(self.scores, points, len(self.runs)).swapaxes(1, 2), ALL)
        return slopes + self.gain * self.lower.slopes(points) if self.lower else slopes

    def moments(self, points: np.ndarray, noise: bool, places: Any = ALL) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the std. What is truncated of a stochastic simulator is mostly noise, which reaches
        its mean in part."""
        (_, scale, scores, shapes), (predicted, apart) = self.components, self._scores_at(points)
        variance = shared = self._on_shared(lambda shared, X: shared.variance(X, noise), points)
        for component, predictor, weight, mark in self._predictors:
            own = predictor.at(points, noise).widened(1.0).std ** 2
            variance = variance + (weight * (own - shared[:, component]))[:, None] * like(mark, own)
        share = (scores.shape[1] + 1) / len(scores) if self.modeller.options.noisy and not noise else 1
        spread = (variance + apart) @ like(shapes[:, places], variance) ** 2
        std = scale * (spread + like(share * self._truncation[places], spread)) ** 0.5
        if not shapes.size and self._has_few_sites:
            std = std + (self._size or 1)
        mean = self._own_mean(predicted, places)
        if not self.lower:
            return mean, std
        below, doubt = self.lower.moments(points, False, places)
        return mean + self.gain * below, hypot(std, self.gain * doubt)

    def loo_errors(self) -> np.ndarray:
        """`n x p`, by the shared kernels. They flatter, since the components have seen every run."""
        centre, scale, scores, shapes = self.components
        if self.shared:
            rows, errors = self.shared.runs.rows, self.shared.errors[:, : len(shapes)]
            scores = scores - (errors if rows is None else errors[rows]).cpu().numpy()
        return self.values - centre - scale * scores @ shapes

    def record(self) -> list[dict[str, Any]]:
        """What was fitted at each level, cheapest first."""
        record = {
            "components": len(self.components.shapes),
            "shared": [each.record() for each in self.shared.members] if self.shared else [],
            "own": [
                {**each.scaled.record(), "component": each.component, "share": each.weight}
                for each in self.own
            ],
        }
        return [*(self.lower.record() if self.lower else []), record]

    def restore(self, record: Mapping[str, Any]) -> Self:
        if not record["shared"]:
            return self
        runs, spec = self._shared_runs(), self.modeller.spec_for(self.runs)
        members = [spec.member(each, runs.X.shape[1], runs.X.device) for each in record["shared"]]
        own = [
            Own(
                each["component"],
                self.modeller.restore(self._scores(each["component"]), each, None),
                each["share"],
            )
            for each in record["own"]
        ]
        components = self.components.first(record["components"])
        return replace(self, components=components, shared=Shared(runs, members, spec.searches), own=own)

    @cached_property
    def _has_few_sites(self) -> bool:
        return len(np.unique(self.runs.X, axis=0)) <= FEW_RUNS

    @cached_property
    def _size(self) -> float:
        return root_mean_square(self.mean(self.runs.X[:1]))

    @cached_property
    def _truncation(self) -> np.ndarray:
        return self.components.truncation(self.values)

    @cached_property
    def _predictors(self) -> list[tuple[int, Predictor, float, np.ndarray]]:
        """For each of `own`, also a row that is 1 at its component and 0 at the others."""
        marks = np.eye(len(self.components.shapes))
        return [
            (each.component, each.scaled.predictor(), each.weight, marks[each.component]) for each in self.own
        ]

    def _own_mean(self, scores: np.ndarray, places: Any) -> np.ndarray:
        mean = self._spread_out(scores, places)
        mean += like(self.components.centre[places], mean)
        return mean

    def _spread_out(self, scores: np.ndarray, places: Any) -> np.ndarray:
        return self.components.scale * scores @ like(self.components.shapes[:, places], scores)

    def _scores_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`q x k`, and the variance that the disagreement of shared and own kernels adds."""
        scores = shared = self._on_shared(Shared.mean, points)
        apart = 0 * scores
        for component, predictor, weight, mark in self._predictors:
            difference = (predictor.mean(points) - shared[:, component])[:, None] * like(mark, shared)
            scores, apart = scores + weight * difference, apart + weight * (1 - weight) * difference**2
        return scores, apart

    def _on_shared(self, function: Any, points: np.ndarray) -> np.ndarray:
        if not (shared := self.shared):
            return points[:, :0]
        return shared.blend.in_blocks(lambda X: function(shared, X), points)[:, : len(self.components.shapes)]

    def _scores(self, component: int) -> Dataset:
        return self.runs.with_columns({self.modeller.output: self.components.scores[:, component]})

    def _shared_runs(self) -> Runs:
        """A single component is given a second that is 0, since the solver takes one column for a number."""
        space, options, scores = self.runs.space, self.modeller.options, self.components.scores
        scores = np.column_stack([scores, 0 * scores]) if scores.shape[1] == 1 else scores
        X, y, bounds = (on_host(each).to(options.device) for each in (self.runs.X, scores.T, space.bounds))
        return Runs(
            X, y, space.cube_on(bounds), CONSTANT, None, Stochastic() if options.noisy else None, pooled=True
        )


def _gain(Z: np.ndarray, below: np.ndarray) -> float:
    """The slope of the runs on the level below, by least squares. Too few runs take that level as it is."""
    Z, below = Z - Z.mean(axis=0), below - below.mean(axis=0)
    if len(Z) < 3 or not (size := root_mean_square(below)):
        return 1.0
    return float(np.mean(Z / size * (below / size)))
