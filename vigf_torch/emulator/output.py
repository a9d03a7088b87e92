"""The model of one output: a blend of scales, with bands that cross-validation has set."""

from collections.abc import Mapping
from functools import cached_property
from operator import mul
from typing import Any, NamedTuple, Self

import numpy as np

from vigf_torch.arrays import hypot, root_mean_square
from vigf_torch.data import Dataset
from vigf_torch.emulator.folds import Folds, between_runs
from vigf_torch.emulator.jumps import find_jump, may_lie_across
from vigf_torch.emulator.modeller import Modeller, Scales
from vigf_torch.emulator.predictor import Gaussian, Predictor
from vigf_torch.emulator.scaled import Scaled
from vigf_torch.emulator.suspects import Suspect, find_suspects
from vigf_torch.emulator.transforms import LOG
from vigf_torch.emulator.validation import (
    WIDENINGS,
    Checked,
    HeldOut,
    Validation,
    judged,
    typical_error,
    widest_std,
    with_least_width,
)
from vigf_torch.models.batching import run_quietly, together
from vigf_torch.models.blend import Blend
from vigf_torch.models.kriging import Kriging
from vigf_torch.models.selection import FITTING_RUNS, Z_95
from vigf_torch.models.tensors import jacobian


class Prediction(NamedTuple):
    mean: np.ndarray
    std: np.ndarray


