"""Failure probabilities, against closed forms and counting."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import vigf_torch as vt
from tests.helpers import slow
from vigf_torch.designs import latin_hypercube
from vigf_torch.uses import rare

NORMALS = {"a": stats.norm(), "b": stats.norm()}


def fitted(function, dim=2, runs=30, reach=7, **options):
    X = reach * (2 * latin_hypercube(runs, dim, np.random.default_rng(0)) - 1)
    names = ["a", "b", *(f"x{place}" for place in range(2, dim))][:dim]
    return vt.fit(
        dict(zip(names, X.T, strict=True)), function(X), dict.fromkeys(names, (-reach, reach)), **options
    )


@pytest.fixture(scope="module")
def plane():
    """Under `NORMALS`, its output is standard normal."""
    return fitted(lambda X: X @ [0.6, 0.8], distributions=NORMALS)


def assert_holds(found, truth, within):
    estimate, low, high = found.probability
    assert low <= truth <= high
    assert estimate == pytest.approx(truth, rel=within)


@pytest.mark.parametrize("distance", [0.5, 3, 6])
def test_a_plane_has_the_normal_tail(plane, distance):
    found = vt.reliability(plane, vt.Threshold("y", above=distance), level=0.99)
    assert_holds(found, stats.norm.sf(distance), within=0.02)
    assert found.precision < 0.05
    assert found.design_point == pytest.approx({"a": 0.6 * distance, "b": 0.8 * distance}, abs=0.01)
    assert found.samples["y"].min() > distance
    assert found.samples["y"].mean() == pytest.approx(stats.truncnorm.mean(distance, np.inf), abs=0.04)
    assert found.caveats == ()


def test_a_band_and_a_system(plane):
    band = vt.reliability(plane, vt.Threshold("y", above=2, below=2.5), level=0.99)
    assert_holds(band, stats.norm.sf(2) - stats.norm.sf(2.5), within=0.02)
    either = vt.reliability(plane, [vt.Threshold("y", above=4), vt.Threshold("y", below=-4.2)], level=0.99)
    assert_holds(either, stats.norm.sf(4) + stats.norm.sf(4.2), within=0.02)
    assert np.mean(either.samples["y"] < 0) == pytest.approx(0.3, abs=0.04)
    assert either.design_point["a"] > 0


def test_other_distributions_take_the_place_of_the_emulators_own(plane):
    held = vt.reliability(plane, vt.Threshold("y", above=3), {"b": 1.5}, level=0.99)
    assert_holds(held, stats.norm.sf(3), within=0.02)
    table = pd.DataFrame(stats.multivariate_normal(cov=[[1, 0.9], [0.9, 1]]).rvs(5000, 0), columns=["a", "b"])
    counted = vt.reliability(plane, vt.Threshold("y", above=3), table)
    assert counted.probability.estimate == pytest.approx(np.mean(table @ [0.6, 0.8] > 3))
    over_the_box = vt.reliability(plane, vt.Threshold("y", above=0), False, level=0.99)
    assert_holds(over_the_box, 0.5, within=0.01)


def test_the_seed_decides(plane):
    first, same, other = (vt.reliability(plane, vt.Threshold("y", above=3), seed=seed) for seed in (1, 1, 2))
    assert first.probability == same.probability != other.probability
    assert str(first).startswith("The probability that y is above 3 is 0.0013")


@pytest.mark.parametrize("dim", [2, slow(20)])
def test_one_in_a_billion(dim):
    emulator = fitted(lambda X: X.sum(axis=1) / dim**0.5, dim, runs=10 + 3 * dim)
    normals = dict.fromkeys(emulator.inputs, stats.norm())
    assert_holds(
        vt.reliability(emulator, vt.Threshold("y", above=6), normals, level=0.99), stats.norm.sf(6), 0.05
    )


def test_sampling_finds_regions_that_lie_apart():
    def margin(scores):
        return 4.5 - abs(scores[:, :3]).max(axis=1)

    rng = np.random.default_rng(0)
    scores, weights = rare.importance_sample([rare.cover(margin, 10, 4096, rng)], 10, 2**15, rng)
    assert weights @ (margin(scores) < 0) == pytest.approx(6 * stats.norm.sf(4.5), rel=0.1)


def test_no_failure_in_sight_is_not_a_probability_of_zero():
    emulator = fitted(lambda X: np.sin(X[:, 0] / 3) + np.cos(X[:, 1] / 3), runs=12)
    with pytest.warns(vt.VigfWarning, match="cannot rule that out"):
        found = vt.reliability(emulator, vt.Threshold("y", above=2.3), NORMALS)
    assert 0 == found.probability.low < found.probability.estimate < found.probability.high
    assert (found.design_point, found.precision, len(found.samples)) == (None, np.inf, 0)
    assert "unknown" in str(found)


def test_a_logarithm_does_not_hide_a_failure_below_zero():
    x = np.linspace(-3, 3, 15)
    emulator = vt.fit({"a": x}, np.exp(x) - 0.04, {"a": (-5, 5)})
    with pytest.warns(vt.VigfWarning) as warned:
        found = vt.reliability(emulator, vt.Threshold("y", below=0), {"a": stats.norm()})
    assert "rests on extrapolation" in str(warned[0].message)
    assert_holds(found, stats.norm.cdf(np.log(0.04)), within=0.5)
    with pytest.raises(vt.InputError, match="can never reach its threshold of 0"):
        vt.reliability(vt.fit({"a": x}, np.exp(x), transform="log"), vt.Threshold("y", below=0))


def test_failures_outside_the_box_are_named():
    emulator = fitted(lambda X: X @ [0.6, 0.8], reach=3)
    with pytest.warns(vt.VigfWarning, match="of the failures lie outside the bounds of a and b"):
        vt.reliability(emulator, vt.Threshold("y", above=3), NORMALS)


def test_the_noise_of_a_random_simulator_counts():
    noise = np.random.default_rng(0).normal(0, 1, 200)
    emulator = fitted(lambda X: X[:, 0] + noise, dim=1, runs=200, reach=5, noisy=True)
    found = vt.reliability(emulator, vt.Threshold("y", above=3), {"a": stats.norm()})
    assert_holds(found, stats.norm.sf(3 / 2**0.5), within=0.3)


@pytest.mark.parametrize("transform", [None, "log", "auto"])
def test_the_probability_at_a_point_agrees_with_the_bands(transform):
    emulator = fitted(lambda X: np.exp(np.sin(X[:, 0]) + X[:, 1] / 4), runs=14, transform=transform)
    point = {"a": [0.3], "b": [1.0]}
    for level in (0.2, 0.9, 0.999):
        (low,), (high,) = emulator.interval(point, level=level)
        assert_allclose(emulator.probability(point, above=high), (1 - level) / 2, rtol=1e-6)
        assert_allclose(emulator.probability(point, "y", below=low), (1 - level) / 2, rtol=1e-6)
        assert_allclose(emulator.probability(point, above=low, below=high), level, rtol=1e-6)
    assert emulator.probability({"a": [], "b": []}, above=1).shape == (0,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plane: vt.reliability(plane), "is not aimed at one, so say what counts as a failure"),
        (lambda plane: vt.reliability(plane, 3.0), "expected a Threshold"),
        (lambda plane: vt.reliability(plane, vt.Threshold("z", above=1)), "output 'z'"),
        (lambda plane: vt.reliability(plane, vt.Threshold("y", above=1), level=90), "level"),
        (lambda plane: plane.probability([[0, 0]]), "expected a finite number for above, below or both"),
        (lambda _: vt.Threshold("y", above=np.nan), "expected a finite number"),
        (lambda _: vt.Threshold("y", above=2, below=1), "give a list of two thresholds"),
        (lambda _: vt.Threshold(3, above=2), "expected the name of an output"),
    ],
)
def test_refusals(plane, call, message):
    with pytest.raises(vt.InputError, match=message):
        call(plane)
