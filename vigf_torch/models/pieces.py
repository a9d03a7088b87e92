"""Splits the runs into smooth pieces with jumps between them. docs/method.md gives the test.

It works on the host, and tries a fixed set of kernels: a jump would bend one that was fitted.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

from vigf_torch.models import geometry
from vigf_torch.support.arrays import library_of

# The lengthscales that are tried, in diagonals of the runs' box.
LENGTHS = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
# The correlation between two pieces: they differ by little more than an offset, or have nothing in common.
COUPLED, UNRELATED = 0.999, 0.0
# The variance of a piece's offset, and the nuggets that are tried, over the variance of the kernel.
OFFSET = 100.0
EXACT, NUGGETS = 1e-9, (1e-5, 1e-2)
FEWEST_RUNS, MOST_RUNS = 8, 400
MOST_CUTS = 8
# One run alone may be a wrong value, or a narrow peak.
FEWEST_IN_A_PIECE = 2
# So many cuts are improved run by run, and so many planes are tried between two runs that disagree.
STARTS, PLANES = 3, 128
# Each piece must raise the log likelihood by so much. The search goes on past a cut that gains half of it.
EVIDENCE = 6.0
# A run's piece is predicted by a ridge regression, whose scores are multiplied by the best of these factors.
RIDGE, SHARPNESSES = 1e-3, (1.0, 2.0, 4.0, 8.0)
# A jump is this many times the LOO errors beside it. Runs on the slope of a steep front are further off.
# The second is enough where a kernel has found the jump.
CLEAR_HEIGHT, LEAST_HEIGHT = 7.0, 2.0
# The pieces must cut the LOO errors of the fitted kernels by this factor.
LEAST_GAIN = 2.0


class Split(NamedTuple):
    """The number of each run's piece, and the kernel under which the pieces are smooth.

    Attributes:
        stretch: The factor on each input of the unit cube, before distances are taken.
    """

    labels: np.ndarray
    stretch: np.ndarray
    length: float
    coupling: float
    nugget: float


class Rival(NamedTuple):
    """What the fitted kernels make of the runs: their LOO errors, and the sides of any jump in them."""

    errors: np.ndarray
    sides: np.ndarray | None


def matern(distances: Any, length: float) -> Any:
    """Matérn 5/2, of an array or a tensor."""
    s = distances * (5**0.5 / length)
    return (1 + s + s * s / 3) * library_of(s).exp(-s)


def covariance_of(correlations: Any, is_same_piece: Any, coupling: float) -> Any:
    """A part that all pieces share, and a part and an offset of each piece's own."""
    return coupling * correlations + is_same_piece * ((1 - coupling) * correlations + OFFSET)


