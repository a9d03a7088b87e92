"""Distributions for which SciPy has no quick quantiles, and those that have only some values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import vigf_torch as vt
from vigf_torch.kinds import Input
from vigf_torch.marginals import quantile_of

ANY = Input("x", 0, 1)
SCORES = np.linspace(-7, 7, 57) + 0.003
PROBABILITIES = special.ndtr(SCORES)


class TwoBoxes(stats.rv_continuous):
    """Uniform on (0, 1) and (3, 4), with nothing between."""

    calls = 0

    def _cdf(self, x):
        TwoBoxes.calls += 1
        return (x.clip(0, 1) + (x - 3).clip(0, 1)) / 2


class OneTwoFive(stats.rv_discrete):
    def _pmf(self, k):
        return np.select([k == 1, k == 2, k == 5], [0.2, 0.3, 0.5])


@pytest.fixture(scope="module")
def identity():
    x = np.linspace(-10, 50, 12)
    return vt.fit({"x": x}, x, kernel="rbf", transform=None)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.exponnorm(1.5),
        stats.exponnorm(100, 1e6, 0.01),
        stats.vonmises(4),
        stats.vonmises(0.1, 2, 3),
        stats.foldcauchy(2),
        stats.argus(1),
    ],
    ids=lambda distribution: distribution.dist.name,
)
def test_continuous_quantiles_are_right_in_both_tails(distribution):
    values = quantile_of(ANY, distribution)(PROBABILITIES)
    tails = np.where(SCORES < 0, distribution.cdf(values), distribution.sf(values))
    assert_allclose(tails, special.ndtr(-abs(SCORES)), rtol=2e-3)
    assert_allclose(tails[8:-8], special.ndtr(-abs(SCORES[8:-8])), rtol=1e-4)


def test_a_gap_stays_empty_and_the_cdf_is_called_seldom():
    TwoBoxes.calls, probabilities = 0, np.random.default_rng(0).random(100_000)
    values = quantile_of(ANY, TwoBoxes(a=0, b=4))(probabilities)
    assert TwoBoxes.calls < 500
    assert np.mean(abs(values - 2 * probabilities - 2 * (probabilities > 0.5)) > 1e-4) < 3e-5


@pytest.mark.parametrize(
    "distribution",
    [stats.skellam(15, 8), stats.betabinom(300, 0.5, 0.7), stats.hypergeom(30, 12, 6), stats.logser(0.9)],
    ids=lambda distribution: distribution.dist.name,
)
def test_discrete_quantiles_are_scipys(distribution):
    probabilities = PROBABILITIES[:-4]
    assert_array_equal(quantile_of(ANY, distribution)(probabilities), distribution.ppf(probabilities))


def test_a_heavy_discrete_tail():
    """The tail of zipf(a) above k is ζ(a, k + 1) / ζ(a)."""
    values = quantile_of(ANY, stats.zipf(2))(PROBABILITIES)
    beyond, from_here_on = (special.zeta(2, values + step) / special.zeta(2) for step in (1, 0))
    assert (beyond <= (1 - PROBABILITIES) * (1 + 1e-6)).all()
    assert (from_here_on >= (1 - PROBABILITIES) * (1 - 1e-6)).all()


@pytest.mark.parametrize(
    "distribution", [stats.zipf(0.5), stats.zipf([2, 3]), stats.zipf, stats.vonmises(-1)]
)
def test_parameters_that_are_not_valid(distribution):
    with pytest.raises(vt.InputError, match="with valid parameters"):
        vt.Campaign({"x": distribution})


@pytest.mark.filterwarnings("ignore::vigf_torch.VigfWarning")
@pytest.mark.parametrize(
    ("distribution", "limit", "truth"),
    [
        (stats.zipf(2), 30.5, special.zeta(2, 31) / special.zeta(2)),
        (stats.exponnorm(1.5), 25, stats.exponnorm(1.5).sf(25)),
        (stats.vonmises(8), 2.5, integrate.quad(stats.vonmises(8).pdf, 2.5, np.pi)[0]),
    ],
    ids=["zipf", "exponnorm", "vonmises"],
)
def test_they_serve_every_question(identity, distribution, limit, truth):
    run = vt.Campaign({"x": distribution}, seed=0).ask()[0]
    assert distribution.cdf(run.inputs["x"]) > 0
    samples = vt.propagate(identity, {"x": distribution}).samples["x"]
    assert samples.quantile(0.9) == pytest.approx(distribution.ppf(0.9), abs=0.01)
    if distribution.dist.name == "zipf":
        assert np.mean(samples > limit) == pytest.approx(truth, rel=0.05)
    else:
        reliability = vt.reliability(identity, vt.Threshold("y", above=limit), {"x": distribution})
        assert reliability.probability.estimate == pytest.approx(truth, rel=0.05)


LISTED = stats.rv_discrete(values=([1, 2, 5], [0.2, 0.3, 0.5]))


@pytest.mark.parametrize("bounds", [(0, 6), (0, 6, "int")])
@pytest.mark.parametrize(
    "distribution", [LISTED, LISTED(), OneTwoFive(a=1, b=5)], ids=["bare", "frozen", "own"]
)
def test_a_stored_distribution_has_only_its_own_values(distribution, bounds):
    x = np.arange(14) % 7
    emulator = vt.fit({"x": x}, x, {"x": bounds}, distributions={"x": distribution}, kernel="rbf")
    shares = vt.propagate(emulator).samples["x"].value_counts(normalize=True).to_dict()
    assert shares == pytest.approx({1: 0.2, 2: 0.3, 5: 0.5}, abs=0.003)
