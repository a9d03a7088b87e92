"""Latin hypercubes, against SciPy's and against exhaustive search."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform
from scipy.stats import qmc

from tests.helpers import slow
from vigf_torch.designs import _P, _Hypercube, latin_hypercube


def separation(X):
    return pdist(X).min()


@pytest.mark.parametrize(
    ("n", "d"), [(0, 2), (1, 1), (1, 4), (2, 3), (3, 2), (9, 1), (21, 7), (4, 60), (150, 50), (5000, 2)]
)
def test_every_column_has_one_point_at_the_centre_of_each_cell(n, d):
    X = latin_hypercube(n, d, np.random.default_rng(0))
    assert X.shape == (n, d)
    np.testing.assert_allclose(np.sort(X, axis=0) * n, np.tile(np.arange(n)[:, None] + 0.5, d))


def test_the_seed_decides_the_design():
    first, again, other = (latin_hypercube(9, 3, np.random.default_rng(seed)) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(("n", "d"), [(4, 2), (6, 2), (7, 2), (5, 3)])
def test_small_designs_reach_the_optimum_of_an_exhaustive_search(n, d):
    others = itertools.product(itertools.permutations(range(n)), repeat=d - 1)
    optimum = max(separation(np.column_stack([range(n), *columns])) for columns in others) / n
    found = [separation(latin_hypercube(n, d, np.random.default_rng(seed))) for seed in range(5)]
    assert np.median(found) == pytest.approx(optimum)


@pytest.mark.parametrize(("n", "d"), [(9, 3), (21, 7), (60, 2), (60, 20)])
@pytest.mark.parametrize(("optimization", "rivals"), [(None, 200), slow("random-cd", 1)])
def test_points_are_further_apart_than_in_scipy_hypercubes(n, d, optimization, rivals):
    rng = np.random.default_rng(0)
    sampler = qmc.LatinHypercube(d, scramble=False, optimization=optimization, rng=rng)
    best_rival = max(separation(sampler.random(n)) for _ in range(rivals))
    assert separation(latin_hypercube(n, d, rng)) > best_rival


def test_incremental_updates_match_a_fresh_computation():
    rng = np.random.default_rng(0)
    n = 30
    # The diagonal is the worst start, so the running sum falls by many orders of magnitude.
    design = _Hypercube(np.tile(np.arange(n, dtype=float), (4, 1)))
    for step in range(300):
        design.try_swaps(step % 4, rng.permutation(n).reshape(2, -1), tolerance=1e-3)
        assert design.phi == pytest.approx(np.sum(pdist(design.ranks.T) ** -_P) ** (1 / _P), rel=1e-6)
    np.testing.assert_array_equal(
        squareform(design.distances, checks=False), pdist(design.ranks.T, "sqeuclidean")
    )


@pytest.mark.parametrize(("n", "d"), [(-1, 2), (5, 0)])
def test_impossible_sizes_are_refused(n, d):
    with pytest.raises(ValueError, match=f"n={n} and d={d}"):
        latin_hypercube(n, d, np.random.default_rng(0))
