import numpy as np
import pytest

import vigf_torch as vt
from tests.helpers import SQUARE, campaign_error, emulate, ripple, slow, uniform


def coarse(x):
    return 273 - 0.8 * ripple(x) + 0.2 * x[..., 1]


def spend(campaign, costs):
    return sum(costs[run.level] for run in campaign.runs)


@pytest.mark.parametrize("batch_size", [None, slow(4)])
def test_a_cheap_model_beats_the_same_spend_and_the_budget_holds(batch_size):
    campaign = emulate([coarse, ripple], budget=100.5, costs=[1, 10], batch_size=batch_size)
    assert [run.level for run in campaign.runs[:26]] == [0] * 20 + [1] * 6
    assert spend(campaign, [1, 10]) == 100
    assert isinstance(campaign.model, vt.HierarchicalKriging)
    assert campaign_error(campaign, ripple) < campaign_error(emulate(ripple, budget=10), ripple) / 3


def test_three_levels_without_costs_count_runs():
    campaign = emulate(
        [coarse, lambda x: ripple(x) + x[0] / 9, ripple], budget=32, initial=[12, 8, 4], kernel="paper"
    )
    assert len(campaign.runs) == 32
    assert campaign.model.lower.lower.train_targets.min() > 270
    assert list(campaign.to_frame())[:3] == ["id", "status", "level"]


def test_added_runs_go_to_the_top_unless_told_otherwise():
    campaign, X = vt.Campaign(SQUARE, levels=2, seed=0), uniform(30, 2).numpy()
    assert {run.level for run in campaign.add(X[:6], ripple(X[:6]))} == {1}
    alone = campaign_error(campaign, ripple)
    assert campaign.ask()[0].level == 0
    campaign.add(X, coarse(X), level=0)
    assert campaign_error(campaign, ripple) < alone / 3


def test_cheap_runs_alone_are_no_emulator():
    campaign = vt.Campaign(SQUARE, levels=2)
    campaign.add([[0, 0], [1, 1]], [1, 2], level=0)
    with pytest.raises(vt.CampaignError, match="at level 1"):
        campaign.predict([0, 0])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: emulate([coarse, ripple], budget=100, costs=[1, 20]), "Raise it to 140"),
        (lambda: emulate([coarse, ripple], budget=200, costs=[-1, 20]), r"as in \[1, 20\]"),
        (lambda: emulate([coarse, ripple], budget=200, costs=[1, np.nan]), "positive number"),
        (lambda: vt.Campaign(SQUARE, levels=2, initial=[1, 2, 3]), "each of 2 levels"),
        (lambda: vt.Campaign(SQUARE, levels=2).add([[0, 0]], [1], level=2), "0 .the cheapest. to 1, got 2"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(vt.InputError, match=message):
        mistake()
