"""A model of an output on one scale, which answers in the user's units."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vigf_torch.data import Dataset
from vigf_torch.models.jumps import Jumps
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.risk import risk
from vigf_torch.models.selection import Selection
from vigf_torch.models.tensors import ALL, in_blocks
from vigf_torch.outputs.belief import Belief
from vigf_torch.outputs.components import Components
from vigf_torch.outputs.folds import Folds, between_runs
from vigf_torch.outputs.sides import Sides
from vigf_torch.outputs.transforms import LINEAR, LOG, Pivoted, Transform
from vigf_torch.support.arrays import root_mean_square

# Points are taken so few at a time that their answers have at most this many values.
VALUES_IN_A_BLOCK = 2**20
# An array's logarithm is followed up to this many times its largest value.
HEADROOM = 10


@dataclass(frozen=True, eq=False)
class Transformed:
    """It is for one fidelity level. Its answers are `q x p`, and a number has p = 1.

    `mean` and `belief` also take points that are a tensor, and then give tensors.

    Attributes:
        runs: Those of its level, in the model's order. `values` has their `n x p` results.
        selection: The fits that gave the model its kernels, if it has just been fitted.
        focus: If its errors matter most near a threshold, the scale on which they are judged.
        jumps: Those that the runs of a number show, if any were sought and found.
        wrong_gradients: The ids of the runs whose gradients contradict the rest, and are not in `runs`.
    """

    model: Mixture | Components
    transform: Transform
    runs: Dataset
    values: np.ndarray
    lower: "Transformed | None" = None
    selection: Selection | None = None
    focus: Pivoted | None = None
    jumps: Jumps | None = None
    wrong_gradients: tuple[int, ...] = ()

    @property
    def mixture(self) -> Mixture:
        """The model or, for an array, the kernels that its components share."""
        return self.model.shared if isinstance(self.model, Components) else self.model

    @property
    def levels(self) -> list["Transformed"]:
        """Those below it and itself, cheapest first."""
        return [*self.lower.levels, self] if self.lower else [self]

    def mean(self, points: Any, places: Any = ALL) -> Any:
        mean = partial(self.model.mean, places=places)
        return self.transform.undo(
            in_blocks(mean, points, self._block(places), self.model.device), self.limit
        )

    def belief(self, points: Any, noise: bool = False, places: Any = ALL) -> Belief:
        """With `noise`, it is about a new run."""
        moments = partial(self.model.moments, noise=noise, places=places)
        found = in_blocks(moments, points, self._block(places), self.model.device)
        measured_noise = self.model.measured_noise if noise else 0.0
        return Belief(
            found[:, 0], found[:, 1], self.transform, self.limit, measured_noise, self._sides(points)
        )

    def with_any_jumps(self) -> "Transformed":
        """Of a number, at each level."""
        lower = self.lower and self.lower.with_any_jumps()
        return replace(self, lower=lower, jumps=Jumps.found_in(self.mixture))

    def with_jumps_of(self, whole: "Transformed") -> "Transformed":
        """Those of a model that has these runs and more."""
        lower = self.lower and whole.lower and self.lower.with_jumps_of(whole.lower)
        jumps = whole.jumps and whole.jumps.on(self.mixture.training, np.isin(whole.runs.ids, self.runs.ids))
        return replace(self, lower=lower, jumps=jumps)

    def left_out(self) -> Belief:
        """About each run of a number, when it and its twins are left out, and the parameters stay."""
        mixture = self.mixture
        error, variance = (each.cpu().numpy()[:, None] for each in mixture.loo(mixture.twins))
        return Belief(self._modelled - error, np.sqrt(variance), self.transform, self.limit)

    def loo_errors(self) -> np.ndarray:
        """Each run less its prediction from the others. They flatter: the parameters have seen every run."""
        return self.values - self.transform.undo(self._modelled - self.model.run_errors(), self.limit)

    def loo_error(self) -> float:
        """A quick estimate of the error over the box."""
        return root_mean_square(self.loo_errors(), Folds.shares_of(self.runs))

    def std_between_runs(self) -> float:
        return root_mean_square(self.belief(between_runs(self.runs)).spread())

    def noise(self) -> float:
        """The typical standard deviation that is put down to the nugget: next to 0 if it interpolates."""
        std = np.broadcast_to(self.model.noise_std, self.values.shape)
        return root_mean_square(Belief(self._modelled, std, self.transform, self.limit).spread())

    async def risk(self) -> float:
        """That of a fresh fit to a number, in the user's units, so that scales can be compared."""
        diagnosis = self.selection and await self.selection.diagnosis()
        if not diagnosis:
            return 0.0
        modelled, errors = diagnosis.values, diagnosis.loo_errors
        limit = self.transform.limit(modelled, root_mean_square(errors))
        values = self.transform.undo(modelled, limit)
        errors = values - self.transform.undo(modelled - errors, limit)
        std = np.hypot(diagnosis.probe_std, self.mixture.typical_inherited_std())
        between = Belief(diagnosis.probe_mean, std, self.transform, limit)
        doubts = between.spread() * self._stakes(between.median)
        return risk(errors * self._stakes(values), diagnosis.shares, doubts)

    def record(self) -> dict[str, Any]:
        """What was fitted at this level, in plain numbers."""
        record = {**self.model.record(), "logged": self.transform is LOG, "transform": self.transform.name}
        if isinstance(self.transform, Pivoted):
            record |= {"pivot": self.transform.pivot, "width": self.transform.width}
        if gradients := self.mixture.training.gradients:
            record["derivatives"] = np.flatnonzero(np.isfinite(gradients.table).any(axis=0)).tolist()
        if self.wrong_gradients:
            record["wrong_gradients"] = list(self.wrong_gradients)
        if self.jumps:
            record["jumps"] = self.jumps.record()
        return record

    @cached_property
    def limit(self) -> float:
        """How far the model may be followed on its scale."""
        if self.transform is LINEAR:  # It needs none, and so no leave-one-out errors.
            return np.inf
        if isinstance(self.model, Components):
            return float(np.log(HEADROOM * self.values.max()))
        error = root_mean_square(self.model.loo().error.cpu().numpy())
        return self.transform.limit(self._modelled, error)

    @property
    def _modelled(self) -> np.ndarray:
        return self.transform.apply(self.values)

    def _sides(self, points: Any) -> Sides | None:
        if not any(level.jumps for level in self.levels):
            return None
        outcomes = in_blocks(self._outcomes, points, self.model.block, self.model.device)
        return Sides(self.transform.undo(outcomes[:, 0], self.limit), outcomes[:, 1])

    def _outcomes(self, X: Tensor) -> Tensor:
        """As `Jumps.outcomes`. If only a cheaper level shows jumps, they arrive through the trend."""
        if self.jumps:
            return self.jumps.outcomes(X)
        assert self.lower
        values, chances = self.lower._outcomes(X).unbind(dim=1)  # noqa: SLF001 (its own class)
        below, mixture = self.lower.mixture, self.mixture
        steps = mixture.slope * (values - below.mean(X)) / below.training.scale
        return torch.stack([mixture.mean(X) + mixture.training.scale * steps, chances], dim=1)

    def _stakes(self, values: np.ndarray) -> np.ndarray | float:
        """How much an error counts at these values."""
        return self.focus.width * self.focus.slope(values) if self.focus else 1.0

    def _block(self, places: Any) -> int:
        width = self.values.shape[1] if places is ALL else len(places)
        return max(1, min(self.model.block, VALUES_IN_A_BLOCK // width))
