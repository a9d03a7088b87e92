"""Outputs that cannot go beyond their bounds, draws, and groups of inputs."""

import pickle

import numpy as np
import onnxruntime
import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler
from numpy.testing import assert_allclose
from scipy import stats

import vigf_torch as vt
from tests.helpers import SQUARE, emulate, nrmse
from vigf_torch.designs import latin_hypercube

pytestmark = pytest.mark.filterwarnings("error::vigf_torch.VigfWarning")

X, FRESH = latin_hypercube(30, 2, np.random.default_rng(0)), np.random.default_rng(1).random((2000, 2))
TIMES = np.linspace(0, 4, 12)


def opening(x):
    """A valve that is shut in one corner, and wide open in another."""
    return np.clip(np.sin(2 * x[..., 0]) + np.exp(x[..., 1]) - 1.9, 0, 1.2)


def pulse(x):
    return np.exp(-4 * (TIMES - 1 - 2 * x[..., :1]) ** 2) * (1 + x[..., 1:])


@pytest.fixture(scope="module")
def valve():
    return vt.fit(X, opening(X), SQUARE, output_bounds={"y": (0, 1.2)})


def assert_within(emulator, low, high):
    spread = vt.propagate(emulator, size=256)
    answers = [
        emulator.mean(FRESH),
        emulator.predict(FRESH).mean,
        emulator.interval(FRESH, level=0.9999, noise=True),
        emulator.sample(FRESH[:50], 20, noise=True),
        spread.samples[spread.columns["y"]],
        spread.summary().drop("std", level=1),
    ]
    for answer in map(np.asarray, answers):
        assert low <= answer.min() <= answer.max() <= high


def test_an_output_that_rests_on_its_bounds_is_learnt_well(valve):
    plain = vt.fit(X, opening(X), SQUARE).mean(FRESH).clip(0, 1.2)
    assert nrmse(valve.mean(FRESH), opening(FRESH)) < nrmse(plain, opening(FRESH)) / 5
    low, high = valve.interval(FRESH)
    assert np.mean((low <= opening(FRESH)) & (opening(FRESH) <= high)) > 0.9
    assert_allclose(valve.gradient([0.02, 0.02]), 0)
    assert valve.check() == []
    assert_within(valve, 0, 1.2)


def test_what_rests_on_a_bound_is_on_neither_side_of_it(valve):
    assert np.mean((valve.probability(FRESH, above=0) > 0.5) == (opening(FRESH) > 0)) > 0.99
    assert not valve.probability(FRESH, below=0).any()
    assert valve.probability(FRESH, above=-1).min() == 1
    found = vt.reliability(valve, vt.Threshold("y", above=0)).probability
    assert found.estimate == pytest.approx(np.mean(opening(FRESH) > 0), abs=0.02)
    with pytest.raises(vt.InputError, match=r"y is from 0 to 1\.2, so it never crosses"):
        vt.reliability(valve, vt.Threshold("y", above=2))


def test_it_is_saved_as_it_was_fitted(valve, tmp_path):
    loaded = vt.Emulator.load(valve.save(tmp_path / "valve.vigf"))
    assert_allclose(loaded.predict(FRESH), valve.predict(FRESH), atol=1e-6)
    assert loaded.validate() == pytest.approx(valve.validate())


@pytest.mark.slow
def test_an_export_keeps_to_them(tmp_path):
    emulator = vt.fit(X, opening(X), SQUARE, output_bounds={"y": (0, 1.2)}, kernel="matern52")
    session = onnxruntime.InferenceSession(emulator.export(tmp_path / "valve.onnx"))
    mean, std = session.run(["y", "y_std"], {"x": FRESH})
    assert (mean.min(), mean.max()) == (0, 1.2)
    assert_allclose([mean, std], emulator.predict(FRESH), atol=1e-5)


def test_check_names_the_option_for_a_curve_that_dips_below_zero():
    options = {"kernel": "matern52", "transform": None}
    (finding,) = vt.fit(X, {"y": pulse(X)}, SQUARE, **options).check()
    assert finding.kind == "sign"
    assert "output_bounds={'y': (0, None)}" in finding.message
    bounded = vt.fit(X, {"y": pulse(X)}, SQUARE, output_bounds={"y": (0, None)}, **options)
    assert bounded.check() == []
    assert_within(bounded, 0, np.inf)


@pytest.mark.slow
@pytest.mark.parametrize("noisy", [False, True])
def test_a_campaign_with_levels_stores_them(noisy, tmp_path):
    def cheap(x):
        return opening(0.95 * x)

    options = {
        "costs": [1, 5],
        "noisy": noisy,
        "output_bounds": {"y": (0, 1.2)},
        "path": tmp_path / "runs.db",
    }
    emulate([cheap, opening], budget=90, **options)
    campaign = vt.Campaign.load(tmp_path / "runs.db")
    assert nrmse(campaign.emulator.mean(FRESH), opening(FRESH)) < 0.04
    assert_within(vt.Emulator.load(campaign.emulator.save(tmp_path / "valve.vigf")), 0, 1.2)
    campaign.revise(output_bounds=False)
    assert campaign.emulator.interval(FRESH).low.min() < 0


