"""A band is set by all runs together. Near those that it fits worst, an answer widens it as they need."""

from functools import partial

import numpy as np

from vigf_torch.models.nearness import by_nearness
from vigf_torch.models.tensors import HOST, in_blocks, on_host
from vigf_torch.outputs.transformed import Transformed


class LocalWidening:
    """For a number without noise, whose model's own standard deviations have a common `widening` already."""

    def __init__(self, model: Transformed, widening: float) -> None:
        mixture, self._cube = model.mixture, model.runs.space.cube
        errors, variances = mixture.loo(mixture.twins)
        surprises = (errors**2 / (variances * widening**2).clamp_min(1e-300)).cpu()
        self._nearby = partial(by_nearness, runs=on_host(self._cube.locate(model.runs.X)), values=surprises)
        self._block = mixture.block

    def at(self, points: np.ndarray) -> np.ndarray:
        """The root mean square of the nearby runs' standardised LOO errors, or 1 if that is less."""
        return in_blocks(self._nearby, self._cube.locate(points), self._block, HOST).clip(1) ** 0.5
