"""Sobol indices of an emulator's mean."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from vigf_torch.checks.confounding import SAME
from vigf_torch.checks.findings import PROBES, Finding
from vigf_torch.checks.suspects import suspects_of
from vigf_torch.distributions import Distribution
from vigf_torch.errors import warn
from vigf_torch.models.geometry import even_points
from vigf_torch.outputs.output import Output
from vigf_torch.outputs.validation import range_of
from vigf_torch.space import Space
from vigf_torch.support.words import some

Mean = Callable[[np.ndarray], np.ndarray]
# A sample costs (d + 2) predictions of n d terms each. Between these sizes, it is kept to a few seconds.
FEWEST_SAMPLES, MOST_SAMPLES, MOST_TERMS = 2**9, 2**14, 2e8
# The density is tilted until this share of the points bears the variance, or for so many rounds.
PILOT_SAMPLES, ENOUGH, ROUNDS = 2**12, 0.05, 4
KINDS = ("first_order", "total")
# The most by which an emulator's error is taken to correlate with a part of its own mean. A good one has
# learnt what it can along those parts, so 1 would give intervals that are far too wide.
ALIGNED = 0.5
GRID = np.linspace(0, 1, 257)
# The indices' scatter between blocks of the sample shows their error. More than is tolerated is warned of.
BLOCKS, TOLERATED = 8, 0.1


class Estimate(NamedTuple):
    """The first-order and total `indices`, `2 x d`, their sampling `doubt`, and the mean's `deviation`."""

    indices: np.ndarray
    doubt: np.ndarray | float = 0.0
    deviation: float = 1.0


def independent(space: Space, distributions: Any) -> Mean:
    """The map from the unit cube to inputs that have these distributions, but are independent."""
    of = Distribution(space, distributions)
    of.share_outside(of.at(even_points(PROBES, space.dim).numpy()))
    if names := of.dependent():
        warn(
            f"Sobol indices need independent inputs, but the samples of {some(names)} are correlated. "
            "These indices are for inputs that have the same distributions, and are independent."
        )
    return partial(of.at, independent=True)


def indices_of(fitted: Output, output: str, spread: Mean, doubts: list[Finding] | None) -> pd.DataFrame:
    """With intervals if it is given the `doubts` about the design. An input that never varied is held."""
    runs = fitted.runs
    held, error = np.ptp(runs.unit, axis=0) <= SAME, None
    if doubts is not None:
        is_blind = any(each.kind in ("few runs", "linked inputs", "interactions") for each in doubts)
        is_blind = is_blind or bool(suspects_of(fitted)) or fitted.validation().q2 <= 0
        error = np.inf if is_blind else fitted.error(spread(even_points(PROBES, runs.space.dim).numpy()))

    def mean(X: np.ndarray) -> np.ndarray:
        return fitted.coordinates(np.where(held, runs.X[0], X))

    outputs = mean(runs.X) if output in runs.arrays else runs.values(output)
    return sobol_indices(mean, runs.space, outputs, error, spread)


def sobol_indices(
    mean: Mean, space: Space, outputs: np.ndarray, error: float | None = None, spread: Mean | None = None
) -> pd.DataFrame:
    """`first_order` and `total` for each input, as `spread` from the unit cube, or else uniform.

    The `mean` and the runs' `outputs` may have several columns, whose variances are then added up.

    Given the mean's root mean squared `error`, each also gets a `_low` and a `_high`.
    """
    spread = spread or space.spread
    varies = bool(range_of(outputs) and np.ptp(spread(even_points(PROBES, space.dim).numpy()), axis=0).any())
    if varies and space.dim > 1:
        indices, doubt, deviation = _estimate(lambda unit: mean(spread(unit)), space, outputs)
    else:
        indices, doubt, deviation = Estimate(np.full((2, space.dim), float(varies)))
        error = error and (0.0 if space.dim == 1 or np.isfinite(error) else error)
    columns = dict(zip(KINDS, indices, strict=True))
    if error is not None:
        bounds = (
            _bound(indices + sign * doubt, min(error / (deviation or 1e-300), 1e6), sign) for sign in (-1, 1)
        )
        for kind, low, high in zip(KINDS, *bounds, strict=True):
            columns |= {f"{kind}_low": low, f"{kind}_high": high}
    return pd.DataFrame(columns, index=pd.Index(space.names, name="input"))


def _bound(shares: np.ndarray, error: float, sign: int) -> np.ndarray:
    """The least or the most that a share may be, if the mean is off by so many of its standard deviations.

    A share is the variance of one part of the mean, over that of both. All of the error may belong to either.
    """

    def variance(part: np.ndarray, direction: int) -> np.ndarray:
        size = error if direction > 0 else np.minimum(error, ALIGNED * part**0.5)
        return part + 2 * direction * ALIGNED * size * part**0.5 + size**2

    own = variance(shares := shares.clip(0, 1), sign)
    return (own / (own + variance(1 - shares, -sign))).round(9)


