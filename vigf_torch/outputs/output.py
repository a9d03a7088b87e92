"""The model of one output, a number or an array, with bands that cross-validation has set."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from vigf_torch.aims import Aim, limits_of, measurements_in, outputs_of
from vigf_torch.bounds import UNBOUNDED
from vigf_torch.data import Dataset
from vigf_torch.distributions import Distribution
from vigf_torch.errors import InputError
from vigf_torch.models.batching import complete_quietly
from vigf_torch.models.kriging import Kriging
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.selection import FITTING_RUNS, Z_95
from vigf_torch.models.tensors import ALL, in_blocks, jacobian
from vigf_torch.options import Modelling
from vigf_torch.outputs.array_modeller import ArrayModeller
from vigf_torch.outputs.components import Components
from vigf_torch.outputs.cross_validation import VALUES_AT_ONCE, cross_validate
from vigf_torch.outputs.face import kriging_of
from vigf_torch.outputs.folds import sampled_places
from vigf_torch.outputs.modeller import Modeller
from vigf_torch.outputs.number_modeller import NumberModeller
from vigf_torch.outputs.records import upgraded
from vigf_torch.outputs.scales import Scales
from vigf_torch.outputs.transforms import LINEAR
from vigf_torch.outputs.validation import Checked, HeldOut, Validation, range_of
from vigf_torch.support.arrays import root_mean_square

USUAL_POINTS = 1024


class Prediction(NamedTuple):
    mean: np.ndarray
    std: np.ndarray


class Usual(NamedTuple):
    """`n x p` values of an output, and how much each counts."""

    values: np.ndarray
    weights: np.ndarray


class Suspect(NamedTuple):
    """A run's id and value, about what the other runs would have it be, and the log odds that it is wrong."""

    run: int
    value: float
    expected: float
    odds: float


def modeller_of(output: str, data: Dataset, options: Modelling, aim: Aim) -> Modeller:
    kind = ArrayModeller if data.shape(output) else NumberModeller
    is_measured = output in outputs_of(measurements_in(aim))
    return kind(output, options, limits_of(aim, output), is_measured)


