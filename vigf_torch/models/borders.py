"""The chance that a point lies in one piece of the box, given the runs that lie in it and outside it."""

import numpy as np
import torch
from scipy import linalg, optimize
from scipy.spatial.distance import cdist
from torch import Tensor

from vigf_torch.models.blending import average
from vigf_torch.models.tensors import distances, sent

# The surface's kernel is a sum of Gaussians with these lengthscales, in diagonals of the runs' box. The short
# one has so little weight that the surface bends only where it must.
LENGTHS, WEIGHTS = (2.0, 0.3), (0.9999, 0.0001)
# The slopes at which the true border may leave the fitted one, and the probability of each.
SLOPES, CHANCES = (0.1, 0.2, 0.4, 1.0), (0.6, 0.38, 0.018, 0.002)
# A border that is seen to bend may bend more. The slopes grow with the spread of its normals, up to a limit.
GROWTH, MOST_GROWTH = 6.0, 3.0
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
        diagonal = float(np.linalg.norm(np.ptp(runs, axis=0)))
        self._rates = [0.5 / (length * diagonal) ** 2 for length in LENGTHS]
        rows, weights = self._support(runs, np.where(is_inside, 1.0, -1.0))
        arrays = [runs[rows], weights, runs[is_inside], runs[~is_inside]]
        self._support_runs, self._weights, *sides = sent(arrays, device)
        self._sides = [(side, self._signed_distance(side)) for side in sides]
        normals = torch.nn.functional.normalize(self._score(self._support_runs)[1], dim=-1)
        bend = float(normals.var(dim=0, correction=0).sum().sqrt())
        self._slopes = [slope * min(1 + GROWTH * bend, MOST_GROWTH) for slope in SLOPES]

    def chance_inside(self, points: Tensor) -> Tensor:
        t = self._signed_distance(points)[:, None]
        limits = []
        for sign, (runs, of_runs) in zip((1, -1), self._sides, strict=True):
            along = (distances(points, runs).square() - (t - of_runs).square()).clamp_min(0).sqrt()
            limits.append([(sign * of_runs + slope * along).amin(dim=-1) for slope in self._slopes])
        by_slope = [
            ((t[:, 0] + outwards) / (inwards + outwards).clamp_min(1e-300)).clamp(0, 1)
            for inwards, outwards in zip(*limits, strict=True)
        ]
        chance = average(CHANCES, by_slope)
        return (chance - LEAST_CHANCE).clamp_min(0)

    def _signed_distance(self, points: Tensor) -> Tensor:
        score, gradient = self._score(points)
        return score / gradient.norm(dim=-1).clamp_min(1e-100)

    def _score(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The machine's score, which is 0 on the surface, and its gradient."""
        squares = distances(points, self._support_runs).square()
        terms = [(-rate * squares).exp() * self._weights for rate in self._rates]
        score = average(WEIGHTS, terms).sum(dim=-1)
        pulls = average(WEIGHTS, [2 * rate * term for rate, term in zip(self._rates, terms, strict=True)])
        gradient = pulls @ self._support_runs - pulls.sum(dim=-1, keepdim=True) * points
        return score, gradient

    def _kernel(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        squares = cdist(a, b, "sqeuclidean")
        return average(WEIGHTS, [np.exp(-rate * squares) for rate in self._rates])

    def _support(self, runs: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the weights of the support vectors. Runs join the problem if they lie too near."""
        rows, margins = np.zeros(0, int), np.zeros(len(runs))
        while len(joining := np.setdiff1d(np.flatnonzero(margins < 1 - 1e-3), rows)):
            rows = np.r_[rows, joining[margins[joining].argsort(kind="stable")[:RUNS_AT_ONCE]]]
            products = self._kernel(runs[rows], runs[rows]) * np.outer(signs[rows], signs[rows])
            upper = linalg.cholesky(products + NUGGET * np.eye(len(rows)))
            target = linalg.solve_triangular(upper, np.ones(len(rows)), trans="T")
            weights = signs[rows] * optimize.nnls(upper, target, maxiter=100 * len(rows))[0]
            margins = signs * (self._kernel(runs, runs[rows]) @ weights)
        return rows[weights != 0], weights[weights != 0]
