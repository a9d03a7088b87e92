import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import vigf_torch as vt
from tests.helpers import SQUARE, design, emulate, least_gap, nrmse, points, ripple, uniform

INPUTS = {"t": (900, 1400), "p": (1, 100, "log")}


def test_the_starting_design_is_latin_on_each_inputs_scale():
    campaign = vt.Campaign(INPUTS, initial=10, seed=0)
    t, p = points(campaign.ask(3) + campaign.ask(7)).T
    assert sorted((t - 900) // 50) == sorted(np.log10(p) // 0.2) == list(range(10))


@pytest.mark.parametrize("done", [0, 12])
def test_a_hundred_asks_with_no_result_are_spread_out(done):
    campaign = emulate(ripple, budget=done, kernel="matern52") if done else vt.Campaign(SQUARE, seed=0)
    runs = [campaign.ask()[0] for _ in range(100)]
    assert len({run.id for run in runs}) == 100
    assert least_gap(points(runs)) > 0.01
    assert np.histogram2d(*points(runs).T, bins=3)[0].min() >= 2


def test_telling():
    campaign = vt.Campaign(SQUARE, seed=0)
    good, nan, crashed, dropped = campaign.ask(4)
    campaign.tell(good.id, np.float32(1.5))
    campaign.tell(good, torch.tensor([1.5]))
    campaign.tell(nan, float("nan"))
    campaign.tell(crashed, None, error="segfault")
    campaign.cancel(dropped)
    assert [(run.status, run.outputs, run.error) for run in campaign.runs] == [
        ("done", {"y": 1.5}, None),
        ("failed", {}, "The simulator gave y = nan."),
        ("failed", {}, "segfault"),
        ("cancelled", {}, None),
    ]
    campaign.tell(crashed, 2.0)
    assert (crashed.status, crashed.error) == ("done", None)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda c: c.tell(0, 2.0), "already done"),
        (lambda c: c.tell(0, None), "already done"),
        (lambda c: c.cancel(0), "Only a pending run"),
        (lambda c: c.tell(7, 1.0), "no run 7"),
        (lambda c: c.tell(1, "1.0"), "expected one number"),
        (lambda c: c.tell(1, [1, 2]), "expected one number"),
        (lambda c: c.tell(1, {"z": 1}), r"Expected the outputs \['y'\]"),
        (lambda c: c.tell(vt.Campaign(SQUARE, seed=5).ask(2)[1], 1.0), "another campaign"),
        (lambda c: c.add([[0, 0], [1, 1]], [1]), "expected 2 values"),
        (lambda c: c.ask(1.5), "q must be a whole number"),
        (lambda c: c.predict([[0, 0]], output="z"), "Unknown output 'z'"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(mistake, message):
    campaign = vt.Campaign(SQUARE, seed=0)
    campaign.tell(campaign.ask(2)[0], 1.0)
    before = copy.deepcopy(campaign.runs)
    with pytest.raises(vt.InputError, match=message):
        mistake(campaign)
    assert campaign.runs == before


def test_added_runs_count_towards_the_start_and_are_emulated_in_the_users_units():
    unit = uniform(30, 2).numpy()
    frame = pd.DataFrame({"p": 100 ** unit[:, 1], "t": 900 + 500 * unit[:, 0], "delay": ripple(unit)})
    campaign = vt.Campaign(INPUTS, seed=0, kernel="rbf")
    campaign.add(frame, frame[["delay"]])
    mean, std = campaign.predict({"t": [1150], "p": [10]})
    assert mean == pytest.approx([ripple(np.array([0.5, 0.5]))], abs=1e-3)
    posterior = campaign.model.posterior(torch.tensor([[1150.0, 10.0]], dtype=torch.float64))
    assert [posterior.mean.item(), posterior.variance.sqrt().item()] == pytest.approx([*mean, *std])
    assert campaign.ask()[0].id == 30
    with pytest.warns(vt.VigfWarning, match="outside the bounds of t"):
        assert np.isfinite(campaign.predict([1500, 10]).mean).all()


def test_with_eight_even_runs_validation_is_a_fresh_fit_without_each():
    X, options = design(8, 2).numpy(), {"kernel": "matern52", "transform": None}
    campaign, y = vt.Campaign(SQUARE, **options), ripple(X)
    campaign.add(X, y)
    others = [vt.fit(np.delete(X, row, 0), np.delete(y, row), SQUARE, **options) for row in range(8)]
    mean, std = np.array([other.predict(x) for other, x in zip(others, X, strict=True)])[..., 0].T
    expected = nrmse(mean, y), 1 - np.mean((y - mean) ** 2) / y.var(), np.mean(abs(y - mean) < 1.96 * std)
    assert campaign.validate() == pytest.approx(expected)


def test_conflicting_runs_are_named_by_id():
    campaign = vt.Campaign([(0, 1)])
    campaign.add([0.1, 0.3, 0.5, 0.9, 0.5], [np.nan, 1, 2, 3, 2.2])
    with pytest.warns(vt.VigfWarning, match="Runs 2 and 4"):
        campaign.validate()


def test_looking_and_copying_change_no_proposal():
    campaign = emulate(ripple, budget=13)
    twin = pickle.loads(pickle.dumps(campaign))
    campaign.validate()
    np.testing.assert_allclose(campaign.ask()[0].x, twin.ask()[0].x, atol=1e-6)


def test_an_empty_campaign_says_what_it_needs():
    with pytest.raises(vt.CampaignError, match="finished runs, got 0"):
        vt.Campaign(SQUARE).predict([[0, 0]])


def test_clashing_names_keep_their_own_columns():
    frame = emulate(lambda id, y: id + 2 * y, {"id": (0, 1), "y": (0, 1)}, budget=6).to_frame()
    assert list(frame) == ["id_", "status", "id", "y", "y_", "error"]
    assert (frame["y_"] == frame["id"] + 2 * frame["y"]).all()
