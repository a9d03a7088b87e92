"""Runs that are few, rough, repeated or lopsided, each with the answer that is known to be right."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vigf_torch as vt
from tests.helpers import SQUARE, emulate, nrmse, points, ripple, uniform

AT = uniform(2000, 2, seed=99).numpy()


def U(n, d, seed):
    return uniform(n, d, seed).numpy()


def coverage(emulator, X, truth):
    low, high = emulator.interval(X)
    return np.mean((low <= truth) & (truth <= high))


def ridge(x):
    return np.exp(-(((x[..., 1] - 0.5 - 0.3 * np.sin(5 * x[..., 0])) / 0.05) ** 2) / 2)


@pytest.mark.parametrize(
    ("seed", "transform"), [(1, "auto"), (2, "auto"), (4, "auto"), (7, "auto"), (1, "log")]
)
def test_a_thin_ridge_does_not_explode(seed, transform):
    X = U(20, 2, seed)
    mean, std = vt.fit(X, ridge(X), SQUARE, transform=transform).predict(AT)
    assert nrmse(mean, ridge(AT)) < 1.3 * nrmse(ridge(X).mean(), ridge(AT))
    assert abs(mean).max() < 2
    assert std.max() < 4


@pytest.mark.slow
@pytest.mark.parametrize("function", [ripple, vt.problems.franke], ids=["ripple", "franke"])
def test_a_campaign_states_about_its_true_error_and_no_less_than_its_bands(function):
    emulator = emulate(function, budget=40).emulator
    stated = emulator.validate().nrmse * np.ptp(emulator.data.Y)
    mean, std = emulator.predict(AT)
    assert 0.25 < np.sqrt(np.mean((mean - function(AT)) ** 2)) / stated < 2
    assert stated > 0.8 * min(np.sqrt(np.mean(std**2)), emulator["y"].held_out().rmse)


def test_steps_are_no_noise():
    grid = np.linspace(0, 1, 2000, endpoint=False)
    emulator = emulate(lambda x: np.floor(4 * x[0]), [(0, 1)], budget=60).emulator
    assert nrmse(emulator.mean(grid), np.floor(4 * grid)) < 0.032
    assert coverage(emulator, grid, np.floor(4 * grid)) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_sloping_staircase_is_as_good_as_joining_the_dots(seed):
    def stairs(x):
        return np.digitize(x, [0.3, 0.55, 0.8]) + x / 3

    grid = np.linspace(0, 1, 2000, endpoint=False)
    emulator = vt.emulate(lambda x: stairs(x[0]), [(0, 1)], budget=50, seed=seed, progress=False).emulator
    assert nrmse(emulator.mean(grid), stairs(grid)) < 0.035
    assert coverage(emulator, grid, stairs(grid)) > 0.9


@pytest.mark.parametrize("kernel", ["auto", "matern52"])
def test_with_noise_every_repeat_counts(kernel):
    x, y = np.repeat([0.0, 1.0], 20), np.r_[np.zeros(19), 1, np.ones(19), 0]
    with pytest.warns(vt.VigfWarning, match="same inputs"):
        assert_allclose(vt.fit(x, y, kernel=kernel).mean([0, 1]), [0.05, 0.95], atol=0.02)


@pytest.mark.parametrize("gap", [1e-8, 1e-6, 1e-5])
def test_twins_do_no_harm(gap):
    X = U(25, 2, 0)
    more = np.vstack([X, X[:8] + gap * U(8, 2, 1)])
    alone, twinned = (nrmse(vt.fit(runs, ripple(runs), SQUARE).mean(AT), ripple(AT)) for runs in (X, more))
    assert twinned < 1.2 * alone


@pytest.mark.filterwarnings("ignore:Runs .* have the same inputs")
@pytest.mark.parametrize(("gap", "noise"), [(0, 1e-3), (1e-4, 0), (3e-3, 0)])
def test_twins_are_left_out_together(gap, noise):
    def waves(x):
        return np.sin(9 * x[:, 0]) * np.cos(7 * x[:, 1])

    X = np.vstack([U(12, 2, 0), U(12, 2, 0) + gap])
    emulator = vt.fit(X, waves(X) + np.random.default_rng(0).normal(0, noise, 24), SQUARE)
    assert emulator.validate().q2 < emulator.test(AT, waves(AT)).q2 + 0.3


@pytest.mark.filterwarnings("ignore:Some points lie outside")
@pytest.mark.parametrize(("rate", "offset"), [(4, 0), (4, -20), (8, -20), (-4, 0)])
def test_beyond_the_runs_the_band_opens(rate, offset):
    def rising(x):
        return np.exp(rate * x[:, 0]) + x[:, 1] + offset

    X, beyond = U(30, 2, 0), np.array([[1.1, 0.5], [-0.1, 0.5], [1.02, 0.5], [0.5, 1.3]])
    emulator = vt.fit(X, rising(X), SQUARE)
    assert coverage(emulator, beyond, rising(beyond)) == 1
    assert abs(np.array(emulator.predict([[1e3, -1e6], [5, 5]]))).max() < 1e4 * np.ptp(rising(X))


@pytest.mark.parametrize("kernel", ["auto", "paper"])
@pytest.mark.parametrize("value", [0.0, 300.0])
def test_one_run_says_little_of_other_places(kernel, value):
    mean, std = vt.fit([[0.2, 0.2]], [value], SQUARE, kernel=kernel).predict([[0.2, 0.2], [0.9, 0.9]])
    assert_allclose(mean, value)
    assert std[0] < 1e-5 * max(value, 1) < 0.5 * max(value, 1) < std[1]


@pytest.mark.slow
def test_an_output_that_varies_only_by_rounding_is_constant():
    def simulator(x, rng=np.random.default_rng(0)):  # noqa: B008
        return {"y": ripple(x), "mass": 1 + rng.choice([-2e-16, 0, 2e-16])}

    both, alone = (emulate(each, budget=60, target_nrmse=0.01) for each in (simulator, ripple))
    assert_allclose(points(both.runs[:8]), points(alone.runs[:8]), atol=1e-3)
    assert len(both.runs) < 45
    assert both.validate("mass") == (0, 1, 1)


@pytest.mark.parametrize("kernel", ["auto", "matern52"])
def test_the_cheap_emulators_doubt_is_in_the_band(kernel):
    """The costly runs are among the cheap ones and follow them exactly, so they show no error."""
    campaign, X = vt.Campaign(SQUARE, levels=2, kernel=kernel, transform=None), U(14, 2, 0)
    campaign.add(X, ripple(X), level=0)
    campaign.add(X[:6], 3 * ripple(X[:6]))
    assert coverage(campaign.emulator, AT, 3 * ripple(AT)) > 0.85
    assert campaign.predict(X[:6]).std.max() < 1e-2 * np.median(campaign.predict(AT).std)


@pytest.mark.slow
def test_sobol_indices_of_an_output_that_is_huge_in_one_corner():
    X = U(60, 6, 0)
    found = vt.fit(X, np.exp(4 * X.sum(axis=1)), [(0, 1)] * 6).sensitivity()
    square = (np.expm1(8) / 8) / (np.expm1(4) / 4) ** 2  # Each factor's mean square, over its squared mean.
    expected = np.array([1, square**5]) * (square - 1) / (square**6 - 1)
    assert_allclose(found, np.tile(expected, (6, 1)), atol=0.03)


def test_validation_speaks_of_the_box_and_not_of_where_the_runs_gather():
    X = np.vstack([U(14, 2, 0), 0.1 * U(46, 2, 1)])
    emulator = vt.fit(X, vt.problems.franke(X), SQUARE, kernel="matern52", transform=None)
    truth = np.sqrt(np.mean((emulator.mean(AT) - vt.problems.franke(AT)) ** 2))
    assert 0.5 < truth / (emulator.validate().nrmse * np.ptp(vt.problems.franke(X))) < 1.5


def test_validation_is_not_flattered_by_many_parameters():
    def rough(x):
        return x[:, :4].sum(axis=1) + np.sin(1e4 * x).sum(axis=1) / 8

    X, fresh = U(32, 8, 0), U(1000, 8, 1)
    emulator = vt.fit(X, rough(X), [(0, 1)] * 8)
    truth = np.sqrt(np.mean((emulator.mean(fresh) - rough(fresh)) ** 2))
    assert 0.6 < truth / (emulator.validate().nrmse * np.ptp(rough(X))) < 1.4
    assert coverage(emulator, fresh, rough(fresh)) > 0.85


def test_cheap_runs_at_the_same_places_do_not_flatter():
    def waves(x):
        return np.sin(9 * x[:, 0]) * np.cos(7 * x[:, 1])

    campaign, X = vt.Campaign(SQUARE, levels=2, kernel="matern52"), U(12, 2, 0)
    campaign.add(X, waves(X), level=0)
    campaign.add(X[:8], 2 * waves(X[:8]))
    assert campaign.validate().nrmse > campaign.emulator.test(AT, 2 * waves(AT)).nrmse / 2


@pytest.mark.filterwarnings("ignore:Some runs lie outside")
@pytest.mark.parametrize(
    "x", [np.r_[np.linspace(0, 1, 6), 2:11], np.r_[np.linspace(0, 1, 25), 5, 10]], ids=len
)
def test_runs_outside_the_box_have_no_say_in_the_verdict(x):
    def function(x):
        return np.sin(15 * x) + x**4

    emulator = vt.fit(x, function(x), [(0, 1)], kernel="matern52", transform=None)
    stated, true = emulator.validate().nrmse, emulator.test(AT[:, 0], function(AT[:, 0])).nrmse
    assert true / 2 < stated < max(0.1, 6 * true)


@pytest.mark.parametrize(
    ("function", "x", "transform"),
    [
        (np.square, [0, 0.5, 1], "auto"),
        (lambda x: 1 + 4 * x**2, [0, 0.5, 1], "auto"),
        (lambda x: np.sin(2 * np.pi * x).round(9), [0, 0.5, 1], "auto"),
        (lambda x: 4 + 5 * x, [0.2], "log"),
    ],
)
def test_a_handful_of_runs_gives_no_certainty(function, x, transform):
    emulator = vt.fit(x, function(np.array(x)), [(0, 1)], transform=transform)
    assert coverage(emulator, AT[:, 0], function(AT[:, 0])) > 0.9


def test_noise_that_repeats_have_shown_is_not_widened():
    x, rng = np.linspace(0, 1, 5).repeat(8), np.random.default_rng(0)
    with pytest.warns(vt.VigfWarning, match="same inputs"):
        emulator = vt.fit(x, y := x + rng.normal(0, 0.1, 40), transform=None)
    with_noise, without = (emulator.predict([0.5], noise=each).std for each in (True, False))
    assert np.sqrt(with_noise**2 - without**2) == pytest.approx(
        y.reshape(5, 8).var(axis=1, ddof=1).mean() ** 0.5, rel=0.05
    )


@pytest.mark.parametrize("x", [[0.1, 0.35, 0.65, 0.9], [0, 0.33, 0.66, 1], [0.2, 0.4, 0.6, 0.8]])
def test_four_costly_runs_give_no_certainty(x):
    """A warp can put them on a line, once the cheap level is taken off."""

    def cheap(x):
        return 0.6 * np.sin(7 * x) * (1 + x) + 0.3

    def costly(x):
        return np.sin(7 * x) * (1 + x) + 1.5 * np.cos(3 * x)

    campaign, even = vt.Campaign([(0, 1)], levels=2), np.linspace(0, 1, 30)
    campaign.add(even, cheap(even), level=0)
    campaign.add(x, costly(np.array(x)))
    assert coverage(campaign.emulator, AT[:, 0], costly(AT[:, 0])) > 0.8


@pytest.mark.filterwarnings("ignore:Runs .* have the same inputs")
@pytest.mark.parametrize("scatter", [0, 0.1])
def test_an_array_that_was_run_at_one_point_has_the_band_of_a_number(scatter):
    Y = np.random.default_rng(0).normal(1, scatter, (4, 3))
    array, number = (vt.fit([0.5] * 4, {"y": y}, [(0, 1)]) for y in (Y, Y[:, 0]))
    (low, high), std = array.interval([0.1]), array.predict([0.1]).std
    assert std[0, 0] == pytest.approx(number.predict([0.1]).std[0])
    assert_allclose(high - low, 2 * 1.959964 * std, rtol=1e-6)


def four_branches(x):
    along, across = (x[..., 0] + x[..., 1]) / 2**0.5, abs(x[..., 0] - x[..., 1])
    return np.minimum(3 + 0.1 * across**2 - abs(along), 6 / 2**0.5 - across)


@pytest.mark.slow
def test_a_value_near_a_change_of_sign_is_no_slip():
    campaign = emulate(four_branches, [(-5, 5)] * 2, budget=60, batch_size=3, seed=2)
    assert campaign.check() == []
    run = max(campaign.runs, key=lambda run: run.outputs["y"])
    campaign.amend(run, 10 * run.outputs["y"])
    assert [finding.runs for finding in campaign.check()] == [(run.id,)]


def test_an_array_that_passes_through_zero_is_no_outlier():
    X = np.vstack([U(24, 2, 0) * 0.9 + 0.1, [0.0, 0.0]])
    waves = np.sin(3 * X[:, :1] + 4 * X[:, 1:] * np.linspace(0, 1, 6)) + 0.01
    assert vt.fit(X, {"wave": waves}, SQUARE, kernel="rbf").check() == []
