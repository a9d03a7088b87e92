"""A criterion, chosen by name, for all outputs of a simulator at once."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vigf_torch.acquisition import baselines, criteria, formulas, integrated, levels
from vigf_torch.acquisition.slates import Joined, Lowered, Repelled, Slate
from vigf_torch.acquisition.views import KrigingView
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

    @abstractmethod
    def slate(self, X: Tensor, level: int) -> Slate:
        """The same values, to be kept up through a batch. ES-LOO's repulsion is its own, so it has none."""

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
        self._outputs, self._power = outputs, getattr(kind, "power", 2)
        self.candidates = self._criteria[0].candidates

    def __call__(self, X: Tensor, level: int) -> Tensor:
        return self._mean(self._values(X, level))

    def slate(self, X: Tensor, level: int) -> Slate:
        parts: list[Slate] = []
        for criterion, values in zip(self._criteria, self._values(X, level), strict=True):
            view = criterion.view()
            own = view.views[level] if isinstance(view, levels.LevelsView) else view
            assert isinstance(own, KrigingView)
            if isinstance(criterion, integrated.Integrated):
                parts.append(Lowered(own, X, values, criterion.integrals()[level]))
            else:
                parts.append(Repelled(own, X, values))
        return Joined(parts, self._mean)

    def _values(self, X: Tensor, level: int) -> list[Tensor]:
        X = (levels.with_level(X, level) if self._levelled else X).unsqueeze(-2)
        return [criterion.log_value(X, relative=True) for criterion in self._criteria]

    def _mean(self, values: list[Tensor]) -> Tensor:
        return values[0] if len(values) == 1 else formulas.log_mean(torch.stack(values) + self._weights)

    @cached_property
    def _weights(self) -> Tensor:
        shares = torch.cat([_shares_of_an_output(mixtures) for mixtures in self._outputs])
        return self._power * shares[:, None].log() + math.log(len(shares) / len(self._outputs))


class Total(Scorer):
    """The sum of some criteria that are in the same units."""

    def __init__(self, parts: Sequence[Scorer], candidates: Tensor) -> None:
        self._parts, self.candidates = parts, candidates

    def __call__(self, X: Tensor, level: int) -> Tensor:
        return _log_sum([part(X, level) for part in self._parts])

    def slate(self, X: Tensor, level: int) -> Slate:
        return Joined([part.slate(X, level) for part in self._parts], _log_sum)


def _log_sum(logarithms: list[Tensor]) -> Tensor:
    return torch.stack(logarithms).logsumexp(dim=0)


def _shares_of_an_output(mixtures: Sequence[Mixture]) -> Tensor:
    """The size of each, scaled so that their squares add up to 1."""
    scales = torch.stack([mixture.training.scale for mixture in mixtures])
    scales = scales / scales.max()
    return scales / scales.norm()
