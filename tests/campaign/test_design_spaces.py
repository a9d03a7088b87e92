import numpy as np
import pytest
import torch
from botorch.models import ModelListGP

import vigf_torch as vt
from tests.helpers import SQUARE, campaign_error, emulate, nrmse, points, ripple, slow, uniform

AT = uniform(2000, 2).numpy()
A_FIFTH = {
    "slab": lambda x: x[..., 0] > 0.8,
    "corner": lambda x: x.sum(axis=-1) > 2 - 0.4**0.5,
    "hole": lambda x: ((x - 0.5) ** 2).sum(axis=-1) < 0.2 / np.pi,
}


@pytest.mark.parametrize("region", ["slab", slow("corner"), slow("hole")])
def test_a_failing_region_is_avoided_and_emulated_up_to_its_edge(region):
    fails = A_FIFTH[region]
    campaign = emulate(lambda x: np.nan if fails(x) else ripple(x), budget=56)
    assert np.mean([run.status == "failed" for run in campaign.runs[6:]]) < 0.15
    edge = AT[~fails(AT) & (fails(AT + 0.04) | fails(AT - 0.04))]
    assert np.abs(campaign.emulator.mean(edge) - ripple(edge)).max() < 0.01


@pytest.mark.slow
def test_failures_at_random_close_off_nothing():
    rng = np.random.default_rng(0)
    campaign = emulate(lambda x: np.nan if rng.random() < 0.2 else ripple(x), budget=50)
    assert campaign_error(campaign, ripple) < 1e-3


@pytest.mark.parametrize(
    "feasible", [lambda x: x[0] + x[1] < 1, lambda x: abs(x[0] - x[1]) < 0.002], ids=["half", "sliver"]
)
def test_no_infeasible_run_is_proposed(feasible):
    campaign = emulate(ripple, budget=24, feasible=feasible, batch_size=3, kernel="matern52")
    assert len(campaign.runs) == 24
    assert all(feasible(run.x) for run in campaign.runs)
    inside = AT[[feasible(x) for x in AT]]
    assert nrmse(campaign.emulator.mean(inside), ripple(inside)) < 1e-2


def test_an_empty_region_is_an_error_and_a_tiny_one_grows_from_an_added_run():
    campaign = vt.Campaign(SQUARE, feasible=lambda x: np.abs(x - 0.3).max() < 3e-4, seed=0)
    with pytest.raises(vt.InputError, match="region seems empty"):
        campaign.ask(2)
    assert campaign.runs == []
    campaign.add([0.3, 0.3], 1.0)
    assert np.abs(points(campaign.ask(2)) - 0.3).max() < 3e-4


def test_integers_are_whole_and_never_repeat():
    def simulator(n, m):
        assert type(n) is type(m) is int
        return np.sin(n) * m

    with pytest.warns(vt.VigfWarning, match="no room"):
        campaign = emulate(
            simulator, {"n": (1, 4, "int"), "m": (-1, 1, "int")}, budget=20, batch_size=4, kernel="matern52"
        )
    assert sorted(tuple(run.x) for run in campaign.runs) == [(n, m) for n in (1, 2, 3, 4) for m in (-1, 0, 1)]
    assert {run.status for run in campaign.runs} == {"done"}
    with pytest.raises(vt.CampaignError, match="no room"):
        campaign.ask()
    with pytest.raises(vt.InputError, match=r"n: expected a whole number, got 1\.5"):
        campaign.add([1.5, 0], 1.0)


@pytest.mark.slow
def test_one_design_serves_outputs_of_any_scale():
    def simulator(x):
        return {"tiny": 1e-9 * ripple(x), "huge": 1e9 * ripple(x[::-1]), "flat": 2.0}

    campaign = emulate(simulator, budget=32, batch_size=2)
    mean, std = campaign.predict(AT)
    assert mean.shape == std.shape == (2000, 3)
    assert nrmse(mean[:, 0], 1e-9 * ripple(AT)) < 3e-3
    assert nrmse(campaign.predict(AT, "huge").mean, 1e9 * ripple(AT[:, ::-1])) < 3e-3
    assert campaign.validate().nrmse == max(campaign.validate(name).nrmse for name in ("tiny", "huge"))
    assert isinstance(campaign.model, ModelListGP)
    # The model is of one scale, while the emulator blends several. With no other scale, the two are the same.
    at = torch.from_numpy(AT[:3])
    np.testing.assert_allclose(campaign.model.posterior(at).mean, mean[:3], rtol=1e-2)
    runs = campaign.to_frame()
    unblended = vt.fit(points(campaign.runs), runs[list(campaign.outputs)], SQUARE, transform=None)
    np.testing.assert_allclose(unblended.model.posterior(at).mean, unblended.mean(at), rtol=1e-6)
    np.testing.assert_allclose(campaign.model.posterior(at).mean, unblended.mean(at), rtol=1e-6)


@pytest.mark.slow
def test_all_of_it_with_levels():
    def fine(a, n):
        return {"f": ripple(np.array([a, n / 9])), "g": np.nan if a > 0.9 else a * n}

    def coarse(a, n):
        return {name: 2 * value + a for name, value in fine(a, n).items()}

    inputs = {"a": (0, 1), "n": (0, 9, "int")}
    campaign = emulate([coarse, fine], inputs, budget=70, costs=[1, 5], feasible=lambda a, n: a + n / 9 > 0.3)
    assert all(run.x[0] + run.x[1] / 9 > 0.3 and run.x[1] % 1 == 0 for run in campaign.runs)
    assert campaign.predict({"a": 0.5, "n": 4}).mean[0] == pytest.approx(
        list(fine(0.5, 4).values()), abs=0.02
    )
