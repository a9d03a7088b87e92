"""A batch of more than eight runs is picked from one set of points. It works with every other feature."""

import copy

import numpy as np
import pytest
from scipy import stats

import vigf_torch as vt
from tests.helpers import SQUARE, campaign_error, emulate, least_gap, points, ripple


def begun(simulator=ripple, inputs=SQUARE, **options):
    campaign = vt.Campaign(inputs, **{"seed": 0, "kernel": "matern52", "initial": 8, **options})
    for run in campaign.ask(8):
        campaign.tell(run, simulator(run.x))
    return campaign


@pytest.mark.parametrize("criterion", ["vigf", "integrated", "mse", "mice", "esloo"])
def test_it_teaches_about_as_much_as_single_searches(criterion):
    whole = begun(criterion=criterion)
    singly = copy.deepcopy(whole)
    for campaign, sizes in [(whole, [24]), (singly, [1] * 24)]:
        for run in [run for size in sizes for run in campaign.ask(size)]:
            campaign.tell(run, ripple(run.x))
    assert len(whole.runs) == 32
    assert campaign_error(whole, ripple) < 2 * campaign_error(singly, ripple)


def test_it_is_repeatable_and_outlasts_one_set_of_points(tmp_path):
    stored, in_memory = begun(path=tmp_path / "runs.db"), begun()
    runs = stored.ask(400)
    np.testing.assert_array_equal(points(runs), points(in_memory.ask(400)))
    assert len(vt.Campaign.load(tmp_path / "runs.db").runs) == 408
    assert least_gap(points(stored.runs)) > 0.005


@pytest.mark.parametrize("criterion", ["vigf", "integrated"])
@pytest.mark.parametrize("simulator", [lambda x: 1.0, lambda x: x[0]], ids=["constant", "plane"])
def test_with_nothing_left_to_learn_it_spreads_out(criterion, simulator):
    whole = begun(simulator, criterion=criterion, kernel="rbf")
    singly = copy.deepcopy(whole)
    runs = whole.ask(30)
    assert least_gap(points(runs)) > 0.6 * least_gap(points([singly.ask()[0] for _ in runs]))
    assert np.histogram2d(*points(runs).T, bins=2, range=SQUARE)[0].min() >= 3


def test_it_keeps_to_what_is_feasible_and_to_each_input_s_values():
    inputs = {"size": (1, 100, "log"), "count": (1, 9, "int"), "kind": ["a", "b", "c"]}
    campaign = begun(
        lambda x: np.log(x[0]) * x[1] + x[2], inputs, feasible=lambda size, count, kind: count < size
    )
    runs = [run.inputs for run in campaign.ask(40)]
    assert all(each["count"] in range(1, 10) and each["count"] < each["size"] <= 100 for each in runs)
    assert {each["kind"] for each in runs} == {"a", "b", "c"}
    assert least_gap(points(campaign.runs)) > 0


def test_it_fills_a_small_grid_and_then_asks_for_nothing():
    campaign = begun(lambda x: ripple(x / 4), [(0, 4, "int")] * 2)
    with pytest.raises(vt.CampaignError, match="no room"):
        campaign.ask(18)
    assert len(campaign.runs) == 8
    campaign.ask(17)
    assert len(np.unique(points(campaign.runs), axis=0)) == 25


def test_a_random_simulator_is_repeated():
    rng = np.random.default_rng(0)
    campaign = begun(lambda x: ripple(x / 2) + rng.normal(0, 0.2), [(0, 2, "int")] * 2, noisy=True)
    _, repeats = np.unique(points(campaign.ask(45)), axis=0, return_counts=True)
    assert repeats.sum() == 45
    assert len(repeats) >= 7


def test_aimed_runs_gather_at_the_threshold():
    inputs = [stats.norm(0.5, 0.15)] * 2
    campaign = begun(lambda x: x[0] + x[1] ** 2, inputs, aim=vt.Threshold("y", above=1.2))
    X = points(campaign.ask(12))
    assert np.median(abs(X[:, 0] + X[:, 1] ** 2 - 1.2)) < 0.15


def test_levels_share_a_budget():
    simulators = [ripple, lambda x: ripple(x) + x[0] ** 2]
    campaign = emulate(simulators, budget=90, costs=[1, 4], batch_size=20, kernel="matern52")
    levels = np.bincount([run.level for run in campaign.runs])
    assert levels @ [1, 4] == 90
    assert campaign_error(campaign, simulators[1]) < 0.01
