"""A fitted model of one output, answering in NumPy and in the user's units."""

from dataclasses import dataclass

import numpy as np
import torch

from vigf_torch.campaign.records import Prediction, Validation
from vigf_torch.models.hierarchical import levels_of
from vigf_torch.models.honesty import Z_95
from vigf_torch.models.kriging import Kriging
from vigf_torch.models.radial import FrontKernel


@dataclass(frozen=True)
class Emulator:
    """If `logged`, the model is of the output's natural logarithm."""

    model: Kriging
    logged: bool = False

    def predict(self, points: np.ndarray) -> Prediction:
        if not len(points):
            return Prediction(np.empty(0), np.empty(0))
        predictor = self.model.predictor()
        return self._restore(*predictor.in_blocks(predictor.moments, torch.from_numpy(points)).numpy().T)

    def mean(self, points: np.ndarray) -> np.ndarray:
        """As `predict`, but n times cheaper."""
        predictor = self.model.predictor()
        mean = predictor.in_blocks(
            lambda X: predictor.runs.restore(predictor.mean(X)), torch.from_numpy(points)
        )
        return self._values(mean.numpy())

    def leave_one_out(self) -> tuple[np.ndarray, Prediction]:
        """The top level's outputs, and the prediction of each from the others."""
        outputs, error, variance = (
            part.cpu().numpy() for part in (self.model.train_targets, *self.model.loo())
        )
        return self._values(outputs), self._restore(outputs - error, np.sqrt(variance))

    def interval(self, prediction: Prediction) -> np.ndarray:
        """The two ends of the 95% interval. Under a logarithm it is lopsided."""
        mean, half = prediction.mean, Z_95 * prediction.std
        high = (np.hypot(mean, half) if self.logged else mean) + half
        return np.array([mean * (mean / high) if self.logged else mean - half, high])

    def validate(self) -> Validation:
        """The errors are in the user's units, and the intervals on the model's scale."""
        predictor = self.model.predictor()
        error, variance = predictor.solution.loo
        coverage = float((error.abs() <= Z_95 * variance.sqrt()).double().mean())
        outputs = predictor.runs.outputs
        if self.logged:
            outputs = ((outputs - outputs.max()) * predictor.runs.scale).exp()
            error = -outputs * (-error * predictor.runs.scale).expm1()
        if (spread := float(outputs.max() - outputs.min())) == 0:
            return Validation(nrmse=0.0, q2=1.0, coverage=1.0)
        squared = error.square().mean()
        return Validation(
            float(squared.sqrt()) / spread, float(1 - squared / outputs.var(correction=0)), coverage
        )

    def has_a_jump(self) -> bool:
        """Whether it has a front with no run on it. Neither LOO nor s² knows of the doubt about its place."""
        return any(
            isinstance(model.covar_module, FrontKernel)
            and model.covar_module.is_a_jump(model.predictor().runs.unit)
            for model in levels_of(self.model)
        )

    def _values(self, modelled: np.ndarray) -> np.ndarray:
        return np.exp(modelled) if self.logged else modelled

    def _restore(self, mean: np.ndarray, std: np.ndarray) -> Prediction:
        """Under a logarithm, the median, and half the width of the 95% interval over 1.96."""
        value = self._values(mean)
        return Prediction(value, value * np.sinh(np.minimum(Z_95 * std, 100)) / Z_95 if self.logged else std)
