"""A criterion, chosen by name, for all outputs of a simulator at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vigf_torch.acquisition import baselines, criteria, formulas, integrated, levels
from vigf_torch.models.hierarchical import HierarchicalKriging
from vigf_torch.models.kriging import Kriging

ONE_LEVEL: dict[str, type[criteria.Criterion]] = {
    "vigf": criteria.VIGF,
    "eigf": criteria.EIGF,
    "mse": criteria.MSE,
    "integrated": integrated.Integrated,
    "esloo": baselines.ESLOO,
    "mice": baselines.MICE,
}
SEVERAL_LEVELS: dict[str, type[criteria.Criterion]] = {
    "vigf": levels.VIGF_HK,
    "eigf": levels.EIGF_HK,
    "mse": levels.MSE_HK,
    "integrated": integrated.Integrated_HK,
}


class Pooled:
    """The mean of the outputs' criteria, each for its output scaled to the same range."""

    def __init__(self, name: str, models: Sequence[Kriging], **options: Any) -> None:
        self._levelled, self._like = isinstance(models[0], HierarchicalKriging), models[0].bounds
        kind = (SEVERAL_LEVELS if self._levelled else ONE_LEVEL)[name]
        self._by_output = [kind(model, **options).freeze() for model in models]
        self.candidates = self._by_output[0].candidates

    def __call__(self, X: Tensor, level: int) -> Tensor:
        """The logarithm, at `n x d` points."""
        X = (levels.with_level(X, level) if self._levelled else X).unsqueeze(-2)
        values = [criterion.log_value(X, relative=True) for criterion in self._by_output]
        return values[0] if len(values) == 1 else formulas.log_mean(torch.stack(values))

    @torch.no_grad()
    def at(self, points: np.ndarray, level: int) -> np.ndarray:
        """The same in NumPy, for any number of points."""
        blocks = torch.from_numpy(points).to(self._like).split(4096)
        return torch.cat([self(block, level) for block in blocks]).cpu().numpy()
