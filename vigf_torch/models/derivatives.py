"""The simulator's own derivatives, as further rows of the kriging equations."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from vigf_torch.models.kernels.slopes import Rows

# A model has derivatives until it has so many rows, its values included. Stored models rely on this number.
MOST_ROWS = 3000
# A kernel's few parameters are fitted to so many of them.
FITTING_DERIVATIVES = 300
# Where runs are counted, so many derivatives count as one. They are less sure than values, and more alike.
DERIVATIVES_PER_RUN = 3
# No input's derivatives count as smaller than this share of the usual size, as to their noise and worth.
LEAST_SIZE = 0.1
# Derivatives that are wrong by this share of their size are more than an adjoint's usual error off.
FAR_OFF = 0.4


class Derivatives(NamedTuple):
    """M of them, in the unit cube and for standardised outputs. The fields are all arrays or all tensors.

    Attributes:
        runs: The number of each one's run, and `inputs` that of its input.
        shape: Its noise variance, up to a factor that is fitted. It is its square and the median one of its
            input, so that a run whose adjoint has diverged counts for little.
        columns: `M x p`, the same derivatives of the trend's columns.
    """

    runs: Any
    inputs: Any
    values: Any
    shape: Any
    columns: Any

    @property
    def rows(self) -> Rows:
        return Rows(self.runs, self.inputs)

    def to(self, device: torch.device) -> "Derivatives":
        return Derivatives(*(torch.from_numpy(part).to(device) for part in self))


class Gradients(NamedTuple):
    """All that the runs give, on the host.

    Attributes:
        table: `n x d`, as `Derivatives` has them, with NaN for those that are lacking.
        points: `n x d`, the runs in the unit cube.
        of_trend: `n x d x p`, the gradients of the trend's columns there.
    """

    table: np.ndarray
    points: np.ndarray
    of_trend: np.ndarray

    @property
    def size(self) -> int:
        return int(np.isfinite(self.table).sum())

    def of_runs(self, rows: np.ndarray) -> "Gradients":
        return Gradients(*(part[rows] for part in self))

    def chosen(self, most: int) -> Derivatives | None:
        """All of them or, if they are more than `most`, those that teach most."""
        if min(self.size, most) <= 0:
            return None
        known = np.ma.masked_invalid(self.table)
        runs, inputs = np.nonzero(np.isfinite(self.table))
        if len(runs) > most:
            kept = np.sort(np.argsort(-self._worth(known)[runs, inputs], kind="stable")[:most])
            runs, inputs = runs[kept], inputs[kept]
        values = self.table[runs, inputs]
        shape = _floored(np.ma.median(known**2, axis=0), LEAST_SIZE**2)[inputs] + values**2
        return Derivatives(runs, inputs, values, shape, self.of_trend[runs, inputs])

    def _worth(self, known: np.ma.MaskedArray) -> np.ndarray:
        """An input's k-th derivative is worth their spread over k: a few are enough for a straight line.

        The runs take their turns by lot, whatever order they came in.
        """
        order = np.lexsort(self.points.T)[np.random.default_rng(0).permutation(len(self.points))]
        turns = np.empty(self.table.shape)
        turns[order] = np.isfinite(self.table[order]).cumsum(axis=0).clip(min=1)
        return _floored(known.std(axis=0), LEAST_SIZE) / turns


def in_runs(runs: int, derivatives: Derivatives | None) -> int:
    """What so many runs count for, with these derivatives."""
    return runs + (len(derivatives.runs) // DERIVATIVES_PER_RUN if derivatives else 0)


def with_their_runs(groups: Tensor, derivatives: Derivatives | None) -> Tensor:
    """The runs' `… x n` groups, and then that of each derivative's run."""
    return torch.cat([groups, groups.gather(-1, derivatives.runs)], dim=-1) if derivatives else groups


def merged(table: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """For each site, the mean of the derivatives that its runs have."""
    sums, counts = np.zeros((2, sites.max() + 1, table.shape[1]))
    np.add.at(sums, sites, np.nan_to_num(table))
    np.add.at(counts, sites, np.isfinite(table))
    return np.where(counts > 0, sums / counts.clip(min=1), np.nan)


def _floored(sizes: np.ma.MaskedArray, share: float) -> np.ndarray:
    """One size for each input, raised by a share of their mean, or of the least that the values allow."""
    return sizes.filled(0.0) + share * max(sizes.mean(), 1 / len(sizes))
