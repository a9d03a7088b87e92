"""Space-filling designs in the unit cube.

Latin hypercubes are made maximin by the enhanced stochastic evolutionary (ESE) algorithm of Jin, Chen and
Sudjianto (2005), which minimises φₚ = (Σ dᵢⱼ⁻ᵖ)^(1/p) over the pairs of points.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from vigf_torch.errors import InputError
from vigf_torch.space import Cube
from vigf_torch.support.arrays import as_floats

__all__ = ["latin_hypercube"]

# p = 32 lets the closest pairs dominate φₚ, and d⁻ᵖ is then four squarings of 1 / d², far cheaper than pow.
_SQUARINGS = 4
_P = 2 ** (_SQUARINGS + 1)

_MAX_TRIALS = 50
_MAX_STEPS_PER_CYCLE = 100
_CYCLES = 20
_STEPS_PER_ENTRY = 3
_MIN_STEPS = 300
_MAX_STEPS = 6_000
# The distances that one search may evaluate, which caps its time whatever the size of the design.
_MAX_DISTANCES = 100_000_000
# Beyond this the table of distances takes over 128 MB, and the affordable swaps touch few of the points.
_MAX_OPTIMISED_POINTS = 4_000


def discrepancy(X: ArrayLike, bounds: ArrayLike | None = None) -> float:
    """Measure how unevenly points fill a box, by their L2 star discrepancy.

    Args:
        X: The `n x d` points.
        bounds: The `2 x d` lows and highs of the box that they should fill. By default it is the unit cube.

    Returns:
        The discrepancy. It is lower for more even points, and 0 would be perfectly uniform.

    Raises:
        InputError: If a shape is wrong, a low is not below its high, or a point lies outside the box.

    Example:
        >>> import vigf_torch as vt
        >>> round(vt.discrepancy([[0.25], [0.75]]), 2)
        0.14
        >>> round(vt.discrepancy([[0.1], [0.2]]), 2)
        0.43
    """
    from scipy.stats import qmc

    unit = as_floats("X", X)
    box = (
        np.array([[0.0], [1.0]]).repeat(unit.shape[-1], axis=1)
        if bounds is None
        else as_floats("bounds", bounds)
    )
    if unit.ndim != 2 or not unit.size or box.shape != (2, unit.shape[-1]) or not (box[0] < box[1]).all():
        raise InputError(
            f"Expected n x d points, and 2 x d lows and highs, got {unit.shape} and {box.tolist()}."
        )
    if not ((box[0] <= unit) & (unit <= box[1])).all():
        raise InputError(f"X: expected points inside the bounds {box.tolist()}.")
    return float(qmc.discrepancy(Cube(box).to_unit(unit), method="L2-star"))


def latin_hypercube(n: int, d: int, rng: np.random.Generator) -> np.ndarray:
    """A maximin Latin hypercube, with its points at the centres of their cells.

    The effort is capped, so large designs are improved rather than converged, and those of more than 4,000
    points are plain random Latin hypercubes.

    Args:
        n: The number of points.
        d: The number of inputs.
        rng: The only source of randomness.

    Returns:
        An `n x d` array. Each column is a permutation of (½, 1½, …, n − ½) / n.
    """
    if n < 0 or d < 1:
        raise ValueError(f"A Latin hypercube needs n >= 0 points and d >= 1 inputs, got n={n} and d={d}.")
    ranks = rng.permuted(np.tile(np.arange(n, dtype=np.float64), (d, 1)), axis=1)
    # With one input or two points, all Latin hypercubes have the same distances.
    if d > 1 and 2 < n <= _MAX_OPTIMISED_POINTS:
        ranks = _evolve(ranks, rng)
    return (np.ascontiguousarray(ranks.T) + 0.5) / max(n, 1)


def _energy(squared_distances: np.ndarray) -> np.ndarray:
    """Σ d⁻ᵖ along the last axis."""
    terms = np.reciprocal(squared_distances)
    for _ in range(_SQUARINGS):
        terms *= terms
    return np.add.reduce(terms, axis=-1)


class _Hypercube:
    """A `d x n` array of ranks, with its squared distances and φₚ kept up to date as entries are swapped.

    The ranks are whole numbers, so the updated distances are exact.
    """

    def __init__(self, ranks: np.ndarray) -> None:
        self.ranks = ranks
        self.distances = cdist(ranks.T, ranks.T, "sqeuclidean")
        np.fill_diagonal(self.distances, np.inf)
        self._recount()

    @property
    def phi(self) -> float:
        return self.energy ** (1 / _P)

    def _recount(self) -> None:
        self.energy = self._peak_energy = float(_energy(self.distances).sum()) / 2

    def try_swaps(self, column: int, pairs: np.ndarray, tolerance: float) -> bool:
        """Make the best of `2 x trials` swaps in one column, unless it raises φₚ by more than `tolerance`."""
        x = self.ranks[column]
        squares = np.square(x[pairs][..., None] - x)
        shift = squares[1] - squares[0]
        # A swap leaves the distance between its own two points as it was.
        shift[np.arange(pairs.shape[1]), pairs] = 0
        before = self.distances[pairs]
        after = before.copy()
        after[0] += shift
        after[1] -= shift
        change = _energy(after) - _energy(before)
        change = change[0] + change[1]
        best = change.argmin()
        energy = self.energy + float(change[best])
        if energy > (self.phi + tolerance) ** _P:
            return False

        i, j = pairs[:, best].tolist()
        x[i], x[j] = x[j], x[i]
        self.distances[i] = self.distances[:, i] = after[0, best]
        self.distances[j] = self.distances[:, j] = after[1, best]
        self.energy = energy
        self._peak_energy = max(self._peak_energy, energy)
        # Parting the closest pair can cancel every digit of the running sum.
        if energy < 1e-9 * self._peak_energy:
            self._recount()
        return True


class _Threshold:
    """How much worse a design may get in one step: ESE's counterpart of an annealing temperature."""

    def __init__(self, phi: float) -> None:
        self.value = 0.005 * phi
        self._warming = True

    def adapt(self, accepted: float, improved: float) -> None:
        """Respond to a cycle, given the shares of its steps that were accepted and that set a record."""
        if improved > 0:
            if accepted <= 0.1:
                self.value /= 0.8
            elif improved < accepted:
                self.value *= 0.8
            return
        # Stuck in a local optimum: warm quickly until most steps pass, then cool slowly until few do.
        self._warming = accepted <= 0.8 if self._warming else accepted < 0.1
        self.value *= 1 / 0.7 if self._warming else 0.9