class Output:
    """It answers in the user's units. The folds are fitted when a band or a verdict first needs them.

    Answers are `q x` the output's shape. If some `places` of its `layout` are named, they are
    `q x places`. `mean` and `predict` also take points that are a tensor, and then give tensors.

    Attributes:
        data: The runs of all levels that have this output. `runs` has those of the top level.
        values: `n x p`, the results of those.
        suspects: The runs that the others contradict, once they have been sought.
    """

    def __init__(self, modeller: Modeller, data: Dataset, scales: Scales) -> None:
        self.modeller = modeller
        self.data = data
        self._fitted = scales.within(modeller.bounds)
        self.name = modeller.output
        self.shape = data.shape(self.name)
        self.layout = data.layout(self.name)
        self.runs = data.top
        self.values = scales.lead.values if self.shape else modeller.values(self.runs)
        self.transform = scales.lead.transform
        self.bounds = modeller.bounds
        self.is_noisy = modeller.options.noisy
        self.checked: Checked | None = None
        self.suspects: list[Suspect] | None = None

    @classmethod
    async def fit(cls, modeller: Modeller, data: Dataset) -> Self:
        data = data.of(modeller.output)
        scales = await modeller.fit(await modeller.uncensored(data))
        if (
            data.numbers(modeller.output) > FITTING_RUNS
        ):  # So large a system is solved now, when a wait is expected.
            scales.mean(data.X[:1])
        return cls(modeller, data, scales)

    @cached_property
    def scales(self) -> Scales:
        """Its models. Jumps are sought when these are first needed, since a mean does not depend on them."""
        return self._fitted if self._fitted.jumping else self.modeller.with_any_jumps(self._fitted)

    # Predictions.

    def mean(self, points: Any, places: Any = ALL) -> Any:
        return self._shaped(self._fitted.mean(points, places), places)

    def predict(self, points: Any, noise: bool = False, places: Any = ALL) -> Prediction:
        mean, std = self.scales.moments(points, self.widening(), noise, places)
        return Prediction(self._shaped(mean, places), self._shaped(std, places))

    def interval(
        self, points: np.ndarray, z: float = Z_95, noise: bool = False, places: Any = ALL
    ) -> np.ndarray:
        """The two ends of the band that a Gaussian has at `z` standard deviations."""
        beliefs = [part.belief(points, noise, places) for part in self.scales.parts]
        mean, below, above = self.scales.band(beliefs, z, self.widening(), places)
        return np.array([self._shaped(self.bounds.clip(end), places) for end in (mean - below, mean + above)])

    def gradient(self, points: np.ndarray) -> np.ndarray:
        """With a last axis for the inputs."""
        lead = self.scales.lead
        if not isinstance(lead.model, Components):
            return jacobian(self.scales.mean, points, len(self.data))[:, 0]
        modelled = in_blocks(lead.model.mean, points, lead.model.block, lead.model.device)
        values = lead.transform.undo(modelled, lead.limit)
        is_free = (modelled < lead.limit) & (self.bounds.clip(values) == values)
        slopes = (is_free / lead.transform.slope(values))[:, None] * lead.model.slopes(points)
        shaped = self.layout.shaped(slopes.reshape(-1, slopes.shape[-1]))
        return np.moveaxis(shaped.reshape(*points.shape, *self.shape), 1, -1)

    def features(self, points: np.ndarray) -> np.ndarray:
        """`q x k` numbers whose variances add up to the mean's, on average over the places."""
        model = self.scales.lead.model
        if not isinstance(model, Components):
            return self.scales.mean(points)
        is_linear = self.transform is LINEAR and self.bounds == UNBOUNDED and not model.lower
        if is_linear and model.pca.shapes.size:
            return model.pca.scale * in_blocks(model.scores, points, model.block, model.device)
        share = np.mean(np.ptp(self.values, axis=0) > 0) / len(self.places)
        return self.mean(points, self.places) * share**0.5

    @property
    def mixture(self) -> Mixture:
        """The heaviest model, which says how errors at different points go together."""
        return self.scales.parts[0].mixture

    def guides(self) -> list[Mixture]:
        """The models from which to draw its criterion."""
        return self.modeller.guides(self.scales.lead)

    @cached_property
    def model(self) -> Kriging:
        if not isinstance(self.modeller, NumberModeller):
            raise InputError(f"{self.name} is an array, which has no single BoTorch model. Use predict.")
        return kriging_of(self.scales.lead, self.modeller)

    # How good they are.

    @cached_property
    def places(self) -> np.ndarray:
        """The places at which the bands are tested."""
        return sampled_places(self.values)

    async def cross_validated(self) -> Checked | None:
        """A single run cannot be."""
        if self.checked is None and len(self.runs) > 1:
            self.checked = await cross_validate(self.modeller, self.scales, self.places)
        return self.checked

    def widening(self) -> float:
        """The factor on the models' own standard deviations. A named kernel keeps its own."""
        has_folds = self.modeller.options.kernel_name == "auto" and len(self.runs) > 1
        return self._checked().widening if has_folds else 1.0

    def held_out(self) -> HeldOut:
        """Each run, as predicted by a model that was fitted without its fold. An array has its `places`."""
        held_out = self._checked().held_out
        if self.shape:
            return held_out
        return HeldOut._make([*(columns[:, 0] for columns in held_out[:-1]), held_out.weights])

    def rmse(self) -> float:
        return self._checked().rmse

    @cached_property
    def usual(self) -> Usual:
        """How it varies where the inputs lie, so that runs elsewhere cannot make an error look small.

        A few runs show that poorly under a distribution, so there the emulator's own values stand for them.
        """
        space = self.data.space
        if not space.distributions:
            weights = self._checked().held_out.weights
            return Usual(self.values[weights > 0], weights[weights > 0])
        values = self.scales.mean(Distribution(space).even_points(min(USUAL_POINTS, self._affordable)))
        if self.is_noisy:
            values = values + self.noise() * np.random.default_rng(0).standard_normal(values.shape)
        return Usual(values, np.ones(len(values)))

    def range(self) -> float:
        return range_of(self.usual.values)

    def noise(self) -> float:
        """The typical standard deviation of a run about the mean."""
        return float(np.dot([part.noise() for part in self.scales.parts], self.scales.weights))

    def validation(self) -> Validation:
        """Of the box alone. With no two runs inside it, nothing bounds the error."""
        if self.runs.inside.sum() < 2:
            return Validation(np.inf, -np.inf, 0.0)
        return Validation.of(self.rmse(), *self.usual, self._checked().held_out.coverage)

    def error(self, probes: np.ndarray) -> float:
        """The mean's typical error: by the folds, less any noise, or by the bands, whichever is larger."""
        rmse = self.rmse()
        if self.is_noisy and rmse:
            rmse *= max(0, 1 - (self.noise() / rmse) ** 2) ** 0.5
        return max(
            rmse, root_mean_square(self.scales.moments(probes[: self._affordable], self.widening())[1])
        )

    # Storing.

    def record(self) -> dict[str, Any]:
        """All that was fitted, in plain numbers, which `restore` reads."""
        record = self.scales.record()
        if (
            not self.shape
            and self.bounds != UNBOUNDED
            and (uncensored := self._uncensored()) != self.data.values(self.name).tolist()
        ):
            record["uncensored"] = uncensored
        record["suspects"] = self.suspects and [list(suspect) for suspect in self.suspects]
        if self.checked:
            record["held_out"] = [part.tolist() for part in self.checked.held_out[1:]]
            record["rmse"] = self.checked.rmse
            record["widening"] = self.checked.widening
        return record

    @classmethod
    def restore(cls, modeller: Modeller, data: Dataset, record: Mapping[str, Any]) -> Self:
        data = data.of(modeller.output)
        record = upgraded(record, modeller.values(data.top))
        fitted = (
            data.with_only(modeller.output, np.array(record["uncensored"]))
            if "uncensored" in record
            else data
        )
        parts = [modeller.restore_levels(fitted, levels) for levels in record["scales"]]
        stored_lead = record["lead"]
        lead = (
            parts[stored_lead]
            if isinstance(stored_lead, int)
            else modeller.restore_levels(fitted, stored_lead)
        )
        output = cls(modeller, data, Scales(parts, record["weights"], lead))
        if record.get("suspects") is not None:
            output.suspects = [Suspect(*suspect) for suspect in record["suspects"]]
        if "widening" in record:
            held_out = HeldOut(
                output.bounds.clip(output.values[:, output.places]), *map(np.array, record["held_out"])
            )
            output.checked = Checked(held_out, record["rmse"], record["widening"])
        return output

    @property
    def _affordable(self) -> int:
        """The number of points at which a whole prediction fits in the memory."""
        return max(1, VALUES_AT_ONCE // (2 * self.values.shape[1]))

    def _uncensored(self) -> list[float]:
        """For each run of a number, the value that its model was fitted to."""
        values = np.empty(len(self.data))
        for level in self.scales.lead.levels:
            values[np.isin(self.data.ids, level.runs.ids)] = level.values[:, 0]
        return values.tolist()

    def _checked(self) -> Checked:
        checked = self.checked or complete_quietly(self.cross_validated())
        assert checked
        return checked

    def _shaped(self, values: Any, places: Any) -> Any:
        return self.layout.shaped(values) if places is ALL else values
