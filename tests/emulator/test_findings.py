"""Runs that mislead, each with what must be said of them."""

import re

import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

import vigf_torch as vt
from tests.helpers import SQUARE, emulate, ripple, slow, uniform

AB, ABC = (dict.fromkeys(names, (0, 1)) for names in ("ab", "abc"))
LINE = np.linspace(0, 1, 9)


def U(n, d, seed=0):
    return uniform(n, d, seed).numpy()


def smooth(X):
    return 1 + np.sin(3 * X[..., 0]) + X[..., 1] ** 2


def check(X, y=None, inputs=AB, **options):
    return vt.fit(X, smooth(X) if y is None else y, inputs, **{"kernel": "matern52", **options}).check()


@pytest.mark.parametrize(
    "X",
    [
        U(20, 2),
        slow(U(60, 2, 1)),
        qmc.Halton(2, seed=0).random(15),
        np.dstack(np.meshgrid(LINE[::2], LINE[::2])).reshape(-1, 2),
    ],
    ids=len,
)
def test_sound_runs_have_no_finding(X):
    assert check(X) == []


@pytest.mark.slow
def test_a_sound_campaign_has_none(recwarn):
    campaign = emulate(ripple, budget=25)
    assert campaign.check() == []
    assert campaign.validate().q2 > 0.99
    assert not recwarn


def check_under(distributions, X):
    campaign = vt.Campaign(AB, distributions=distributions, kernel="matern52")
    campaign.add(X, smooth(X))
    return campaign.check()


@pytest.mark.parametrize(
    "given",
    [
        {"a": 0.0},
        {"a": 0.0, "b": stats.uniform(0.99, 0.01)},
        {"a": stats.bernoulli(0.3)},
        {"a": stats.uniform(0, 1e-3)},
    ],
    ids=["held", "corner", "discrete", "narrow"],
)
def test_inputs_that_lie_just_beyond_the_runs_leave_no_gap(given):
    assert check_under(given, U(30, 2)) == []


def test_an_input_that_is_held_far_from_the_runs_does():
    (finding,) = check_under({"a": 1.0}, U(30, 2) * [0.5, 1])
    assert re.search("no runs with a above 0.4.*100% of the inputs' distribution", finding.message)


def test_validate_warns_of_a_part_with_no_runs():
    X = U(40, 2) * [3, 1]
    emulator = vt.fit(X, np.sin(X[:, 0]) + X[:, 1] - 1, {"a": (0, 10), "b": (0, 1)}, kernel="matern52")
    with pytest.warns(vt.VigfWarning, match="no runs with a above 2.99, which is 70% of the box"):
        emulator.validate()
    assert [finding[:3] for finding in emulator.check()] == [("gap", None, ())]


@pytest.mark.parametrize(
    ("kept", "words"),
    [
        (lambda a, b: b > 0.3, r"b below 0\.3"),
        slow(lambda a, b: abs(a - 0.5) > 0.25, r"a between 0\.2\d* and 0\.7"),
        (lambda a, b: (a < 0.5) | (b < 0.5), r"a above 0\.[45]\d* and b above 0\.[45]"),
        slow(lambda a, b: np.maximum(abs(a - 0.5), abs(b - 0.5)) > 0.3, "a between .* and b between"),
    ],
)
def test_the_empty_part_is_named(kept, words):
    X = U(100, 2)
    (finding,) = check(X[kept(*X.T)])
    assert finding.kind == "gap"
    assert re.search(words, finding.message)


def test_a_gap_is_sought_on_each_inputs_own_scale():
    X = np.c_[10 ** (3 * U(30, 1)), np.arange(30) % 2]
    y = np.log(X[:, 0]) + X[:, 1]
    assert check(X, y, {"a": (1, 1000, "log"), "b": (0, 1, "int")}) == []
    assert 'scale "int"' in check(X, y, {"a": (1, 1000, "log"), "b": (0, 1)})[0].message


