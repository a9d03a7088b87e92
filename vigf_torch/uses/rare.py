"""Weighted samples of a standard normal distribution that reach far into its tails.

Subset simulation finds where an event lies, however rare it is and in however many parts. Importance sampling
about those parts then measures it. docs/method.md gives the method.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from vigf_torch.distributions import sobol_points
from vigf_torch.marginals import TAIL

# Each stage keeps one point in so many, and grows a chain of that length from each.
CHAIN = 8
# The descent ends at this probability, where no distribution is followed further.
RAREST = TAIL / 10
# A chain's steps are sized so that about this share of them is taken.
ACCEPTANCE = 0.44
# An event is covered by at most so many Gaussians, each fitted to so many of its points or more.
MOST_CLUSTERS, LEAST_MEMBERS = 12, 100
# This share of the importance sample is drawn about the origin, at these widths, for what the descent missed.
DEFENSIVE_SHARE, DEFENSIVE_WIDTHS = 0.3, (1.0, 2.0, 3.0)

# Maps `n x k` scores to n numbers, which are negative where the event happens.
Margin = Callable[[np.ndarray], np.ndarray]


class Weighted(NamedTuple):
    """`n x k` normal scores, and the probability that each stands for."""

    scores: np.ndarray
    weights: np.ndarray


class Gaussian(NamedTuple):
    """It has the `deviations` along the columns of `axes`."""

    centre: np.ndarray
    axes: np.ndarray
    deviations: np.ndarray

    @classmethod
    def about_the_origin(cls, dim: int, width: float) -> "Gaussian":
        return cls(np.zeros(dim), np.eye(dim), np.full(dim, width))

    @classmethod
    def around(cls, scores: np.ndarray) -> "Gaussian":
        """No narrower than the distribution itself, so that weights stay bounded.

        An axis keeps its own variance only if chance does not explain it. Points of one chain count as few.
        """
        count, dim = scores.shape
        centre = scores.mean(axis=0)
        variances, axes = np.linalg.eigh((scores - centre).T @ (scores - centre) / count)
        usual = max(1.0, variances.mean())
        by_chance = usual * (1 + (dim * CHAIN / 2 / count) ** 0.5) ** 2
        return cls(centre, axes, np.where(variances > by_chance, variances, usual) ** 0.5)

    def placed(self, normals: np.ndarray) -> np.ndarray:
        return self.centre + (normals * self.deviations) @ self.axes.T

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        """Less the constant that all have in common."""
        normals = (scores - self.centre) @ self.axes / self.deviations
        return -(normals**2).sum(axis=1) / 2 - np.log(self.deviations).sum()


def descend(
    margin: Margin, dim: int, count: int, rng: np.random.Generator, least_share: float | None = None
) -> list[Weighted]:
    """Subset simulation: the distribution in layers, each of which is nearer to the event than the last.

    The last layer has the `count` points of the last stage. Unless the event is rarer than `RAREST`, or its
    margin is flat, one in `CHAIN` of those or more are in it. With a `least_share`, the event is instead that
    the margin is among its lowest values, which have about that probability.
    """
    scores = normal_scores(count, dim, rng)
    margins = margin(scores)
    layers, probability, stride = [], 1.0, 0.6
    while probability > (CHAIN * least_share if least_share else RAREST):
        order = margins.argsort(kind="stable")
        kept, left = np.split(order, [count // CHAIN])
        level = margins[kept[-1]]
        if (level < 0 and not least_share) or level == margins[order[0]] == margins[order[-1]]:
            break
        layers.append(Weighted(scores[left], np.full(len(left), probability / count)))
        probability /= CHAIN
        scores, margins, stride = _chains(margin, scores[kept], margins[kept], stride, rng)
    return [*layers, Weighted(scores, np.full(count, probability / count))]


def joined(layers: Sequence[Weighted]) -> Weighted:
    return Weighted(*(np.concatenate(parts) for parts in zip(*layers, strict=True)))


def cover(margin: Margin, dim: int, count: int, rng: np.random.Generator) -> list[Gaussian]:
    """Gaussians about an event, or about the points nearest to it, by a descent of `count` points."""
    scores = descend(margin, dim, count, rng)[-1].scores
    margins = margin(scores)
    nearest = margins.argsort(kind="stable")[: max(count // CHAIN, np.count_nonzero(margins < 0))]
    return _about_clusters(scores[nearest], rng)


def cover_of_least(
    values: Margin, share: float, dim: int, count: int, rng: np.random.Generator
) -> list[Gaussian]:
    """The same about the lowest `values`, which have about that `share` of the probability."""
    scores = descend(values, dim, count, rng, share)[-1].scores
    return _about_clusters(scores[values(scores).argsort(kind="stable")[: count // 2]], rng)


def _about_clusters(scores: np.ndarray, rng: np.random.Generator) -> list[Gaussian]:
    """A Gaussian for each cluster of the points, as Lloyd's algorithm finds them."""
    count = int(np.clip(len(scores) // LEAST_MEMBERS, 1, MOST_CLUSTERS))
    centres = scores[rng.integers(len(scores), size=1)]
    while len(centres) < count:  # The farthest first, so that a small and separate part gets its own.
        centres = np.vstack([centres, scores[_squared_distances(scores, centres).min(axis=1).argmax()]])
    for _ in range(10):
        nearest = _squared_distances(scores, centres).argmin(axis=1)
        clusters = [scores[nearest == place] for place in np.unique(nearest)]
        centres = np.array([cluster.mean(axis=0) for cluster in clusters])
    return [Gaussian.around(cluster) for cluster in clusters]


def importance_sample(
    covers: Sequence[Sequence[Gaussian]], dim: int, count: int, rng: np.random.Generator
) -> Weighted:
    """About `count` points, with an equal share for each of the `covers`, and a few about the origin."""
    gaussians = [Gaussian.about_the_origin(dim, width) for width in DEFENSIVE_WIDTHS]
    shares = [DEFENSIVE_SHARE / len(gaussians)] * len(gaussians)
    for parts in covers:
        gaussians += parts
        shares += [(1 - DEFENSIVE_SHARE) / len(covers) / len(parts)] * len(parts)
    sizes = np.ceil(count * np.array(shares) / sum(shares)).astype(int)
    normals = np.split(normal_scores(sizes.sum(), dim, rng), sizes.cumsum()[:-1])
    scores = np.vstack([gaussian.placed(part) for gaussian, part in zip(gaussians, normals, strict=True)])
    densities = [gaussian.log_density(scores) for gaussian in gaussians]
    drawn = special.logsumexp(densities, b=sizes[:, None], axis=0)
    return Weighted(scores, np.exp(Gaussian.about_the_origin(dim, 1.0).log_density(scores) - drawn))


def thinned(weights: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Priority sampling: the rows of up to `count` different points, and weights that stand for them all."""
    priorities = weights / (1 - rng.random(len(weights)))
    order = np.argsort(-priorities, kind="stable")[: np.count_nonzero(weights)]
    rows = order[:count]
    least = priorities[order[count]] if len(order) > count else 0.0
    return rows, weights[rows].clip(least)


def normal_scores(count: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    return stats.norm.ppf(sobol_points(count, dim, rng).clip(TAIL, 1 - TAIL))


def _chains(
    margin: Margin, scores: np.ndarray, margins: np.ndarray, stride: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """A chain from each point, which keeps within the largest of their `margins`, and the stride it came to.

    The steps leave the normal distribution as it is, so they work as well in any number of dimensions.
    """
    level, visited, heights = margins.max(), [scores], [margins]
    for _ in range(CHAIN - 1):
        trials = (1 - stride**2) ** 0.5 * scores + stride * rng.standard_normal(scores.shape)
        at_trials = margin(trials)
        is_taken = at_trials <= level
        scores = np.where(is_taken[:, None], trials, scores)
        margins = np.where(is_taken, at_trials, margins)
        visited.append(scores)
        heights.append(margins)
        stride = min(1.0, stride * np.exp(is_taken.mean() - ACCEPTANCE))
    return np.vstack(visited), np.concatenate(heights), stride


def _squared_distances(scores: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return ((scores[:, None] - centres) ** 2).sum(axis=-1)
