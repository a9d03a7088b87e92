"""The model of one output, answering in NumPy and in the user's units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from vigf_torch.data import Dataset
from vigf_torch.emulator.transforms import BY_NAME, LINEAR, LOG, Transform, prefers_log
from vigf_torch.emulator.validation import HeldOut, root_mean_square
from vigf_torch.errors import warn
from vigf_torch.models.hierarchical import HierarchicalKriging, HierarchicalTrend, levels_of
from vigf_torch.models.kernels import FrontKernel
from vigf_torch.models.kriging import Kriging
from vigf_torch.models.selection import Z_95
from vigf_torch.models.spec import spec_of
from vigf_torch.models.trends import CONSTANT
from vigf_torch.options import Modelling
from vigf_torch.space import Cube


class Prediction(NamedTuple):
    mean: np.ndarray
    std: np.ndarray


@dataclass(frozen=True)
class OutputModel:
    """A `Kriging` of the transformed output at one level, and the model of the level below."""

    model: Kriging
    transform: Transform = LINEAR
    lower: "OutputModel | None" = None

    def predict(self, points: np.ndarray, noise: bool = False) -> Prediction:
        mean, std = self._moments(points, noise)
        return Prediction(self.transform.undo(mean), self.transform.std(mean, std))

    def mean(self, points: np.ndarray) -> np.ndarray:
        predictor = self.model.predictor()
        mean = predictor.in_blocks(lambda X: predictor.runs.restore(predictor.mean(X)), torch.tensor(points))
        return self.transform.undo(mean.numpy())

    def interval(self, points: np.ndarray, z: float = Z_95, noise: bool = False) -> np.ndarray:
        """The two ends, at `z` standard deviations on the model's scale."""
        mean, std = self._moments(points, noise)
        return self.transform.undo(np.array([mean - z * std, mean + z * std]))

    def held_out(self) -> HeldOut:
        """Each run of this level, as predicted from the others. A run that was given twice counts once."""
        z, error, variance = (part.cpu().numpy() for part in (self.model.train_targets, *self.model.loo()))
        rows = self.model.predictor().runs.rows
        weights = np.ones(len(z)) if rows is None else 1 / rows.bincount()[rows].cpu().numpy()
        mean, half = z - error, Z_95 * np.sqrt(variance)
        return HeldOut(*map(self.transform.undo, (z, mean, mean - half, mean + half)), weights)  # type: ignore[call-arg]

    def noise(self) -> float:
        """The typical standard deviation that is put down to noise: next to 0 if the model interpolates."""
        return root_mean_square(self.transform.std(self.model.train_targets.cpu().numpy(), self._noise()))

    def has_a_jump(self) -> bool:
        """Whether it has a front with no run on it. Neither LOO nor s² knows of the doubt about its place."""
        return any(
            isinstance(model.covar_module, FrontKernel)
            and model.covar_module.is_a_jump(model.predictor().runs.unit)
            for model in levels_of(self.model)
        )

    def record(self) -> list[dict[str, Any]]:
        """What was fitted at each level, in plain numbers."""
        own = {**self.model.member.record(), "logged": self.transform is LOG}
        return [*(self.lower.record() if self.lower else []), own]

    def _moments(self, points: np.ndarray, noise: bool) -> tuple[np.ndarray, np.ndarray]:
        predictor = self.model.predictor()
        mean, std = predictor.in_blocks(predictor.moments, torch.from_numpy(points)).numpy().T
        return mean, np.hypot(std, self._noise()) if noise else std

    def _noise(self) -> float:
        return float(self.model.predictor().noise_std)


@dataclass(frozen=True)
class Modeller:
    """Makes the models of one output. Its methods that take `runs` take those of one level."""

    output: str
    options: Modelling

    def fit(self, data: Dataset) -> OutputModel:
        """A level that has no results yet is left out."""
        fitted = None
        for runs in filter(None, data.by_level):
            fitted = self.unfitted(runs, self.choose(runs, fitted), fitted)
            fitted.model.fit()
        assert fitted is not None
        return fitted

    def restore(self, data: Dataset, record: Sequence[Mapping[str, Any]]) -> OutputModel:
        fitted = None
        for runs, own in zip(filter(None, data.by_level), record, strict=True):
            fitted = self.restore_level(runs, own, fitted)
        assert fitted is not None
        return fitted

    def restore_level(
        self, runs: Dataset, record: Mapping[str, Any], lower: OutputModel | None
    ) -> OutputModel:
        model = (fitted := self.unfitted(runs, LOG if record["logged"] else LINEAR, lower)).model
        model.member = model.spec.member(record, model.dim, model.bounds.device)
        return fitted

    def unfitted(self, runs: Dataset, transform: Transform, lower: OutputModel | None) -> OutputModel:
        (X, y), cube, kernel = self.tensors(runs, transform), runs.space.cube, self.options.kernel
        if lower is None:
            model = Kriging(
                X, y[:, None], bounds=torch.tensor(cube.bounds), kernel=kernel, log_inputs=cube.log_inputs
            )
        else:
            model = HierarchicalKriging(X, y[:, None], lower=lower.model, kernel=kernel)
        model.run_ids = runs.ids.tolist()
        return OutputModel(model, transform, lower)

    def choose(self, runs: Dataset, lower: OutputModel | None) -> Transform:
        """A level is judged with the one below as its trend, so that the two keep to scales that match."""
        if self.options.transform != "auto":
            return self.admitted(runs, BY_NAME[self.options.transform])
        if spec_of(self.options.kernel).as_published or self.admitted(runs, LOG) is LINEAR:
            return LINEAR
        X, y = self.tensors(runs, LINEAR)
        cube = Cube(torch.tensor(runs.space.bounds).to(X), runs.space.cube.log_inputs)
        basis = CONSTANT if lower is None else HierarchicalTrend(lower.model, affine=True).basis(X)
        return LOG if prefers_log(X, y, cube, basis, lower is not None and lower.transform is LOG) else LINEAR

    def admitted(self, runs: Dataset, transform: Transform) -> Transform:
        """The transform, or none if some run forbids it."""
        if transform.admits(y := runs.values(self.output)):
            return transform
        if self.options.transform == transform.name:
            run = runs.ids[y.argmin()]
            warn(f"Run {run} gave {y.min():g}, so {self.output} is modelled without the logarithm.")
        return LINEAR

    def tensors(self, runs: Dataset, transform: Transform) -> tuple[Tensor, Tensor]:
        X, y = (torch.tensor(each) for each in (runs.X, transform.apply(runs.values(self.output))))
        return X.to(self.options.device), y.to(self.options.device)
