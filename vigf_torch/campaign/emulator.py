"""A fitted model of one output, answering in NumPy."""

from dataclasses import dataclass

import numpy as np
import torch

from vigf_torch.campaign.records import Prediction, Validation
from vigf_torch.models.kriging import Kriging

Z_95 = 1.959964


@dataclass(frozen=True)
class Emulator:
    model: Kriging

    def predict(self, points: np.ndarray) -> Prediction:
        if not len(points):
            return Prediction(np.empty(0), np.empty(0))
        predictor = self.model.predictor()
        return Prediction(*predictor.in_blocks(predictor.moments, torch.from_numpy(points)).numpy().T)

    def mean(self, points: np.ndarray) -> np.ndarray:
        """As `predict`, but n times cheaper."""
        predictor = self.model.predictor()
        return (
            predictor.runs.restore(
                predictor.in_blocks(predictor.mean, torch.from_numpy(points)).to(predictor.runs.scale)
            )
            .cpu()
            .numpy()
        )

    def leave_one_out(self) -> tuple[np.ndarray, Prediction]:
        """The top level's outputs, and the prediction of each from the others."""
        outputs, (error, variance) = self.model.train_targets, self.model.loo()
        return outputs.cpu().numpy(), Prediction(
            (outputs - error).cpu().numpy(), variance.sqrt().cpu().numpy()
        )

    def validate(self) -> Validation:
        predictor = self.model.predictor()
        (error, variance), outputs = predictor.solution.loo, predictor.runs.outputs
        spread = float(outputs.max() - outputs.min())
        if spread == 0:
            return Validation(nrmse=0.0, q2=1.0, coverage=1.0)
        squared = error.square().mean()
        return Validation(
            nrmse=float(squared.sqrt()) / spread,
            q2=float(1 - squared / outputs.var(correction=0)),
            coverage=float((error.abs() <= Z_95 * variance.sqrt()).double().mean()),
        )
