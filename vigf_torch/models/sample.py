"""The runs as a fit sees them: on the host, from where many samples go to the device as one batch."""

from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vigf_torch.models import geometry
from vigf_torch.models.derivatives import FITTING_DERIVATIVES, in_runs
from vigf_torch.models.noise import Noise, Scatter
from vigf_torch.models.tensors import on_host
from vigf_torch.models.training import TrainingSet, informative
from vigf_torch.models.trends import CONSTANT
from vigf_torch.space import Cube

# The points between the runs at which a fit's doubt is taken.
PROBES = 128
# Samples share a batch if their sizes are within about this factor. The shorter ones are padded.
SIMILAR = 1.25


class Design:
    """How some points lie in the unit cube. All outputs and scales at those points share one."""

    def __init__(self, points: np.ndarray, categories: Mapping[int, int], probable: Tensor | None) -> None:
        self._unit = on_host(points)
        bounds = [[0, categories.get(column, 2) - 1] for column in range(points.shape[1])]
        self._cube = Cube(self._unit.new_tensor(bounds).T, categories=list(categories))
        self._cube.probable = None if probable is None else probable.cpu()

    @cached_property
    def twins(self) -> np.ndarray | None:
        return None if (found := geometry.twins(self._unit, self._cube)) is None else found.numpy()

    @cached_property
    def shares(self) -> np.ndarray:
        twins = None if self.twins is None else torch.from_numpy(self.twins)
        return geometry.shares(self._unit, twins, self._cube).numpy()

    @cached_property
    def probes(self) -> np.ndarray:
        return geometry.probes(self._unit, self._cube, PROBES).numpy()


@lru_cache(maxsize=32)
def _design(
    points: bytes, dim: int, categories: tuple[tuple[int, int], ...], probable: Tensor | None
) -> Design:
    """A tensor is known by its identity, and all fits in one space have the same."""
    return Design(np.frombuffer(points).reshape(-1, dim), dict(categories), probable)


class Sample:
    """The distinct runs or, if they are more than `most`, a sample that has outputs of all sizes.

    They are sorted, which gives the same rounding errors, and so the same fit, whatever order they came in.

    Attributes:
        points: `n x d`, in the unit cube.
        basis: `n x p`, the trend's columns.
        outputs: `m x n`, standardised. Several are the coordinates of an array, which share the kernel.
        derivatives: Those that teach most, if the runs have any. `size` counts them and the runs.
        total: The number of distinct runs that it was drawn from.
        worth: The number of its runs, with their derivatives counted in. `total_worth` is that of all runs.
        device: Where it is to be fitted.
    """

    def __init__(
        self,
        training: TrainingSet,
        categories: Mapping[int, int],
        device: torch.device,
        most: int | None = None,
    ) -> None:
        self._training, self._categories, self.device = training, categories, device
        self.total, self.dim = training.unit.shape
        self.total_worth = training.worth
        parts = [training.unit.T, training.columns.T, training.outputs.reshape(-1, self.total)]
        parts += [torch.stack(training.scatter)] if training.scatter else []
        parts += [torch.stack([training.centre, training.scale])[:, None].expand(-1, self.total)]
        table = torch.cat(parts).detach().cpu().numpy()
        first_output = table[len(parts[0]) + len(parts[1])]
        order = np.lexsort([first_output, *table[: self.dim]])
        if most is not None and self.total > most:
            order = order[geometry.stratified(first_output[order], most)]
        *columns, units = np.split(table[:, order], np.cumsum([len(each) for each in parts[:-1]]))
        self.n, self.points, self.basis, self.outputs = len(order), columns[0].T, columns[1].T, columns[2]
        self.scatter: Any = Scatter(*columns[3]) if training.scatter else None
        self.centre, self.scale = units[:, 0]
        self.design = _design(
            self.points.tobytes(), self.dim, tuple(categories.items()), training.cube.probable
        )
        gradients = training.gradients and training.gradients.of_runs(order)
        self.derivatives = gradients.chosen(FITTING_DERIVATIVES) if gradients else None
        self.size = self.n + (len(self.derivatives.runs) if self.derivatives else 0)
        self.worth = in_runs(self.n, self.derivatives)
        sizes = tuple(round(np.log(size) / np.log(SIMILAR)) for size in (self.n, self.size))
        parts_in_use = training.is_array, bool(training.scatter), bool(self.derivatives)
        self.kind = (device, sizes, self.dim, self.basis.shape[1], parts_in_use)

    def with_most(self, most: int) -> "Sample":
        """Of the same runs."""
        return (
            self
            if self.n == min(most, self.total)
            else Sample(self._training, self._categories, self.device, most)
        )

    @property
    def can_fit(self) -> bool:
        has_slopes = self.derivatives and self.derivatives.values.any() and self.n > self.basis.shape[1]
        return bool(has_slopes) or informative(self.outputs, self.basis)

    @cached_property
    def information(self) -> float:
        """For how many outputs an array's coordinates count, by how evenly they share its spread."""
        spreads = self.outputs.std(axis=1)
        return float(spreads.sum() ** 2 / np.square(spreads).sum()) if len(spreads) > 1 else 1.0

    @cached_property
    def probe_basis(self) -> np.ndarray:
        """The trend's columns at the design's probes."""
        if (training := self._training).basis is CONSTANT:
            return np.ones((PROBES, 1))
        probes = training.cube.from_unit(torch.from_numpy(self.design.probes).to(training.unit))
        return training.basis.columns(probes).detach().cpu().numpy()

    def first_noise(self, usual: Noise) -> Noise:
        """Where an ascent begins: at the noise that repeats have shown, or else at the `usual` one."""
        if not (self.scatter and (level := self.scatter.level)):
            return usual
        return Noise(level / (level + float(self.outputs.var(axis=1, ddof=1).sum())), free=True)
