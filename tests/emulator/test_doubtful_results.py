"""Marks of failure, stated noise of zero, and the share of a gap."""

import numpy as np
import pytest

import vigf_torch as vt
from tests.helpers import SQUARE, uniform
from vigf_torch.marks import repeated_and_apart

X = uniform(60, 2, 0).numpy()
A, B = X.T
SOUND = 1350 + 40 * np.sin(3 * A) + 25 * B
FAILS = np.arange(60) % 3 == 0
FAILED_RUNS = tuple(range(0, 60, 3))


def outliers(X, y):
    findings = vt.fit(X, y, SQUARE, kernel="matern52").check()
    return [finding for finding in findings if finding.kind == "outlier"]


@pytest.mark.parametrize("fails", [FAILS, A > 0.65], ids=["anywhere", "in one part"])
def test_check_names_a_mark_of_failure_and_its_runs(fails):
    (finding,) = outliers(X, np.where(fails, -1, SOUND))
    assert (finding.output, finding.runs) == ("y", tuple(np.flatnonzero(fails)))
    assert f"{fails.sum()} runs gave exactly y = -1," in finding.message


def test_an_array_that_is_all_one_mark():
    curves = np.where(FAILS[:, None], -1, np.c_[SOUND, SOUND + A, SOUND + B])
    (finding,) = outliers(X, {"curve": curves})
    assert finding.runs == FAILED_RUNS
    assert "exactly curve = -1," in finding.message


def test_each_level_is_judged_apart():
    campaign = vt.Campaign(SQUARE, levels=2, kernel="matern52")
    campaign.add(X, np.where(FAILS, 0, SOUND), level=0)
    campaign.add(X[:12], SOUND[:12] - 1350)
    assert FAILED_RUNS in [finding.runs for finding in campaign.check()]


def test_a_run_that_was_made_twice_bears_no_mark():
    y = np.r_[SOUND[:20], -1, -1]
    assert not any("exactly" in finding.message for finding in outliers(X[[*range(21), 20]], y))


@pytest.mark.parametrize("mark", [-1, 0, -999, 99999, 1e30, -1.7e308])
@pytest.mark.parametrize("results", [SOUND, SOUND.round(), -SOUND, SOUND[:12]])
def test_any_repeated_value_far_from_the_rest_is_a_mark(mark, results):
    assert repeated_and_apart(np.where(FAILS[: len(results)], mark, results)) == [mark]


def test_a_usual_mark_among_results_that_span_decades():
    assert repeated_and_apart(np.where(FAILS, -1, np.exp(9 * A))) == [-1]


def test_several_marks_do_not_hide_each_other():
    assert repeated_and_apart(np.r_[SOUND, [0, -999, 1e30] * 3, -1e6]) == [-999, 0, 1e30]


@pytest.mark.parametrize(
    "results",
    [
        lambda a, b: np.maximum(0, a + b - 0.8),
        lambda a, b: np.maximum(-0.1, 3 * a + b - 1),
        lambda a, b: np.clip(4 * a - 2 + b, -1, 1),
        lambda a, b: np.minimum(np.exp(14 * a + b), 1e5),
        lambda a, b: np.floor(12 * a) - 1,
        lambda a, b: np.floor(np.exp(6 * a - 2)),
        lambda a, b: np.array([0, 100, 101, 102])[(4 * a).astype(int)],
        lambda a, b: 1.0 * (a > b),
        lambda a, b: 0 * a,
    ],
)
def test_bounds_counts_and_steps_are_no_marks(results):
    assert not any(repeated_and_apart(results(*uniform(60, 2, seed).numpy().T)) for seed in range(20))


def test_a_grid_repeats_every_result_where_an_input_has_no_effect():
    assert repeated_and_apart(np.repeat(1 / np.linspace(1e-6, 1, 10), 5)) == []


def test_runs_that_state_no_noise_are_named():
    errors = np.where(np.arange(30) % 5, 0.3, 0)
    y = np.sin(3 * A[:30]) + np.random.default_rng(0).normal(0, 0.3, 30)
    with pytest.warns(vt.VigfWarning, match="noise of y is 0 in 6 runs: 0, 5, 10, 15, 20 and 25"):
        emulator = vt.fit(X[:30], {"y": y, "se": errors}, noisy={"y": "se"}, kernel="matern52")
    assert ("zero noise", "y", (0, 5, 10, 15, 20, 25)) in [finding[:3] for finding in emulator.check()]


def test_a_gaps_share_is_of_the_feasible_region():
    runs = X[:30] * [0.9, 1]
    campaign = vt.Campaign({"a": (0, 1), "b": (0, 1)}, feasible=lambda a, b: a > 0.85, kernel="matern52")
    campaign.add(runs, runs.sum(axis=1))
    gap = next(finding for finding in campaign.check() if finding.kind == "gap")
    share = float(gap.message.partition("% of the feasible region")[0].split()[-1]) / 100
    assert share == pytest.approx((1 - runs[:, 0].max()) / 0.15, abs=0.02)
