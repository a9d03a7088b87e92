"""The model of an output that is an array. It answers as `OutputModel` does, with the array's shape last."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from vigf_torch.arrays import root_mean_square
from vigf_torch.data import Dataset
from vigf_torch.emulator.field import ALL, Field, Plan
from vigf_torch.emulator.folds import Folds, between_runs
from vigf_torch.emulator.modeller import LEAST_SPAN, SCOUT, SPARE_TO_LOG, Modeller
from vigf_torch.emulator.output import Prediction
from vigf_torch.emulator.predictor import Gaussian
from vigf_torch.emulator.suspects import Suspect, find_suspects
from vigf_torch.emulator.transforms import LINEAR, LOG, Transform
from vigf_torch.emulator.validation import (
    WIDENINGS,
    Checked,
    HeldOut,
    Validation,
    judged,
    range_of,
    typical_error,
    widest_std,
    with_least_width,
)
from vigf_torch.errors import warn
from vigf_torch.models import geometry
from vigf_torch.models.batching import run_quietly, together
from vigf_torch.models.blend import Blend
from vigf_torch.models.selection import Z_95
from vigf_torch.models.tensors import on_host

# The bands are set and drawn at a sample of the places: at most so many, and so many values over all runs.
MOST_PLACES, MOST_SAMPLED, LEAST_PLACES = 256, 50_000, 16
# Each fold holds a copy of the values, so as many are fitted together as have about this many.
VALUES_AT_ONCE = 10_000_000
RUNS_FOR_THE_NOISE = 50


class ArrayModel:
    """Its errors are those of all places. Its `held_out` runs have only the sample of them in `places`."""

    def __init__(self, modeller: Modeller, data: Dataset, transform: Transform, field: Field) -> None:
        self._modeller, self.data, self.runs, self.transform, self.field = (
            modeller,
            data,
            data.top,
            transform,
            field,
        )
        self.shape, self.is_noisy = data.shape(modeller.output), modeller.options.noisy
        self.values = _flat(self.runs, modeller.output)
        self.places = _sampled(self.values)
        self.checked: Checked | None = None
        self._errors = np.empty(0)
        self._suspects: list[Suspect] | None = None

    @classmethod
    async def fit(cls, modeller: Modeller, data: Dataset) -> Self:
        field, transform = None, await scale_of(modeller, data := data.of(modeller.output))
        for runs in filter(None, data.by_level):
            field = await _unfitted(modeller, runs, transform, field).fit(Plan())
        assert field
        return cls(modeller, data, transform, field)

    def mean(self, points: np.ndarray, places: Any = ALL) -> np.ndarray:
        return self._shaped(self.transform.undo(self.field.mean(points, places), self._limit), places)

    def gradient(self, points: np.ndarray) -> np.ndarray:
        z = self.field.mean(points)
        rise = (z < self._limit) / self.transform.slope(self.transform.undo(z, self._limit))
        return (
            (rise[:, None] * self.field.slopes(points))
            .swapaxes(1, 2)
            .reshape(-1, *self.shape, points.shape[1])
        )

    def predict(self, points: np.ndarray, noise: bool = False, places: Any = ALL) -> Prediction:
        belief = self._belief(self.field, points, noise, places).widened(self.widening())
        mean = belief.median
        std = belief.spread().clip(max=self._widest(mean, places))
        return Prediction(self._shaped(mean, places), self._shaped(std, places))

    def predict_at(self, points: np.ndarray, places: np.ndarray) -> np.ndarray:
        """`2 x q x places`, the mean and the std of a new run."""
        return np.array(self.predict(points, True, places))

    def interval(
        self, points: np.ndarray, z: float = Z_95, noise: bool = False, places: Any = ALL
    ) -> np.ndarray:
        belief = self._belief(self.field, points, noise, places).widened(self.widening())
        mean = belief.median
        reach = z * self._widest(mean, places)
        ends = (belief.quantile(steps).clip(mean - reach, mean + reach) for steps in (-z, z))
        return np.array([self._shaped(end, places) for end in ends])

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """`q x k` numbers whose variances add up to the mean's, on average over the places."""
        if self.transform is LINEAR and not self.field.lower and self.field.shared:
            return self.field.components.scale * self.field.scores(points)
        share = np.mean(np.ptp(self.values, axis=0) > 0) / len(self.places)
        return self.mean(points, self.places) * share**0.5

    @property
    def blend(self) -> Blend | None:
        """The shared model, which says how errors at different points go together. A constant has none."""
        return self.field.shared.blend if self.field.shared else None

    def misses(self) -> np.ndarray:
        """`n x p`, leave-one-out errors. They flatter, but show how the errors at the places go together."""
        return self.field.loo_errors() / self.transform.slope(self.values)

    def held_out(self) -> HeldOut:
        return self._checked().held_out

    def errors(self) -> np.ndarray:
        """Each run's root mean squared error, when its fold was held out."""
        self._checked()
        return self._errors

    def rmse(self) -> float:
        return root_mean_square(self.errors(), self.held_out().weights)

    def range(self) -> float:
        return range_of(self.values[self.runs.inside | (self.runs.inside.sum() < 2)])

    def noise(self) -> float:
        """What a new run adds to the doubt about the mean."""
        sizes = self.runs.values(self._modeller.output)
        points = self.runs.X[geometry.stratified(sizes, min(len(sizes), RUNS_FOR_THE_NOISE))]
        new = root_mean_square(self._belief(self.field, points, True, ALL).spread())
        mean = root_mean_square(self._belief(self.field, points, False, ALL).spread())
        return new and new * max(0, 1 - (mean / new) ** 2) ** 0.5

    def validation(self) -> Validation:
        if self.runs.inside.sum() < 2:
            return Validation(np.inf, -np.inf, 0.0)
        held_out = self.held_out()
        return Validation.of(self.rmse(), self.values, held_out.weights, held_out.validation().coverage)

    def error(self, probes: np.ndarray) -> float:
        count = max(1, VALUES_AT_ONCE // (2 * self.values.shape[1]))
        doubt = root_mean_square(self.predict(probes[:count]).std)
        return typical_error(self.rmse(), self.noise() if self.is_noisy else 0, doubt)

    def suspects(self) -> list[Suspect]:
        """The runs whose root mean square the others contradict."""
        return run_quietly(self.finding_suspects()) if self._suspects is None else self._suspects

    async def finding_suspects(self) -> list[Suspect]:
        if self._suspects is None:
            found = await find_suspects(self.data, self._modeller)
            self._suspects = [suspect for suspect in found if not self._explains(suspect)]
        return self._suspects

    async def checking(self) -> Checked:
        self.checked = self.checked or await self._cross_validate()
        return self.checked

    def jump(self) -> tuple[int, ...]:
        return ()

    def record(self) -> dict[str, Any]:
        record: dict[str, Any] = {"levels": self.field.record(), "transform": self.transform.name}
        record["suspects"] = self._suspects and list(map(list, self._suspects))
        if self.checked is None:
            return record
        held_out = [each.tolist() for each in self.checked.held_out[1:]]
        return {
            **record,
            "held_out": held_out,
            "widening": self.checked.widening,
            "errors": self._errors.tolist(),
        }

    @classmethod
    def restore(cls, modeller: Modeller, data: Dataset, record: Mapping[str, Any]) -> Self:
        data, transform, field = data.of(modeller.output), LOG if record["transform"] else LINEAR, None
        for runs, own in zip(filter(None, data.by_level), record["levels"], strict=True):
            field = _unfitted(modeller, runs, transform, field).restore(own)
        assert field
        fitted = cls(modeller, data, transform, field)
        if record["suspects"] is not None:
            fitted._suspects = list(map(Suspect._make, record["suspects"]))
        if "widening" in record:
            held_out = HeldOut(fitted.values[:, fitted.places], *map(np.array, record["held_out"]))
            fitted.checked, fitted._errors = Checked(held_out, record["widening"]), np.array(record["errors"])
        return fitted

    def _explains(self, suspect: Suspect) -> bool:
        """Whether the other runs foresee its array. Where that changes sign, its size dips suddenly."""
        field = self.field
        while field.lower and suspect.run not in field.runs.ids:
            field = field.lower
        row = field.runs.ids.tolist().index(suspect.run)
        values = _flat(field.runs, self._modeller.output)[row]
        foreseen = self.transform.undo(self.transform.apply(values) - field.loo_errors()[row], self._limit)
        return root_mean_square(values - foreseen) < abs(suspect.value - suspect.expected) / 2

    @cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        return self.values.min(axis=0), self.values.max(axis=0)

    def _widest(self, mean: np.ndarray, places: Any) -> np.ndarray:
        low, high = self._ends
        return widest_std(mean, low[places], high[places], root_mean_square(high))

    @cached_property
    def _limit(self) -> float:
        return _limit(self.transform, self.values)

    def _shaped(self, values: np.ndarray, places: Any) -> np.ndarray:
        return values.reshape(-1, *self.shape) if places is ALL else values

    def _belief(self, field: Field, points: np.ndarray, noise: bool, places: Any) -> Gaussian:
        return Gaussian(*field.moments(points, noise, places), self.transform, self._limit)

    def widening(self) -> float:
        return self._checked().widening if self._modeller.spec.searches and len(self.runs) > 1 else 1.0

    def _checked(self) -> Checked:
        return self.checked or run_quietly(self.checking())

    async def _cross_validate(self) -> Checked:
        """Each fold finds its own components too, so that what they miss is a part of its error."""
        runs, folds, sample = (
            self.runs,
            Folds.of(self.runs, self._modeller.output),
            self.values[:, self.places],
        )
        errors, (centre, std) = np.empty(len(runs)), np.empty((2, *sample.shape))

        async def predict(held: np.ndarray) -> None:
            field = await self._refitted(self.field, ~held, runs.X[held])
            missed = self.values[held] - self.transform.undo(field.mean(runs.X[held]), self._limit)
            errors[held] = list(map(root_mean_square, missed))
            centre[held], std[held], *_ = self._belief(field, runs.X[held], True, self.places)

        held, at_once = list(folds.held()), max(1, VALUES_AT_ONCE // self.values.size)
        for start in range(0, len(held), at_once):
            await together(map(predict, held[start : start + at_once]))
        widenings, size = WIDENINGS if self._modeller.spec.searches else np.ones(1), sample.shape[1]
        belief = Gaussian(centre.ravel(), std.ravel(), self.transform, self._limit).widened(
            widenings[:, None]
        )
        numbers, groups, shares = (each.repeat(size) for each in folds)
        flat = HeldOut(sample.ravel(), belief.median, belief.quantile(-Z_95), belief.quantile(Z_95), shares)
        found, widening = judged(flat, widenings, numbers, runs.ids.repeat(size) if self.is_noisy else groups)
        self._errors = errors
        if self._modeller.spec.searches:
            std = self._belief(self.field, between_runs(runs), True, self.places).spread()
            widening = with_least_width(widening, runs, root_mean_square(errors, folds.shares), std)
        values, mean, low, high = (each.reshape(-1, size) for each in found[:-1])
        return Checked(HeldOut(values, mean, low, high, folds.shares), widening)

    async def _refitted(self, field: Field, kept: np.ndarray, unseen: np.ndarray) -> Field:
        """The same kernels from these runs alone. The levels below lose theirs at the `unseen` points."""
        if lower := field.lower:
            cube = geometry.cube_on_host(self.runs.space)
            apart = geometry.apart_from(on_host(lower.runs.X), on_host(unseen), cube).numpy()
            lower = await self._refitted(lower, apart, unseen) if 0 < apart.sum() < len(apart) else lower
        return await _unfitted(self._modeller, field.runs[kept], self.transform, lower).fit(field.plan())


async def scale_of(modeller: Modeller, data: Dataset) -> Transform:
    """The logarithm if it is asked for, or if a quick fit to a sample of the places does better with it."""
    name, runs = modeller.output, data.top
    if modeller.asked is None or (modeller.asked == "auto" and modeller.spec.as_published):
        return LINEAR
    if not LOG.admits(data.arrays[name]):
        if modeller.asked == LOG.name:
            warn(f"{name} is not above 0 everywhere, so it is modelled without the logarithm.")
        return LINEAR
    if modeller.asked == LOG.name:
        return LOG
    sample = _flat(runs, name)[:, places := _sampled(_flat(runs, name))]
    if (
        len(runs) < runs.space.dim + SPARE_TO_LOG
        or (sample.max(axis=0) <= LEAST_SPAN * sample.min(axis=0)).all()
    ):
        return LINEAR
    scout = Modeller(name, modeller.options.changed(kernel="auto"))

    async def error(transform: Transform) -> float:
        field = None
        for own in filter(None, data.by_level):
            field = await Field.unfitted(scout, own, transform.apply(_flat(own, name)[:, places]), field).fit(
                Plan(SCOUT, {})
            )
        assert field
        mean = transform.apply(sample) - field.loo_errors()
        return root_mean_square(sample - transform.undo(mean, _limit(transform, sample)))

    plain, logged = await together(map(error, (LINEAR, LOG)))
    return LOG if logged < plain else LINEAR


def _unfitted(modeller: Modeller, runs: Dataset, transform: Transform, lower: Field | None) -> Field:
    return Field.unfitted(modeller, runs, transform.apply(_flat(runs, modeller.output)), lower)


def _flat(runs: Dataset, output: str) -> np.ndarray:
    return runs.arrays[output].reshape(len(runs), -1)


def _limit(transform: Transform, values: np.ndarray) -> float:
    """Ten times the largest value, on the model's scale."""
    return float(np.log(10 * values.max())) if transform is LOG else np.inf


def _sampled(values: np.ndarray) -> np.ndarray:
    """Places that vary between the runs: all, or one from each of many equal stretches."""
    varying = np.flatnonzero(np.ptp(values, axis=0) > 0)
    count = int(np.clip(MOST_SAMPLED // len(values), LEAST_PLACES, MOST_PLACES))
    if len(varying) <= count:
        return varying if len(varying) else np.zeros(1, int)
    # Equal steps could follow a field's rows, and meet only one of its columns.
    steps = np.arange(count) + np.arange(count) * (5**0.5 - 1) / 2 % 1
    return np.unique(varying[(steps * len(varying) / count).astype(int)])
