"""Sobol indices of an emulator's mean."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from vigf_torch.checks.confounding import SAME
from vigf_torch.checks.findings import PROBES, Finding
from vigf_torch.checks.suspects import suspects_of
from vigf_torch.distributions import Distribution
from vigf_torch.errors import InputError, one_of, warn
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
PLACES_AT_ONCE = 512


class Estimate(NamedTuple):
    """The `2 x factors x columns` indices of both `KINDS`, their sampling doubt, and the mean's spread."""

    indices: np.ndarray
    doubt: np.ndarray
    deviation: float = 1.0


class Factors(NamedTuple):
    """What the variance is divided among: groups of inputs, and the inputs that are in no group.

    Attributes:
        members: `factors x d`, whether each has each input.
        spread: The map from the unit cube to inputs that have their distributions.
    """

    names: list[str]
    members: np.ndarray
    spread: Mean

    @classmethod
    def of(cls, space: Space, distributions: Any, groups: Any) -> "Factors":
        """The factors must be independent. The inputs of one need not be."""
        owners = _owners(space, groups)
        names = list(dict.fromkeys(owners))
        members = np.array([[owner == name for owner in owners] for name in names])
        of = Distribution(space, distributions)
        of.share_outside(of.at(even_points(PROBES, space.dim).numpy()))
        if len(of.table) > 1 and len({owners[column] for column in of.table}) == 1:
            return cls(names, members, of.at)
        if dependent := of.dependent():
            warn(
                f"Sobol indices need independent inputs, but the samples of {some(dependent)} are "
                "correlated. These indices are for inputs that have the same distributions, and are "
                "independent. If one of the groups has all inputs that are samples, their rows stay together."
            )
        return cls(names, members, partial(of.at, independent=True))

    @property
    def probes(self) -> np.ndarray:
        return self.spread(even_points(PROBES, self.members.shape[1]).numpy())


def indices_of(fitted: Output, factors: Factors, doubts: list[Finding] | None) -> pd.DataFrame:
    """`first_order` and `total` for each factor. Given the `doubts` about the design, with intervals."""
    outputs = fitted.features(fitted.runs.X) if fitted.shape else fitted.values
    estimate = _estimate(_as_run(fitted, fitted.features), factors, outputs, is_pooled=True)
    _warn_if_unsure(estimate.doubt)
    indices, doubt = estimate.indices[..., 0], estimate.doubt[..., 0]
    columns = dict(zip(KINDS, indices, strict=True))
    if doubts is not None:
        is_blind = any(each.kind in ("few runs", "linked inputs", "interactions") for each in doubts)
        is_blind = is_blind or bool(suspects_of(fitted)) or fitted.validation().q2 <= 0
        error = np.inf if is_blind else fitted.error(factors.probes)
        if len(factors.names) == 1 or not (is_blind or indices.any()):
            error = 0.0
        share = min(error / (estimate.deviation or 1e-300), 1e6)
        bounds = (_bound(indices + sign * doubt, share, sign) for sign in (-1, 1))
        for kind, low, high in zip(KINDS, *bounds, strict=True):
            columns |= {f"{kind}_low": low, f"{kind}_high": high}
    return pd.DataFrame(columns, index=pd.Index(factors.names, name="input"))