def test_an_infeasible_part_is_no_gap(tmp_path):
    X = U(80, 2)[U(80, 2).sum(axis=1) < 1]
    for feasible, kinds in ((lambda x: x.sum() < 1, set()), (lambda x: x.sum() < 1.9, {"gap"})):
        campaign = vt.Campaign(SQUARE, feasible=feasible, kernel="matern52")
        campaign.add(X, smooth(X))
        assert {finding.kind for finding in campaign.check()} == kinds


@pytest.mark.parametrize("inputs", [ABC, slow(None)])
@pytest.mark.filterwarnings("ignore:c is 0.3")
def test_an_input_that_never_varies_is_named_and_gets_no_share(inputs):
    X = np.c_[U(30, 2), np.full(30, 0.3)]
    emulator = vt.fit(dict(zip("abc", X.T, strict=True)), smooth(X), inputs)
    assert [(each.kind, each.message[:21]) for each in emulator.check()] == [
        ("constant input", "c is 0.3 in every run")
    ]
    assert emulator.sensitivity().loc["c", "total"] == 0


@pytest.mark.parametrize(
    ("follower", "words"),
    [
        (lambda a, b: a, "with a,"),
        slow(lambda a, b: 4 * a * (1 - a), "with a,"),
        slow(lambda a, b: 1 - b**4, "with b,"),
        (lambda a, b: (a + b) / 2, "with a and b,"),
    ],
)
def test_an_input_that_follows_others_is_named(follower, words):
    (finding,) = check(np.c_[U(30, 2), follower(*U(30, 2).T)], inputs=ABC)
    assert finding.kind == "linked inputs"
    assert f"c varies only {words}" in finding.message


@pytest.mark.parametrize("base", [0.5, 0])
def test_one_at_a_time_cannot_show_interactions(base):
    X = np.r_[np.c_[LINE, 0 * LINE + base], np.c_[0 * LINE + base, LINE], [[base + 0.02] * 2]]
    (finding,) = check(X)
    assert "vary a and b only one at a time, so they cannot show interactions" in finding.message


@pytest.mark.parametrize("kernel", ["auto", slow("paper")])
@pytest.mark.parametrize(
    "spoil", [lambda y: -9999, lambda y: 10 * y, slow(lambda y: y / 10), slow(lambda y: 0)]
)
def test_a_wrong_value_is_named(spoil, kernel):
    y = smooth(U(40, 2))
    y[17] = spoil(y[17])
    # A kernel that must pass through a 0 dips below it, which is a finding too.
    (finding,) = (each for each in check(U(40, 2), y, kernel=kernel) if y[17] or each.kind != "sign")
    assert finding[:3] == ("outlier", "y", (17,))
    assert f"suggest about {smooth(U(40, 2))[17]:.2f}"[:-1] in finding.message
    assert "exclude" in finding.message


@pytest.mark.parametrize("n", [12, 20, 30])
@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_a_code_for_failure_is_named_among_few_runs(n, seed):
    y = np.where(np.arange(n) == 7, -9999, smooth(U(n, 2, seed)))
    assert (7,) in [finding.runs for finding in check(U(n, 2, seed), y)]


def test_no_run_is_asked_for_where_all_have_been_made():
    assert check(np.arange(1, 6), np.arange(5) > 2, {"n": (1, 5, "int")}) == []


def test_several_wrong_values_do_not_hide_each_other():
    y = smooth(U(40, 2))
    y[[3, 9, 20, 31]], y[12] = -9999, 10 * y[12]
    assert [each.runs for each in check(U(40, 2), y)] == [(3,), (9,), (12,), (20,), (31,)]


def test_a_slip_among_small_values_of_an_output_that_spans_decades():
    y = np.exp(12 * U(40, 2)[:, 0] + np.sin(3 * U(40, 2)[:, 1]))
    y[run := y.argsort()[8]] *= 10
    assert [each.runs for each in check(U(40, 2), y)] == [(run,)]


@pytest.mark.slow
def test_a_wrong_value_is_named_though_it_drew_the_next_runs_to_itself():
    calls = iter(range(99))
    campaign = emulate(lambda x: smooth(x) * (10 if next(calls) == 9 else 1), budget=30)
    assert [each.runs for each in campaign.check() if each.kind == "outlier"] == [(9,)]


