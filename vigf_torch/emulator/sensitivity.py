"""Sobol indices of an emulator's mean."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats

from vigf_torch.space import Space

Mean = Callable[[np.ndarray], np.ndarray]
# A sample costs (d + 2) predictions of n d terms each. Between these sizes, it is kept to a few seconds.
FEWEST_SAMPLES, MOST_SAMPLES, MOST_TERMS = 2**9, 2**14, 2e8


def sobol_indices(mean: Mean, space: Space, outputs: np.ndarray) -> pd.DataFrame:
    """`first_order` and `total` for each input, with the inputs independent and uniform on their scales."""
    if not np.ptp(outputs):
        first = total = np.zeros(space.dim)
    elif space.dim == 1:
        first = total = np.ones(1)
    else:
        first, total = _estimate(mean, space, outputs)
    return pd.DataFrame({"first_order": first, "total": total}, index=pd.Index(space.names, name="input"))


def _estimate(mean: Mean, space: Space, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    def scaled_mean(unit: np.ndarray) -> np.ndarray:
        """The estimators multiply outputs, so an offset would cost digits and a large scale overflow."""
        return (mean(space.spread(np.ascontiguousarray(unit.T))) - outputs.min()) / np.ptp(outputs)

    affordable = MOST_TERMS / ((space.dim + 2) * space.dim * len(outputs))
    samples = 2 ** int(np.log2(np.clip(affordable, FEWEST_SAMPLES, MOST_SAMPLES)))
    found = stats.sobol_indices(
        func=scaled_mean, n=samples, dists=[stats.uniform()] * space.dim, rng=np.random.default_rng(0)
    )
    # Sampling error can break 0 ≤ first order ≤ total ≤ 1, which holds for the true indices.
    total = found.total_order.clip(0, 1)
    return found.first_order.clip(0, total), total