def _evolve(ranks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The best `d x n` array of ranks that ESE meets, starting from `ranks`."""
    d, n = ranks.shape
    trials = min(_MAX_TRIALS, max(1, n * (n - 1) // 10))
    steps = min(max(_MIN_STEPS, _STEPS_PER_ENTRY * n * d), _MAX_STEPS, _MAX_DISTANCES // (4 * trials * n))
    cycle = min(_MAX_STEPS_PER_CYCLE, steps // _CYCLES)

    design = _Hypercube(ranks)
    threshold = _Threshold(design.phi)
    best, best_energy = ranks.copy(), design.energy
    for start in range(0, steps, cycle):
        first = rng.integers(n, size=(cycle, trials))
        second = (first + rng.integers(1, n, size=first.shape)) % n
        swaps = np.stack([first, second], axis=1)
        tolerances = (threshold.value * rng.random(cycle)).tolist()
        accepted = improved = 0
        for step, (pairs, tolerance) in enumerate(zip(swaps, tolerances, strict=True), start):
            if design.try_swaps(step % d, pairs, tolerance):
                accepted += 1
                if design.energy < best_energy * (1 - 1e-6):
                    best, best_energy = design.ranks.copy(), design.energy
                    improved += 1
        threshold.adapt(accepted / cycle, improved / cycle)
    return best
