"""Training data in the form that the solver takes: distinct, in the unit cube, and standardised."""

from typing import Any

import torch
from torch import Tensor

from vigf_torch.data import without_rounding
from vigf_torch.models.noise import Scatter, Stochastic, find_repeats, first_at, gathered
from vigf_torch.models.tensors import standardisation
from vigf_torch.models.trends import Basis
from vigf_torch.space import Cube

# No run's variance is below this share of the typical one, so that weights stay finite.
LEAST_SHAPE = 1e-10


class Runs:
    """Repeats that agree count once. If there is noise, each site has the mean of its runs.

    Args:
        earlier: The same for the first rows of `X` and `y`, which then need no search for repeats.
        pooled: Whether `y` is `m x n`, the coordinates of one array, and not a batch of models.

    Attributes:
        rows: Where there are repeats, each run's row among the distinct ones.
        scatter: The noise of those rows, if the runs are known to have any.
    """

    def __init__(
        self,
        X: Tensor,
        y: Tensor,
        cube: Cube,
        basis: Basis,
        earlier: "Runs | None" = None,
        stochastic: Stochastic | None = None,
        pooled: bool = False,
    ) -> None:
        self.X, self.y, self.cube = X.detach().clone(), y.detach().clone(), cube
        self.basis, self.stochastic, self.pooled = basis, stochastic, pooled
        self.centre, self.scale = standardisation(values := without_rounding(y), centred=basis.has_constant)
        unit, outputs = cube.to_unit(X), (values - self.centre) / self.scale
        self.rows: Tensor | None = None
        self.conflicts: list[list[int]] = []
        if (y.ndim == 1 or pooled) and not X.requires_grad:
            if not stochastic:
                known = len(earlier.y) if earlier and earlier.rows is None and not earlier.conflicts else 0
                first, self.conflicts = find_repeats(unit.detach(), outputs.detach(), known)
            first = first_at(unit.detach()) if stochastic or self.conflicts else first
            if not torch.equal(first, torch.arange(len(X), device=y.device)):
                kept, self.rows = first.unique(return_inverse=True)
                X, unit = X[kept], unit[kept]
                outputs = outputs if stochastic or self.conflicts else outputs[..., kept]
        self.scatter: Scatter | None = None
        if stochastic or self.conflicts:
            outputs, self.scatter = gathered(outputs, self.rows, *self._noise())
        self.distinct, self.unit, self.outputs, self.columns = X, unit, outputs, basis.columns(X)

    @property
    def can_fit(self) -> bool:
        return informative(self.outputs, self.columns)

    def are(self, X: Tensor, y: Tensor) -> bool:
        return torch.equal(self.X, X) and torch.equal(self.y, y)

    def restore(self, standardised: Tensor) -> Tensor:
        return self.centre + self.scale * standardised

    def shape_at(self, X: Tensor) -> Tensor:
        """The noise variance of a new run at each point, over that of a typical run."""
        if not (self.stochastic and self.stochastic.profile):
            return torch.ones_like(X[..., 0])
        return self.stochastic.profile(X) / self._typical

    def _noise(self) -> tuple[Tensor, Tensor | None]:
        """Each run's variance over the typical one, and that for standardised outputs, if it is known."""
        known, profile = self.stochastic or Stochastic()
        variances = (
            known if known is not None else profile(self.X) if profile else torch.ones_like(self.X[..., 0])
        )
        self._typical = variances.mean().clamp_min(1e-300)
        self.shapes = (variances / self._typical).clamp_min(LEAST_SHAPE)
        return self.shapes, None if known is None else self._typical / self.scale**2


def informative(outputs: Any, columns: Any) -> bool:
    """Whether `… x n` outputs say anything about a kernel, beside these columns of the trend."""
    return len(columns) > columns.shape[1] and bool((outputs != outputs[..., :1]).any())