class OutputModel:
    """It answers in the user's units. The folds are fitted when a band or a verdict first needs them.

    `mean` and `predict` also take points that are a tensor, and then give tensors.
    """

    def __init__(self, modeller: Modeller, data: Dataset, scales: Scales) -> None:
        self._modeller, self.data, self.runs, self.scales = modeller, data, data.top, scales
        self._values = self.runs.values(modeller.output)
        self._size = root_mean_square(self._values)
        self._ends = self._values.min(keepdims=True), self._values.max(keepdims=True)
        self._suspects: list[Suspect] | None = None
        self.transform = scales.lead.transform
        self.checked: Checked | None = None
        self.is_noisy, self._searches = modeller.options.noisy, modeller.spec.searches

    @classmethod
    async def fit(cls, modeller: Modeller, data: Dataset) -> Self:
        fitted = cls(modeller, data := data.of(modeller.output), await modeller.fit(data))
        for part in fitted.scales.parts if len(data) > FITTING_RUNS else ():
            part.predictor()  # So large a system is solved now, when a wait is expected.
        return fitted

    @property
    def model(self) -> Kriging:
        return self.scales.lead.model

    def mean(self, points: np.ndarray) -> np.ndarray:
        return self._blended([part.mean(points) for part in self._predictors])[0]

    def gradient(self, points: np.ndarray) -> np.ndarray:
        return jacobian(self.coordinates, points, len(self.data))[:, 0]

    def predict(self, points: np.ndarray, noise: bool = False) -> Prediction:
        mean, below, above = self.bands(points, Z_95, self.widening(), noise)
        return Prediction(mean, (below + above) / (2 * Z_95))

    def predict_at(self, points: np.ndarray, places: np.ndarray) -> np.ndarray:
        """`2 x q x 1`, the mean and the std of a new run: see `ArrayModel`."""
        return np.array(self.predict(points, noise=True))[..., None]

    def interval(self, points: np.ndarray, z: float = Z_95, noise: bool = False) -> np.ndarray:
        """The two ends of the band that a Gaussian has at `z` standard deviations."""
        mean, below, above = self.bands(points, z, self.widening(), noise)
        return np.array([mean - below, mean + above])

    @property
    def blend(self) -> Blend:
        """The heaviest model, which says how its errors at different points go together."""
        return self._predictors[0].blend

    def held_out(self) -> HeldOut:
        """Each run of the top level, as predicted by a model that was fitted afresh without its fold."""
        return self._checked().held_out

    def misses(self) -> np.ndarray:
        """`n x 1`, the errors at those runs."""
        return (self._values - self.held_out().mean)[:, None]

    def rmse(self) -> float:
        return self.held_out().rmse

    def range(self) -> float:
        return self.held_out().range

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """`q x 1`, the mean as Sobol indices take it: see `ArrayModel`."""
        return self.mean(points)[:, None]

    def noise(self) -> float:
        return float(np.dot([part.noise() for part in self.scales.parts], self.scales.weights))

    def validation(self) -> Validation:
        """Of the box alone. With no two runs inside it, nothing bounds the error."""
        return (
            self.held_out().validation() if self.runs.inside.sum() > 1 else Validation(np.inf, -np.inf, 0.0)
        )

    def error(self, probes: np.ndarray) -> float:
        """The mean's typical error over these points."""
        return typical_error(
            self.rmse(), self.noise() * self.is_noisy, root_mean_square(self.predict(probes).std)
        )

    def suspects(self) -> list[Suspect]:
        """The runs that the others of their level contradict."""
        return run_quietly(self.finding_suspects()) if self._suspects is None else self._suspects

    async def finding_suspects(self) -> list[Suspect]:
        if self._suspects is None:
            found = await find_suspects(self.data, self._modeller)
            self._suspects = [each for each in found if not self._explains(each)]
        return self._suspects

    async def checking(self) -> Checked:
        self.checked = self.checked or await self._cross_validate()
        return self.checked

    def jump(self) -> tuple[int, ...]:
        """The ids of two runs on either side of a jump, if one has been found. Noise looks like many."""
        if self.is_noisy:
            return ()
        runs = self.runs[self.runs.inside]
        return find_jump(runs, self._modeller.output, self.scales.parts[0].has_a_jump())

    def record(self) -> dict[str, Any]:
        """All that was fitted, in plain numbers, which `restore` reads."""
        parts, weights, lead = self.scales
        record: dict[str, Any] = {"scales": list(map(_chain, parts)), "weights": weights}
        record["lead"] = parts.index(lead) if lead in parts else _chain(lead)
        record["suspects"] = self._suspects and list(map(list, self._suspects))
        if self.checked is None:
            return record
        held_out, widening = self.checked
        return {**record, "held_out": np.array(held_out[1:]).tolist(), "widening": widening}

    @classmethod
    def restore(cls, modeller: Modeller, data: Dataset, record: Mapping[str, Any]) -> Self:
        data = data.of(modeller.output)

        def scaled(chain: list[dict[str, Any]]) -> Scaled:
            found = None
            for runs, own in zip(filter(None, data.by_level), chain, strict=True):
                found = modeller.restore(runs, own, found)
            assert found is not None
            return found

        parts, lead = list(map(scaled, record["scales"])), record["lead"]
        scales = Scales(parts, record["weights"], parts[lead] if isinstance(lead, int) else scaled(lead))
        fitted = cls(modeller, data, scales)
        if record.get("suspects") is not None:
            fitted._suspects = list(map(Suspect._make, record["suspects"]))
        if "widening" in record:
            held_out = HeldOut(data.top.values(modeller.output), *np.array(record["held_out"]))
            fitted.checked = Checked(held_out, record["widening"])
        return fitted

    def _explains(self, suspect: Suspect) -> bool:
        """Whether it lies just across a jump, which the search for suspects knows nothing of."""
        has_a_jump = self.scales.parts[0].has_a_jump() and suspect.run in self.runs.ids
        return has_a_jump and may_lie_across(self.runs, self._modeller.output, suspect)

    def widening(self) -> float:
        """A named kernel keeps its own bands."""
        return self._checked().widening if self._searches and len(self.runs) > 1 else 1.0

    def _checked(self) -> Checked:
        return self.checked or run_quietly(self.checking())

    @cached_property
    def _predictors(self) -> list[Predictor]:
        return [part.predictor() for part in self.scales.parts]

    def _blended(self, means: list[np.ndarray]) -> tuple[Any, list[Any]]:
        """The mean of the scales' means, and their weights at each point.

        The logarithm's errors shrink with the output, so it counts for more where that is small.
        """
        weights: list[Any] = list(self.scales.weights)
        if len(means) == 1:
            return means[0], weights
        usual = sum(map(mul, weights, means))
        for row, part in enumerate(self.scales.parts):
            if part.transform is LOG:
                size = hypot(usual, means[row]) / self._size
                weights[row] = weights[row] * (0.5 + 1 / size.clip(min=1e-100) ** 2)
        total = sum(weights)
        weights = [each / total for each in weights]
        return sum(map(mul, weights, means)), weights

    def bands(self, points: np.ndarray, z: float, widening: Any, noise: bool) -> tuple[np.ndarray, ...]:
        """The mean, and how far the band reaches below and above it. The scales' disagreement widens both."""
        return self._bands([part.at(points, noise) for part in self._predictors], z, widening)

    def _bands(self, beliefs: list[Gaussian], z: float, widening: Any) -> tuple[np.ndarray, ...]:
        beliefs = [each.widened(widening) for each in beliefs]
        mean, weights = self._blended(means := [each.median for each in beliefs])
        widest, sides = widest_std(mean, *self._ends, self._size), []
        for sign in (-1, 1):
            parts = [
                weight**0.5 * hypot(each.reach(sign * z), z * widening * (own - mean))
                for each, own, weight in zip(beliefs, means, weights, strict=True)
            ]
            sides.append(hypot(*parts).clip(max=z * widest))
        return mean, *sides

    async def _cross_validate(self) -> Checked:
        runs, folds = self.runs, Folds.of(self.runs, self._modeller.output)
        widenings = (WIDENINGS if self._searches else np.ones(1))[:, None]
        mean, (below, above) = np.empty(len(runs)), np.empty((2, len(widenings), len(runs)))

        async def predict(held: np.ndarray) -> None:
            scales = await self._modeller.refit(runs[~held], self.scales, unseen=runs.X[held])
            bands = type(self)(self._modeller, runs[~held], scales).bands
            mean[held], below[:, held], above[:, held] = bands(runs.X[held], Z_95, widenings, True)

        if folds.need_refits(runs.space.dim) or self.scales.lead.lower:
            await together(map(predict, folds.held()))
        else:
            mean, below, above = self._bands([part.left_out() for part in self._predictors], Z_95, widenings)
        held_out = HeldOut(self._values, mean, mean - below, mean + above, folds.shares)
        # Each repeat of a stochastic simulator is a fresh test of the bands.
        tests = runs.ids if self.is_noisy else folds.groups
        held_out, widening = judged(held_out, widenings[:, 0], folds.numbers, tests)
        if self._searches:
            _, below, above = self.bands(between_runs(runs), 1.0, 1.0, noise=True)
            widening = with_least_width(widening, runs, held_out.rmse, (below + above) / 2)
        return Checked(held_out, widening)


def _chain(scaled: Scaled | None) -> list[dict[str, Any]]:
    """The record of each level, cheapest first."""
    return [*_chain(scaled.lower), scaled.record()] if scaled else []