def test_runs_beyond_them_are_named():
    with pytest.warns(vt.VigfWarning, match=r"y is at most 1, but \d+ runs went beyond that, as far as 1.2"):
        vt.fit(X, opening(X), SQUARE, output_bounds={"y": (None, 1)}, kernel="matern52")


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((0, 1), "expected outputs with"),
        ({"y": (1, 0)}, "low below high"),
        ({"y": 0}, "low, high"),
        ({"Y": (0, 1)}, "'y'"),
    ],
)
def test_wrong_bounds_are_refused(bounds, message):
    with pytest.raises(vt.InputError, match=message):
        vt.fit(X, opening(X), SQUARE, output_bounds=bounds)


def test_the_botorch_model_keeps_the_bounds(valve):
    points = torch.tensor(FRESH[:200])
    for model in (valve.model, pickle.loads(pickle.dumps(valve.model))):
        posterior = model.posterior(points)
        assert_allclose(posterior.mean[:, 0].detach(), opening(FRESH[:200]), atol=0.02)
        sampler = SobolQMCNormalSampler(torch.Size([16]))
        for values in (
            posterior.mean,
            model(points).mean,
            posterior.sample(torch.Size([16])),
            sampler(posterior),
        ):
            assert 0 <= values.min() <= values.max() <= 1.2


def test_a_list_of_models_keeps_each_bound_on_its_scale():
    results = {
        "flow": opening(X),
        "heat": np.exp(4 * X[:, 0] + np.sin(9 * X[:, 1]) / 50).clip(max=50),
        "free": X[:, 0] - 0.5,
    }
    bounds = {"flow": (0, 1.2), "heat": (0, 50)}
    emulator = vt.fit(X, results, SQUARE, output_bounds=bounds, kernel="matern52")
    assert emulator.transforms == {"flow": None, "heat": "log", "free": None}
    draws = emulator.model.posterior(torch.tensor(FRESH[:100])).sample(torch.Size([8])).flatten(end_dim=1)
    assert_allclose(draws.amax(dim=0), [1.2, np.log(50), 0.5], atol=0.02)
    assert_allclose(draws.amin(dim=0), [0, 0, -0.5], atol=0.05)
    assert draws[:, 0].min() == 0


def test_a_bound_that_is_never_reached_leaves_the_model_alone():
    points, y = torch.tensor(FRESH[:20]), 5 + np.sin(3 * X).sum(axis=1)
    bounded, free = (
        vt.fit(X, y, SQUARE, kernel="matern52", output_bounds=bounds).model.posterior(points)
        for bounds in ({"y": (0, None)}, None)
    )
    assert_allclose(bounded.mean, free.mean)
    assert_allclose(bounded.covariance_matrix, free.covariance_matrix)


def test_draws_have_the_models_covariance_and_a_share_in_common():
    emulator = vt.fit(X, np.sin(9 * X).sum(axis=1), SQUARE, kernel="matern32")
    points = np.array([[0.5, 0.5], [0.51, 0.5], [0.1, 0.9], [0.9, 0.1]])
    mean, std = emulator.predict(points)
    errors = (emulator.sample(points, 20_001) - mean) / std
    covariance = emulator.model.posterior(torch.tensor(points)).covariance_matrix.numpy()
    assert_allclose(errors.mean(axis=0), 0, atol=0.03)
    assert_allclose(np.cov(errors.T), 0.25 + 0.75 * covariance / np.outer(std, std), atol=0.03)
    assert (emulator.sample(points, 2, seed=3) == emulator.sample(points, 2, seed=3)).all()
    with pytest.raises(vt.InputError, match="Too many values in the draws"):
        emulator.sample(FRESH, 10**6)


def test_groups_of_inputs():
    points = dict(zip("abc", 2 * latin_hypercube(40, 3, np.random.default_rng(0)).T - 1, strict=True))
    a, b, c = points.values()
    emulator = vt.fit(points, a + 3 * a * b + c, dict.fromkeys("abc", (-1, 1)), kernel="rbf")
    assert_allclose(emulator.sensitivity(groups={"ab": ["a", "b"]}), [[0.8, 0.8], [0.2, 0.2]], atol=0.01)
    apart = emulator.sensitivity(groups={"ac": ["a", "c"]}, intervals=True)
    assert_allclose(apart.loc[["ac", "b"], ["first_order", "total"]], [[0.4, 1], [0, 0.6]], atol=0.01)
    assert vt.plots.sensitivity(emulator, groups={"ab": ["a", "b"]}).get_yticklabels()[0].get_text() == "ab"

    same = stats.uniform(-1, 2).ppf((np.arange(500) + 0.5) / 500)
    together = emulator.sensitivity(groups={"ab": ["a", "b"]}, distributions={"a": same, "b": same})
    assert together["total"]["c"] == pytest.approx(1 / 3 / (1 / 3 + np.var(same + 3 * same**2)), abs=0.01)
    for groups, message in [
        ({"g": ["a"], "h": ["a"]}, "in both g and h"),
        ({"a": ["b"]}, "Rename"),
        (["a"], "names"),
    ]:
        with pytest.raises(vt.InputError, match=message):
            emulator.sensitivity(groups=groups)
