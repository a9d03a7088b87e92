import numpy as np
import pytest
import torch

import vigf_torch as vt
from tests.helpers import SQUARE, campaign_error, emulate, nrmse, ripple, uniform

X, AT = uniform(40, 2, seed=3).numpy(), uniform(500, 2).numpy()


def decades(x):
    return 10 ** (2 * ripple(x))


def told(function, **options):
    campaign = vt.Campaign(SQUARE, seed=0, **options)
    campaign.add(X, function(X))
    return campaign


def test_an_output_over_decades_is_modelled_by_its_logarithm_and_predicted_in_its_own_units():
    campaign = emulate(lambda x: {"delay": decades(x), "level": 2 + ripple(x)}, budget=30)
    assert campaign.transforms == {"delay": "log", "level": None}
    assert nrmse(np.log(campaign.emulator.mean(AT, "delay")), np.log(decades(AT))) < 1e-3


def test_it_is_the_campaign_of_the_logarithm():
    logged, plain = (
        told(each, transform=scale, kernel="matern52")
        for each, scale in [(decades, "log"), (lambda x: np.log(decades(x)), None)]
    )
    (mean, std), (log_mean, log_std) = logged.predict(AT), plain.predict(AT)
    np.testing.assert_allclose(mean, np.exp(log_mean))
    np.testing.assert_allclose(std, mean * log_std, rtol=1e-3)
    np.testing.assert_allclose(logged.model.posterior(torch.from_numpy(AT)).mean[:, 0], log_mean, atol=1e-7)
    np.testing.assert_allclose(logged.ask()[0].x, plain.ask()[0].x)


@pytest.mark.parametrize("options", [{"transform": None}, {"kernel": "paper"}])
def test_it_can_be_turned_off(options):
    assert told(decades, **options).transforms == {"y": None}


def test_a_front_that_rises_from_zero_keeps_its_scale():
    def front(x):
        return 1 / (1 + np.exp(-20 * (x.sum(axis=-1) - 1.3)))

    assert told(front).transforms == {"y": None}


def test_an_output_that_is_not_positive_is_kept_and_modelled_as_it_is():
    campaign = told(decades, transform="log", kernel="matern52")
    campaign.tell(campaign.ask()[0], -1.0)
    with pytest.warns(vt.VigfWarning, match="Run 40 gave"):
        assert np.isfinite([*campaign.ask()[0].x, *campaign.predict([0.5, 0.5]).mean]).all()


@pytest.mark.slow
def test_with_levels_and_a_file(tmp_path):
    simulators = [lambda x: 3 * decades(x) * (1 + x[1] / 5), decades]
    emulate(simulators, budget=32, path=tmp_path / "c.db")
    campaign = vt.Campaign.load(tmp_path / "c.db")
    assert campaign.transforms == {"y": "log"}
    assert campaign.predict(AT).mean == pytest.approx(decades(AT), rel=0.1)
    assert campaign.ask()[0].id == 32
    with pytest.raises(vt.InputError, match="transform"):
        vt.Campaign(SQUARE, transform=None, path=tmp_path / "c.db")


@pytest.mark.slow
@pytest.mark.parametrize(
    "function", [lambda x: float(x[0] + x[1] / 2 > 0.57) + x[1], vt.problems.franke], ids=["jump", "peaks"]
)
def test_a_target_is_not_met_by_luck(function):
    campaign = emulate(function, budget=50, target_nrmse=0.02)
    assert len(campaign.runs) == 50 or campaign_error(campaign, function) < 0.03


@pytest.mark.parametrize(
    ("cheap", "costly", "scale"),
    [
        (lambda x: np.cos(9 * x[..., 1]), decades, "log"),
        (lambda x: 3 - 10 * np.exp(ripple(x) / 2), lambda x: np.exp(ripple(x) / 2), None),
    ],
    ids=["unrelated", "negated"],
)
def test_a_level_takes_the_scale_on_which_the_one_below_helps(cheap, costly, scale):
    campaign = vt.Campaign(SQUARE, levels=2)
    campaign.add(X, cheap(X), level=0)
    campaign.add(X[:14], costly(X[:14]))
    assert campaign.transforms == {"y": scale}


def test_validation_warns_of_a_jump():
    with pytest.warns(vt.VigfWarning, match="seems to jump"):
        told(lambda x: (x[..., 0] + x[..., 1] / 2 > 0.57) + x[..., 1]).validate()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_long_tail_at_either_end_is_drawn_in_whatever_the_offset(sign):
    def tailed(x):
        return sign * np.exp(ripple(x) + np.sin(1e4 * x).sum(axis=-1) / 50) - 100

    blended, plain = (vt.fit(X, tailed(X), SQUARE, transform=each).mean(AT) for each in ("auto", None))
    assert nrmse(blended, tailed(AT)) < 0.9 * nrmse(plain, tailed(AT))


def test_the_small_values_of_a_rough_output_over_decades_are_not_lost():
    def rough(x):
        return np.exp(12 * x[..., 0] + np.sin(1e4 * x).sum(axis=-1) / 3)

    emulator = vt.fit(X, rough(X), SQUARE)
    assert emulator.transforms == {"y": "log"}
    assert np.median(abs(np.log(emulator.mean(AT) / rough(AT)))) < 0.5