class Tilt:
    """A density on the unit cube that leans towards where an output's variance comes from.

    Without it, an output that is huge in one corner would be judged by the few points that land there.
    Each input has an even mixture of a uniform density and a beta density of this mean and variance.
    """

    def __init__(self, mean: np.ndarray, variance: np.ndarray) -> None:
        size = mean * (1 - mean) / variance.clip(1e-4) - 1
        leaning = stats.beta.cdf(GRID[:, None], (mean * size).clip(1), ((1 - mean) * size).clip(1))
        self._cdfs = (leaning + GRID[:, None]).T / 2

    def draw(self, even: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From `n x d` uniform points, points of this density, and each coordinate's weight."""
        pairs = list(zip(even.T, self._cdfs, strict=True))
        slopes = [(GRID[1] / np.diff(cdf))[cdf[1:-1].searchsorted(column)] for column, cdf in pairs]
        return np.column_stack([np.interp(column, cdf, GRID) for column, cdf in pairs]), np.column_stack(
            slopes
        )


def _estimate(mean: Mean, space: Space, outputs: np.ndarray) -> Estimate:
    """By the estimators of Saltelli and of Jansen, with importance sampling. This `mean` is on the cube."""

    def f(unit: np.ndarray) -> np.ndarray:
        """The estimators multiply outputs, so an offset would cost digits and a large scale overflow."""
        return (mean(unit).reshape(len(unit), -1) - np.median(outputs, axis=0)) / range_of(outputs)

    dim, affordable = (
        space.dim,
        MOST_TERMS / ((space.dim + 2) * space.dim * len(outputs) * min(4, outputs[0].size)),
    )
    even = stats.qmc.Sobol(2 * dim, rng=0).random_base2(
        int(np.log2(np.clip(affordable, FEWEST_SAMPLES, MOST_SAMPLES)))
    )
    tilt = _tilt(f, even[:PILOT_SAMPLES, :dim])
    (A, by_a), (B, by_b) = tilt.draw(even[:, :dim]), tilt.draw(even[:, dim:])
    at_a, at_b, weight_a, weight_b = f(A), f(B), by_a.prod(axis=1), by_b.prod(axis=1)
    centre = np.average(np.r_[at_a, at_b], axis=0, weights=np.r_[weight_a, weight_b])
    spread = (
        ((at_a - centre) ** 2).sum(axis=1) * weight_a + ((at_b - centre) ** 2).sum(axis=1) * weight_b
    ) / 2
    terms = np.empty((2, dim, len(A)))
    for column in range(dim):
        change = f(np.where(np.arange(dim) == column, B, A)) - at_a
        terms[0, column] = ((at_b - centre) * change).sum(axis=1) * weight_a * weight_b
        terms[1, column] = (change**2).sum(axis=1) * weight_a * by_b[:, column] / 2
    first, total = indices = terms.mean(axis=-1) / (variance := spread.mean() or np.inf)
    blocks = (terms - indices[..., None] * spread).reshape(2, dim, BLOCKS, -1).mean(axis=-1) / variance
    if (doubt := 2 * blocks.std(axis=-1, ddof=1) / BLOCKS**0.5).max() > TOLERATED:
        warn(f"Sampling leaves the Sobol indices unsure, by up to {doubt.max():.2f}.")
    # Sampling error can break 0 ≤ first order ≤ total ≤ 1, which holds for the true indices.
    indices = np.array([first.clip(0, total.clip(0, 1)), total.clip(0, 1)])
    return Estimate(indices, doubt, float(spread.mean() ** 0.5 * range_of(outputs)))


def _tilt(f: Mean, even: np.ndarray) -> Tilt:
    """Flat if the variance is spread over the cube. Else each round finds more of where it is."""
    tilt = Tilt(np.full(even.shape[1], 1 / 2), np.full(even.shape[1], 1 / 12))
    for _ in range(ROUNDS):
        points, weights = tilt.draw(even)
        mass = (f(points) ** 2).sum(axis=1) * weights.prod(axis=1)
        if mass.sum() ** 2 >= ENOUGH * len(mass) * (mass @ mass):
            break
        mass += mass.mean() / 10  # So that a single point does not draw all of the next round to itself.
        mean = np.average(points, axis=0, weights=mass)
        tilt = Tilt(mean, np.average((points - mean) ** 2, axis=0, weights=mass))
    return tilt
