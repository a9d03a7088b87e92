"""A band is set by all runs together. An answer widens it where the runs nearby call for more."""

from functools import partial

import numpy as np
import torch

from vigf_torch.data import Dataset
from vigf_torch.models.nearness import by_nearness
from vigf_torch.models.tensors import HOST, in_blocks, on_host
from vigf_torch.outputs.transformed import Transformed

# A run that rests on a bound is known to lie beyond it. So its guessed depth is so many deviations or more.
LEAST_DEPTH = 2.5


class LocalWidening:
    """For a number without noise, whose model's own standard deviations have a common `widening` already.

    It allows for the runs that the model fits worst, and for the values that it guessed beyond a bound.
    """

    def __init__(self, model: Transformed, widening: float, results: Dataset, output: str) -> None:
        mixture, self._cube = model.mixture, model.runs.space.cube
        errors, variances = mixture.loo(mixture.twins)
        surprises = (errors**2 / (variances * widening**2).clamp_min(1e-300)).cpu()
        guesses = on_host(_stds_of_guesses(model, widening, results, output))
        runs, values = (
            on_host(self._cube.locate(model.runs.X)),
            torch.column_stack([surprises, guesses, guesses == 0]),
        )
        self._nearby, self._block = partial(by_nearness, runs=runs, values=values), mixture.block

    def widened(self, points: np.ndarray, *reaches: np.ndarray) -> list[np.ndarray]:
        """Each of the `reaches` has, for each point, how far one standard deviation goes to one side."""
        surprises, guesses, sure_share = in_blocks(
            self._nearby, self._cube.locate(points), self._block, HOST
        ).T
        at_the_edge = (
            2 * sure_share * guesses
        )  # Well inside a plateau, it does not matter how deep a guess is.
        return [np.hypot(surprises.clip(1) ** 0.5 * reach, at_the_edge) for reach in reaches]


def _stds_of_guesses(model: Transformed, widening: float, results: Dataset, output: str) -> np.ndarray:
    """For each of the model's runs, how unsure the value is that it was fitted to. A result is sure."""
    by_id = dict(zip(results.ids.tolist(), results.values(output), strict=True))
    depths = abs(model.values[:, 0] - [by_id[run] for run in model.runs.ids.tolist()])
    if not depths.any():
        return depths
    mixture, rows = model.mixture, model.mixture.training.rows
    groups = np.arange(len(mixture.training.unit))
    guessed = np.flatnonzero(depths) if rows is None else rows.cpu().numpy()[depths > 0]
    groups[guessed] = guessed[0]
    errors, variances = (
        each.cpu().numpy() for each in mixture.loo(torch.from_numpy(groups).to(mixture.device))
    )
    stds = np.hypot(errors, widening * variances**0.5) / abs(model.transform.slope(model.values[:, 0]))
    return np.minimum(stds, depths / LEAST_DEPTH)