class Pieces:
    """A Gaussian process that is smooth within each piece, given the runs' `n x n` correlations."""

    def __init__(self, correlations: np.ndarray, values: np.ndarray, split: Split) -> None:
        self.correlations = correlations
        self.values = values
        self.split = split
        self.labels = split.labels
        self.count = int(split.labels.max()) + 1
        covariance = covariance_of(correlations, self.labels[:, None] == self.labels, split.coupling)
        covariance += split.nugget * np.eye(len(values))
        self._factor = linalg.cho_factor(covariance, check_finite=False)
        self.weights = linalg.cho_solve(self._factor, values, check_finite=False)

    @cached_property
    def loss(self) -> float:
        """Minus the log likelihood, at the likeliest variance."""
        squares = max(self.values @ self.weights, 1e-300)
        return float(len(self.values) / 2 * np.log(squares) + np.log(self._factor[0].diagonal()).sum())

    @cached_property
    def precision(self) -> np.ndarray:
        return linalg.cho_solve(self._factor, np.eye(len(self.values)), check_finite=False)

    @property
    def errors(self) -> np.ndarray:
        """The LOO errors, if each run's piece is known."""
        return self.weights / self.precision.diagonal()

    @cached_property
    def left_out(self) -> np.ndarray:
        """`n x pieces`, what each piece would have at each run, by the other runs."""
        return self.means(self.correlations, self.weights - self.precision * self.errors[:, None])

    def means(self, correlations: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`q x pieces`, at the points that have these correlations with the runs."""
        covariances = (
            covariance_of(correlations, self.labels == piece, self.split.coupling)
            for piece in range(self.count)
        )
        return np.column_stack([(covariance * weights).sum(axis=1) for covariance in covariances])


def find_split(
    points: np.ndarray, values: np.ndarray, stretch: np.ndarray, groups: np.ndarray, rival: Rival
) -> Split | None:
    """That of distinct runs with standardised values, if they show jumps.

    Args:
        groups: A number for each run. A step between two groups, as between a category's values, is no jump.
        rival: If it has found a jump, that stands unless the search finds clear ones. If it has not, the
            pieces must predict the runs much better than it does.
    """
    if len(values) < FEWEST_RUNS or not np.ptp(values):
        return None
    points = points * stretch
    rows = sampled(values)
    search = _Search(points[rows], values[rows], stretch, groups[rows])
    found = search.pieces()
    if rival.sides is not None:
        found = found or search.along(rival.sides[rows])
    elif found and LEAST_GAIN * np.linalg.norm(found.errors) > np.linalg.norm(rival.errors[rows]):
        return None
    if found is None:
        return None
    means = found.means(matern(cdist(points, points[rows]), found.split.length), found.weights)
    labels = abs(means - values[:, None]).argmin(axis=1)
    labels[rows] = found.labels
    return found.split._replace(labels=labels)


def sampled(values: np.ndarray) -> np.ndarray:
    """The rows of the runs on which the pieces' Gaussian process rests."""
    return geometry.stratified(values, MOST_RUNS) if len(values) > MOST_RUNS else np.arange(len(values))


def renumbered(labels: np.ndarray) -> np.ndarray:
    """From 0, with none missing."""
    return np.unique(labels, return_inverse=True)[1]


class _Search:
    def __init__(
        self, points: np.ndarray, values: np.ndarray, stretch: np.ndarray, groups: np.ndarray
    ) -> None:
        self._points = points
        self._values = values
        self._stretch = stretch
        self._groups = groups
        self._distances = cdist(points, points)
        self._diagonal = float(np.linalg.norm(np.ptp(points, axis=0)))
        lengths = [self._diagonal * length for length in LENGTHS]
        self._correlations = {length: matern(self._distances, length) for length in lengths}
        self._smoothers = [_smoother(self._correlations[length]) for length in lengths[::2]]

    def pieces(self) -> Pieces | None:
        """Cuts are added for as long as each gains. Only the last need leave every piece smooth."""
        last = best = whole = self._likeliest(np.zeros(len(self._values), int))
        for _ in range(MOST_CUTS):
            # A jump that is still unknown has shortened the likeliest lengthscale.
            stiff = self._with(last.labels, self._diagonal, COUPLED, NUGGETS[0])
            cuts = [self._relabelled(stiff, 2 * last.labels + side) for side in _cuts(self._points, stiff)]
            cut = self._merged(self._settled(self._likeliest(min(cuts, key=self._cost).labels)))
            if cut.loss >= last.loss or self._cost(cut) > self._cost(last) + EVIDENCE / 2:
                break
            last = cut
            if self._cost(cut) < self._cost(best) and self._has_jumps(cut, CLEAR_HEIGHT):
                best = cut
        return None if best is whole else best

    def along(self, sides: np.ndarray) -> Pieces | None:
        """With these two sides for its pieces, unless they meet."""
        pieces = self._likeliest(sides)
        return pieces if self._has_jumps(pieces, LEAST_HEIGHT) else None

    def _with(self, labels: np.ndarray, length: float, coupling: float, nugget: float) -> Pieces:
        split = Split(renumbered(labels), self._stretch, length, coupling, nugget)
        return Pieces(self._correlations[length], self._values, split)

    def _likeliest(self, labels: np.ndarray) -> Pieces:
        couplings = (COUPLED, UNRELATED) if labels.any() else (COUPLED,)
        settings = product(self._correlations, couplings, (EXACT, *NUGGETS))
        tried = (self._with(labels, *setting) for setting in settings)
        return min(tried, key=lambda pieces: pieces.loss)

    def _relabelled(self, pieces: Pieces, labels: np.ndarray) -> Pieces:
        return self._with(labels, pieces.split.length, pieces.split.coupling, pieces.split.nugget)

    def _cost(self, pieces: Pieces) -> float:
        """Pieces that are scattered could fit anything, so the labels must be likely too."""
        return pieces.loss + EVIDENCE * pieces.count + self._surprise(pieces.labels)

    def _surprise(self, labels: np.ndarray) -> float:
        """Minus the log probability of each run's piece, given those of the others."""
        is_member = labels[:, None] == np.arange(labels.max() + 1)
        scores = np.multiply.outer(SHARPNESSES, [smoother @ is_member for smoother in self._smoothers])
        return float(-special.log_softmax(scores, axis=-1)[..., is_member].sum(axis=-1).max())

    def _settled(self, pieces: Pieces) -> Pieces:
        """Each run joins the piece that predicts it best, since the height may vary along a jump."""
        labels = abs(pieces.left_out - self._values[:, None]).argmin(axis=1)
        if self._relabelled(pieces, labels).loss >= pieces.loss:
            return pieces
        return self._settled(self._likeliest(labels))

    def _merged(self, pieces: Pieces) -> Pieces:
        """A later cut may have made an earlier one needless."""
        pairs = combinations(range(pieces.count), 2) if pieces.count > 2 else ()
        merged = [self._relabelled(pieces, np.where(pieces.labels == a, b, pieces.labels)) for a, b in pairs]
        best = min([pieces, *merged], key=self._cost)
        return pieces if best is pieces else self._merged(best)

    def _has_jumps(self, pieces: Pieces, least_height: float) -> bool:
        """Whether each piece stands well apart from its neighbours. At a kink they would cross instead."""
        labels, values, left_out = pieces.labels, self._values, pieces.left_out
        is_across = (labels[:, None] != labels) & (self._groups[:, None] == self._groups)
        nearest = np.where(is_across, self._distances, np.inf).argmin(axis=1)
        near = np.unique(nearest[is_across.any(axis=1)])
        far = nearest[near]

        at_near = left_out[near, labels[far]] - values[near]
        at_far = values[far] - left_out[far, labels[near]]
        heights = np.where(at_near * at_far > 0, np.minimum(abs(at_near), abs(at_far)), 0)
        errors = pieces.errors[near]
        for piece, runs in enumerate(np.bincount(labels)):
            touches = (labels[near] == piece) | (labels[far] == piece)
            is_clear = np.linalg.norm(heights[touches]) > least_height * np.linalg.norm(errors[touches])
            if runs < FEWEST_IN_A_PIECE or not is_clear:
                return False
        return True


def _smoother(correlations: np.ndarray) -> np.ndarray:
    """`n x n`, the weights by which a ridge regression predicts each run from the others."""
    identity = np.eye(len(correlations))
    precision = np.linalg.inv(correlations + OFFSET + RIDGE * identity)
    return identity - precision / precision.diagonal()[:, None]


def _cuts(points: np.ndarray, pieces: Pieces) -> np.ndarray:
    """The sets s of runs for which one more offset explains most, which is (sᵀ K⁻¹ y)² / sᵀ K⁻¹ s."""
    by_rank = [_best_cut(ranking, pieces) for ranking in _rankings(points, pieces)]
    starts = _distinct(np.vstack([*by_rank, *_planes(points, pieces)]))
    sizes = (starts @ pieces.precision * starts).sum(axis=1)
    gains = (starts @ pieces.weights) ** 2 / sizes.clip(1e-300)
    return _distinct(np.array([_improved(side, pieces) for side in starts[gains.argsort()[-STARTS:]]]))


def _distinct(sides: np.ndarray) -> np.ndarray:
    """A set and the rest of the runs make the same cut."""
    return np.array(list({side.tobytes(): side for side in sides ^ sides[:, :1]}.values()))


def _rankings(points: np.ndarray, pieces: Pieces) -> Iterator[np.ndarray]:
    """Numbers for the runs, of which those on one side of a jump may have the lowest."""
    values = pieces.values
    offsets = pieces.labels[:, None] == np.arange(pieces.count)
    yield values
    for terms in (np.c_[offsets, points], np.c_[offsets, points, points**2]):
        trend = terms @ np.linalg.lstsq(terms, values, rcond=None)[0]
        yield trend
        yield values - trend
    yield from points.T


def _best_cut(ranking: np.ndarray, pieces: Pieces) -> np.ndarray:
    order = ranking.argsort(kind="stable")
    sizes = pieces.precision[np.ix_(order, order)].cumsum(axis=0).cumsum(axis=1).diagonal()
    gains = pieces.weights[order].cumsum() ** 2 / sizes.clip(1e-300)
    count = FEWEST_IN_A_PIECE + gains[FEWEST_IN_A_PIECE - 1 : -FEWEST_IN_A_PIECE].argmax()
    return order.argsort() < count


def _planes(points: np.ndarray, pieces: Pieces) -> Iterator[np.ndarray]:
    """A run that the others predict badly lies beside the jump, and the run that misleads it lies across."""
    weights, precision = pieces.weights, pieces.precision
    normals = special.ndtri(geometry.even_points(PLANES, points.shape[1]).cpu().numpy())
    for run in (weights**2 / precision.diagonal()).argsort()[-STARTS:]:
        across = (weights[run] * weights * abs(precision[run])).argmin()
        yield normals @ (points - (points[run] + points[across]) / 2).T > 0


def _improved(side: np.ndarray, pieces: Pieces) -> np.ndarray:
    """Runs change sides one by one, for as long as the offset then explains more."""
    side, weights, precision = side.copy(), pieces.weights, pieces.precision
    for _ in range(len(side)):
        moves, pulls = np.where(side, -1, 1), precision @ side
        overlap, size = weights @ side, pulls @ side
        sizes = size + 2 * moves * pulls + precision.diagonal()
        gains = (overlap + moves * weights) ** 2 / sizes.clip(1e-300)
        runs_on_its_side = np.where(side, side.sum(), (~side).sum())
        gains[runs_on_its_side <= FEWEST_IN_A_PIECE] = 0
        if gains.max() * size <= overlap**2:
            break
        side[gains.argmax()] ^= True
    return side