def indices_by_place(fitted: Output, factors: Factors) -> pd.DataFrame:
    """A row for each place of an array. One that never varies has indices of 0, and a masked one NaN."""
    layout, parts = fitted.layout, []
    count = len(layout.kept)
    for places in np.array_split(np.arange(count), 1 + count // PLACES_AT_ONCE):
        mean = _as_run(fitted, partial(fitted.mean, places=places))
        parts.append(_estimate(mean, factors, fitted.values[:, places], is_pooled=False, places=count))
    _warn_if_unsure(np.concatenate([part.doubt for part in parts], axis=-1))
    indices = np.concatenate([part.indices for part in parts], axis=-1).reshape(-1, count)
    names = [axis.name for axis in layout.axes]
    rows = pd.MultiIndex.from_product([axis.values for axis in layout.axes], names=names)
    return pd.DataFrame(
        layout.shaped(indices).reshape(len(indices), -1).T,
        index=rows if len(names) > 1 else rows.get_level_values(0),
        columns=pd.MultiIndex.from_product([KINDS, factors.names], names=[None, "input"]),
    )


def _owners(space: Space, groups: Any) -> list[str]:
    """For each input, the name of its group, or else its own."""
    groups = {} if groups is None else groups
    if not isinstance(groups, Mapping) or not all(
        isinstance(name, str) and isinstance(inputs, Collection) and len(inputs)
        for name, inputs in groups.items()
    ):
        raise InputError(
            f"groups: expected names with lists of inputs, as in {{'shape': [{space.names[0]!r}]}}, "
            f"got {groups!r}."
        )
    owners: dict[str, str] = {}
    for group, inputs in groups.items():
        for name in [inputs] if isinstance(inputs, str) else inputs:
            if owners.setdefault(one_of("input in groups:", name, space.names), group) != group:
                raise InputError(f"groups: {name} is in both {owners[name]} and {group}. Keep it in one.")
    for name in (name for name in space.names if name in groups and name not in owners):
        raise InputError(f"groups: {name} is also the name of an input that is not in it. Rename the group.")
    return [owners.get(name, name) for name in space.names]


def _as_run(fitted: Output, mean: Mean) -> Mean:
    """An input that never varied is held."""
    is_held = np.ptp(fitted.runs.unit, axis=0) <= SAME
    return lambda X: mean(np.where(is_held, fitted.runs.X[0], X))


def _warn_if_unsure(doubt: np.ndarray) -> None:
    if doubt.max() > TOLERATED:
        warn(f"Sampling leaves the Sobol indices unsure, by up to {doubt.max():.2f}.")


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


def _estimate(
    mean: Mean, factors: Factors, outputs: np.ndarray, *, is_pooled: bool, places: int = 1
) -> Estimate:
    """By the estimators of Saltelli and of Jansen, with importance sampling.

    Args:
        outputs: The runs' values of the mean's columns.
        is_pooled: Whether the columns' variances are added up, so that they count as one.
        places: How many columns are to be judged in all, which limits the sample.
    """
    count, dim = factors.members.shape
    ranges = np.array([range_of(outputs)]) if is_pooled else np.ptp(outputs, axis=0)
    varies = (ranges > 0) & np.ptp(factors.probes, axis=0).any()
    if count == 1 or not varies.any():
        indices = np.broadcast_to(varies, (2, count, len(varies))).astype(float)
        return Estimate(indices, np.zeros_like(indices))

    def f(unit: np.ndarray) -> np.ndarray:
        """The estimators multiply outputs, so an offset would cost digits and a large scale overflow."""
        return (mean(factors.spread(unit)) - np.median(outputs, axis=0)) / np.where(varies, ranges, np.inf)

    def by_block(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
        means = (terms * weights[:, None]).reshape(BLOCKS, -1, terms.shape[1]).mean(axis=1)
        return means.sum(axis=1, keepdims=True) if is_pooled else means

    cost = (count + 2) * max(dim * len(outputs) * min(4, outputs.shape[1]), places)
    size = np.clip(MOST_TERMS / cost, FEWEST_SAMPLES, MOST_SAMPLES)
    even = stats.qmc.Sobol(2 * dim, rng=0).random_base2(int(np.log2(size)))
    tilt = _tilt(f, even[:PILOT_SAMPLES, :dim])
    (A, by_a), (B, by_b) = tilt.draw(even[:, :dim]), tilt.draw(even[:, dim:])
    at_a, at_b, weight_a, weight_b = f(A), f(B), by_a.prod(axis=1), by_b.prod(axis=1)
    centre = np.average(np.r_[at_a, at_b], axis=0, weights=np.r_[weight_a, weight_b])
    spread = (by_block((at_a - centre) ** 2, weight_a) + by_block((at_b - centre) ** 2, weight_b)) / 2

    terms = np.empty((2, count, *spread.shape))
    for factor, members in enumerate(factors.members):
        change = f(np.where(members, B, A)) - at_a
        terms[0, factor] = by_block((at_b - centre) * change, weight_a * weight_b)
        terms[1, factor] = by_block(change**2 / 2, weight_a * by_b[:, members].prod(axis=1))
    variance = np.where(spread.any(axis=0), spread.mean(axis=0), np.inf)
    first, total = indices = terms.mean(axis=-2) / variance
    scatter = (terms - indices[..., None, :] * spread) / variance
    # Sampling error can break 0 ≤ first order ≤ total ≤ 1, which holds for the true indices.
    return Estimate(
        indices=np.array([first.clip(0, total.clip(0, 1)), total.clip(0, 1)]),
        doubt=2 * scatter.std(axis=-2, ddof=1) / BLOCKS**0.5,
        deviation=float(spread.mean() ** 0.5 * ranges.max()),
    )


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
