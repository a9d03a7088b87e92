"""The chance that a point lies in one piece of the box, given the runs that lie in it and outside it."""

import numpy as np
import torch
from scipy import linalg, optimize
from scipy.spatial.distance import cdist
from torch import Tensor

from vigf_torch.models.tensors import distances, sent

# The lengthscales of the surface, in diagonals of the runs' box. The longer bends it only where it must.
LENGTHS, WEIGHTS = (2.0, 0.3), (1.0, 1e-4)
# The slopes at which the true border may leave the fitted one, and the probability of each.
SLOPES, CHANCES = (0.15, 0.5, 1.5), (0.75, 0.245, 0.005)
NUGGET = 1e-11
RUNS_AT_ONCE = 200
# A smaller chance is rounding.
LEAST_CHANCE = 1e-6


class Border:
    """A support vector machine gives a surface, and t is the signed distance from it.

    A run i at the distance lᵢ along the surface keeps the true border within |tᵢ| + k lᵢ on its side, if that
    leaves the surface at a slope of at most k. The border is equally likely anywhere between the tightest of
    those limits. In one input, they are the two runs beside it.
    """

    def __init__(self, runs: np.ndarray, is_inside: np.ndarray, device: torch.device) -> None:
        self._diagonal = float(np.linalg.norm(np.ptp(runs, axis=0)))
        rows, weights = self._support(runs, np.where(is_inside, 1.0, -1.0))
        arrays = [runs[rows], weights, runs[is_inside], runs[~is_inside]]
        self._support_runs, self._weights, *sides = sent(arrays, device)
        self._sides = [(side, self._signed_distance(side)) for side in sides]

    def chance_inside(self, points: Tensor) -> Tensor:
        t = self._signed_distance(points)[:, None]
        limits = []
        for sign, (runs, of_runs) in zip((1, -1), self._sides, strict=True):
            along = (distances(points, runs).square() - (t - of_runs).square()).clamp_min(0).sqrt()
            limits.append([(sign * of_runs + slope * along).amin(dim=-1) for slope in SLOPES])
        chance = sum(
            probability * ((t[:, 0] + outwards) / (inwards + outwards).clamp_min(1e-300)).clamp(0, 1)
            for probability, inwards, outwards in zip(CHANCES, *limits, strict=True)
        )
        return (chance - LEAST_CHANCE).clamp_min(0)

    def _signed_distance(self, points: Tensor) -> Tensor:
        """g / ‖∇g‖, of the machine's score g."""
        squares = distances(points, self._support_runs).square()
        terms = [(weight * (-rate * squares).exp() * self._weights, rate) for weight, rate in self._rates]
        score = sum(term for term, _ in terms).sum(dim=-1)
        pulls = sum(2 * rate * term for term, rate in terms)
        gradient = pulls @ self._support_runs - pulls.sum(dim=-1, keepdim=True) * points
        return score / gradient.norm(dim=-1).clamp_min(1e-100)

    @property
    def _rates(self) -> list[tuple[float, float]]:
        """The weight and the rate of each Gaussian in the kernel."""
        return [
            (weight, 0.5 / (length * self._diagonal) ** 2)
            for weight, length in zip(WEIGHTS, LENGTHS, strict=True)
        ]

    def _kernel(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        squares = cdist(a, b, "sqeuclidean")
        return np.sum([weight * np.exp(-rate * squares) for weight, rate in self._rates], axis=0)

    def _support(self, runs: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the weights of the support vectors. Runs join the problem if they are in the margin."""
        rows, margins = np.zeros(0, int), np.zeros(len(runs))
        while len(joining := np.setdiff1d(np.flatnonzero(margins < 1 - 1e-3), rows)):
            rows = np.r_[rows, joining[margins[joining].argsort(kind="stable")[:RUNS_AT_ONCE]]]
            products = self._kernel(runs[rows], runs[rows]) * np.outer(signs[rows], signs[rows])
            upper = linalg.cholesky(products + NUGGET * np.eye(len(rows)))
            target = linalg.solve_triangular(upper, np.ones(len(rows)), trans="T")
            weights = signs[rows] * optimize.nnls(upper, target, maxiter=100 * len(rows))[0]
            margins = signs * (self._kernel(runs, runs[rows]) @ weights)
        return rows[weights != 0], weights[weights != 0]
