"""The error to expect of a model at a new point, by which models are chosen and weighed."""

from typing import NamedTuple

import numpy as np

from vigf_torch.support.arrays import root_mean_square


class Diagnosis(NamedTuple):
    """What a model says of its own error.

    Attributes:
        values: Those of the runs.
        loo_errors: Each value less its prediction from the other runs.
        shares: The share of the box that each run stands for.
        probe_mean: The mean at some points between the runs. `probe_std` is the standard deviation there.
    """

    values: np.ndarray
    loo_errors: np.ndarray
    shares: np.ndarray
    probe_mean: np.ndarray
    probe_std: np.ndarray


def risk(loo_errors: np.ndarray, shares: np.ndarray, probe_std: np.ndarray) -> float:
    """√(LOO² + s²). A model can suit every run and be lost between them, which only s shows."""
    return float(np.hypot(root_mean_square(loo_errors, shares), root_mean_square(probe_std)))
