"""Runs in the form that the solver takes: distinct, in the unit cube, and standardised."""

from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from vigf_torch.data import without_rounding
from vigf_torch.models.derivatives import MOST_ROWS, Derivatives, Gradients, in_runs, merged
from vigf_torch.models.noise import Scatter, Stochastic, find_repeats, first_at, gathered
from vigf_torch.models.tensors import begins_with, outside_inference, sent, standardisation
from vigf_torch.models.trends import CONSTANT, Basis
from vigf_torch.space import Cube

# No run's variance is below this share of the typical one, so that weights stay finite.
LEAST_SHAPE = 1e-10


class TrainingSet:
    """Repeats that agree count once. If there is noise, each distinct point has the mean of its runs.

    Args:
        stochastic: What is known of the noise, if the simulator is said to have some.
        is_array: Whether `y` is `m x n`, the coordinates of one array, and not a batch of models.
        given_gradients: `n x d`, those of `y` in the user's units. Any that is not finite is lacking.
        earlier: Another set. If these runs begin with its own, those need no search for repeats.

    Attributes:
        distinct: The distinct points, in the user's units. `unit` has them in the cube.
        outputs: The standardised outputs there. `columns` are those of the trend.
        rows: Where there are repeats, each run's row among the distinct points.
        conflicts: The pairs of runs that have the same inputs and different outputs.
        scatter: The noise at the distinct points, if the runs are known to have any.
        gradients: Those at the distinct points, if there are any.
    """

    def __init__(
        self,
        X: Tensor,
        y: Tensor,
        cube: Cube,
        *,
        basis: Basis = CONSTANT,
        stochastic: Stochastic | None = None,
        is_array: bool = False,
        given_gradients: np.ndarray | None = None,
        earlier: "TrainingSet | None" = None,
    ) -> None:
        self.X = X.detach().clone()
        self.y = y.detach().clone()
        self.cube = cube
        self.basis = basis
        self.stochastic = stochastic
        self.is_array = is_array

        values = without_rounding(y)
        self.centre, self.scale = standardisation(values, centred=basis.has_constant)
        self.distinct = X
        self.unit = cube.to_unit(X)
        self.outputs = (values - self.centre) / self.scale

        self.rows: Tensor | None = None
        self.conflicts: list[list[int]] = []
        self.scatter: Scatter | None = None
        if (y.ndim == 1 or is_array) and not X.requires_grad:
            self._merge_repeats(earlier)
        if stochastic or self.conflicts:
            self._gather_noise()
        self.columns = basis.columns(self.distinct)
        self.given_gradients = given_gradients
        self.gradients = None if given_gradients is None else self._standardised(given_gradients)

    @property
    def device(self) -> torch.device:
        return self.unit.device

    @property
    def sites(self) -> np.ndarray:
        """Each run's row among the distinct points, on the host."""
        return np.arange(self.X.shape[-2]) if self.rows is None else self.rows.cpu().numpy()

    @property
    def can_fit(self) -> bool:
        return informative(self.outputs, self.columns)

    @cached_property
    @outside_inference()
    def derivatives(self) -> Derivatives | None:
        """As many of the gradients' entries as a model can hold."""
        chosen = self.gradients and self.gradients.chosen(MOST_ROWS - self.unit.shape[-2])
        return chosen.to(self.device) if chosen else None

    @property
    def size(self) -> int:
        """The number of rows in its equations."""
        return self.unit.shape[-2] + (len(self.derivatives.runs) if self.derivatives else 0)

    @property
    def worth(self) -> int:
        """The number of distinct runs, with their derivatives counted in."""
        return in_runs(self.unit.shape[-2], self.derivatives)

    def holds(self, X: Tensor, y: Tensor) -> bool:
        return torch.equal(self.X, X) and torch.equal(self.y, y)

    def restore(self, standardised: Tensor) -> Tensor:
        return self.centre + self.scale * standardised

    def shape_at(self, X: Tensor) -> Tensor:
        """The noise variance of a new run at each point, over that of a typical run."""
        if not (self.stochastic and self.stochastic.profile):
            return torch.ones_like(X[..., 0])
        return self.stochastic.profile(X) / self._typical_variance

    def with_noise(self, stochastic: Stochastic) -> Self:
        return self._with(stochastic, self.given_gradients)

    def with_gradients(self, gradients: np.ndarray | None) -> Self:
        return self._with(self.stochastic, gradients)

    def moved_to(self, cube: Cube) -> Self:
        """To the device of the same `cube`. Only a set with a constant trend and no stated noise can go."""
        device = cube.bounds.device
        if device == self.device:
            return self
        moved = copy(self)
        tensors = {name: each for name, each in vars(self).items() if isinstance(each, Tensor)}
        arrived = sent([each.cpu().numpy().astype(float) for each in tensors.values()], device)
        for (name, was), now in zip(tensors.items(), arrived, strict=True):
            setattr(moved, name, now.to(was.dtype))
        moved.cube = cube
        vars(moved).pop("derivatives", None)
        if self.scatter:
            moved.scatter = Scatter(*(part.to(device) for part in self.scatter))
        return moved

    def _with(self, stochastic: Stochastic | None, gradients: np.ndarray | None) -> Self:
        return type(self)(
            self.X, self.y, self.cube, basis=self.basis, stochastic=stochastic, given_gradients=gradients
        )

    def _standardised(self, given: np.ndarray) -> Gradients | None:
        """In a batch of models, only the runs that all of them share have any."""
        X, unit = (each.detach().reshape(-1, *each.shape[-2:])[0] for each in (self.X, self.unit))
        table = given * (self.cube.stretch(X) / self.scale).cpu().numpy()
        table[:, list(self.cube.categories)] = np.nan
        table[~np.isfinite(table)] = np.nan
        if np.isnan(table).all():
            return None
        if self.rows is not None:
            table = merged(table, self.rows.cpu().numpy())
        return Gradients(table, unit.cpu().numpy(), self._gradients_of_trend(unit))

    def _gradients_of_trend(self, unit: Tensor) -> np.ndarray:
        found = np.zeros((*unit.shape, self.columns.shape[-1]))
        with outside_inference(), torch.enable_grad():
            unit = unit.clone().requires_grad_()
            columns = self.basis.columns(self.cube.from_unit(unit))
            for place in range(found.shape[-1]) if columns.requires_grad else ():
                (gradient,) = torch.autograd.grad(columns[:, place].sum(), unit, retain_graph=True)
                found[..., place] = gradient.cpu().numpy()
        return found

    def _merge_repeats(self, earlier: "TrainingSet | None") -> None:
        unit = self.unit.detach()
        if not self.stochastic:
            is_clean = earlier and earlier.rows is None and not earlier.conflicts
            searched = len(earlier.X) if earlier and is_clean and begins_with(self.X, earlier.X) else 0
            first, self.conflicts = find_repeats(unit, self.outputs.detach(), searched)
        is_noisy = bool(self.stochastic or self.conflicts)
        if is_noisy:
            first = first_at(unit)
        if torch.equal(first, torch.arange(len(unit), device=self.device)):
            return
        kept, self.rows = first.unique(return_inverse=True)
        self.distinct = self.distinct[kept]
        self.unit = self.unit[kept]
        if not is_noisy:
            self.outputs = self.outputs[..., kept]

    def _gather_noise(self) -> None:
        """Set `shapes`, each run's variance over the typical one, and average the runs at each point."""
        known, profile = self.stochastic or Stochastic()
        if known is not None:
            variances = known
        elif profile:
            variances = profile(self.X)
        else:
            variances = torch.ones_like(self.X[..., 0])
        self._typical_variance = variances.mean().clamp_min(1e-300)
        self.shapes = (variances / self._typical_variance).clamp_min(LEAST_SHAPE)
        level = None if known is None else self._typical_variance / self.scale**2
        self.outputs, self.scatter = gathered(self.outputs, self.rows, self.shapes, level)


def informative(outputs: Any, columns: Any) -> bool:
    """Whether `… x n` outputs say anything about a kernel, beside these columns of the trend."""
    return len(columns) > columns.shape[1] and bool((outputs != outputs[..., :1]).any())