def test_a_cheap_levels_wrong_value_is_named_by_its_id_and_output():
    campaign, y = vt.Campaign(SQUARE, levels=2, kernel="matern52"), smooth(U(30, 2))
    campaign.add(U(12, 2, 1), {"p": smooth(U(12, 2, 1)), "q": smooth(U(12, 2, 1))})
    campaign.add(U(30, 2), {"p": y, "q": np.where(np.arange(30) == 4, -9999, y)}, level=0)
    assert [each[:3] for each in campaign.check()] == [("outlier", "q", (16,))]
    assert campaign.check("p") == []


@pytest.mark.parametrize(("n", "d"), [(25, 1), slow(60, 2)])
def test_a_jump_is_named_with_a_run_on_each_side(n, d):
    X = U(n, d, 1)
    side = X[:, 0] + 0.3 * X[:, -1] > 0.6
    findings = check(X, side + 0.3 * np.sin(3 * X[:, -1]), [(0, 1)] * d, kernel="auto")
    (finding,) = (each for each in findings if each.kind != "sign")  # It may undershoot 0 before the jump.
    assert finding.kind == "jump"
    assert side[list(finding.runs)].sum() == 1


@pytest.mark.parametrize("X", [U(1, 2), U(7, 2), np.r_[U(6, 2), U(6, 2) + 1e-4]], ids=len)
def test_too_few_runs_to_tell(X):
    assert [finding.kind for finding in check(X)] == ["few runs"]


def test_findings_are_saved_with_the_emulator(tmp_path):
    y = np.where(np.arange(30) == 4, -9999, smooth(U(30, 2)))
    found = (emulator := vt.fit(U(30, 2), y, kernel="matern52", units={"y": "N"})).check()
    loaded = vt.Emulator.load(emulator.save(tmp_path / "saved.vigf"))
    assert (loaded.check(), loaded.units) == (found, {"y": "N"})
    assert found


@pytest.mark.slow
def test_a_target_is_not_met_by_old_runs_in_half_of_the_box(tmp_path):
    def kinked(x):
        return x[..., 0] + 8 * np.maximum(0, x[..., 0] - 0.55) ** 2

    old, grid = np.linspace(0, 0.5, 12)[:, None], np.linspace(0, 1, 200)[:, None]
    for kernel in ("auto", "matern52"):
        vt.Campaign([(0, 1)], kernel=kernel, path=(path := tmp_path / kernel)).add(old, kinked(old))
        campaign = vt.emulate(kinked, [(0, 1)], budget=50, target_nrmse=1e-3, path=path, progress=False)
        assert 12 < len(campaign.runs) < 50
        assert campaign.emulator.test(grid, kinked(grid)).nrmse < 2e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some runs lie outside")
def test_runs_outside_the_box_never_meet_a_target(tmp_path):
    def function(x):
        return 5 * x.sum(axis=-1) ** 2 + 9 * np.exp(-4 * (x**2).sum(axis=-1)) * np.sin(6 * x[..., 0])

    (old := vt.Campaign(SQUARE, seed=0, path=tmp_path / "runs.db")).add(
        10 * U(40, 2), function(10 * U(40, 2))
    )
    with pytest.warns(vt.VigfWarning, match="too few runs.*outside the box"):
        assert old.validate().nrmse == np.inf
    campaign = emulate(function, budget=90, target_nrmse=0.01, path=old.path)
    assert campaign.emulator.test(U(500, 2, 1), function(U(500, 2, 1))).nrmse < 0.02


@pytest.mark.parametrize(("n", "widest"), [(30, 1), slow(150, 0.4)])
def test_the_sobol_intervals_hold_ishigamis_indices(n, widest):
    X = np.pi * (2 * qmc.Halton(3, seed=0).random(n) - 1)
    y = np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2
    found = vt.fit(X, y, [(-np.pi, np.pi)] * 3, kernel="rbf").sensitivity(intervals=True)
    for kind, truth in (("first_order", [0.3139, 0.4424, 0]), ("total", [0.5576, 0.4424, 0.2437])):
        low, high = found[f"{kind}_low"], found[f"{kind}_high"]
        assert ((low <= truth) & (truth <= high) & (high - low <= widest)).all()
