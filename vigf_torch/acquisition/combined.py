"""A criterion, chosen by name, for all outputs of a simulator at once."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vigf_torch.acquisition import baselines, criteria, formulas, integrated, levels
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.posterior import MixtureModel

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


class Scorer(ABC):
    """A criterion as a campaign uses it.

    Attributes:
        candidates: The points to choose among, if it is not for the whole box.
    """

    candidates: Tensor | None

    @abstractmethod
    def __call__(self, X: Tensor, level: int) -> Tensor:
        """The logarithm, at `n x d` points."""

    @torch.no_grad()
    def at(self, X: Tensor, level: int) -> np.ndarray:
        """The same in NumPy, for any number of points."""
        return torch.cat([self(block, level) for block in X.split(4096)]).cpu().numpy()


class Combined(Scorer):
    """The mean of the outputs' criteria, each for its output scaled to the same range.

    Args:
        outputs: For each, its model or, for an array, those of its components. Their criteria add up.
    """

    def __init__(self, name: str, outputs: Sequence[Sequence[Mixture]], **options: Any) -> None:
        first = outputs[0][0]
        self._levelled = first.lower is not None
        kind = (SEVERAL_LEVELS if self._levelled else ONE_LEVEL)[name]
        self._criteria = [
            kind(MixtureModel(mixture), **options).freeze() for mixtures in outputs for mixture in mixtures
        ]
        shares = torch.cat([_shares_of_an_output(mixtures) for mixtures in outputs])
        log_weights = getattr(kind, "power", 2) * shares.log() + math.log(len(shares) / len(outputs))
        self._weights = log_weights[:, None]
        self.candidates = self._criteria[0].candidates

    def __call__(self, X: Tensor, level: int) -> Tensor:
        X = (levels.with_level(X, level) if self._levelled else X).unsqueeze(-2)
        values = [criterion.log_value(X, relative=True) for criterion in self._criteria]
        return values[0] if len(values) == 1 else formulas.log_mean(torch.stack(values) + self._weights)


class Total(Scorer):
    """The sum of some criteria that are in the same units."""

    def __init__(self, parts: Sequence[Scorer], candidates: Tensor) -> None:
        self._parts, self.candidates = parts, candidates

    def __call__(self, X: Tensor, level: int) -> Tensor:
        return torch.stack([part(X, level) for part in self._parts]).logsumexp(dim=0)


def _shares_of_an_output(mixtures: Sequence[Mixture]) -> Tensor:
    """The size of each, scaled so that their squares add up to 1."""
    scales = torch.stack([mixture.training.scale for mixture in mixtures])
    scales = scales / scales.max()
    return scales / scales.norm()
