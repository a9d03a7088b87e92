"""Near a jump, the bands span it as far as the runs leave its place unknown."""

import pickle

import numpy as np
import onnxruntime
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import vigf_torch as vt
from tests.helpers import emulate, slow

SQUARE = [(0, 1)] * 2


def U(n, d, seed=0):
    return np.random.default_rng(seed).random((n, d))


def smooth(x):
    return 0.3 * np.sin(3 * x[..., 0]) + 0.2 * x[..., -1]


# Each is about the distance from the jump, with a sign.
def plane(x):
    return x[..., 0] + 0.4 * x[..., -1] - 0.75


def ring(x):
    return np.linalg.norm(x - 0.45, axis=-1) - 0.3


def wave(x):
    return x[..., 1] - 0.5 - 0.15 * np.sin(5 * x[..., 0])


def stepped(x, side=plane):
    return smooth(x) + (side(x) > 0)


@pytest.fixture(scope="module")
def emulator():
    return vt.fit(U(40, 2), stepped(U(40, 2)), SQUARE)


def assert_spans(emulator, points, truth, is_near):
    mean, std = emulator.predict(points)
    low, high = emulator.interval(points)
    assert np.mean(((low <= truth) & (truth <= high))[is_near]) > 0.9
    assert (abs(truth - mean) / std)[is_near].max() < 12


def test_in_one_input_they_span_it_between_the_two_runs_beside_it_and_nowhere_else():
    x = np.linspace(0, 1, 21)
    emulator = vt.fit({"x": x}, 1.0 * (x > 0.52))
    low, high = emulator.interval(np.linspace(0.503, 0.547, 20))
    assert (low < 0.01).all()
    assert (high > 0.99).all()
    assert emulator.predict(np.r_[x, 0.3, 0.48, 0.57, 0.83]).std.max() < 0.02


@pytest.mark.parametrize(
    ("side", "n", "d"), [(plane, 40, 2), slow(ring, 60, 2), slow(wave, 60, 2), slow(plane, 70, 4)]
)
def test_they_span_it_and_are_narrower_away_from_it(side, n, d):
    emulator = vt.fit(U(n, d), stepped(U(n, d), side), [(0, 1)] * d)
    points = U(4000, d, 1)
    assert_spans(emulator, points, stepped(points, side), abs(side(points)) < 0.03)
    assert np.median(emulator.predict(points[abs(side(points)) > 0.25]).std) < 0.15
    (finding,) = (each for each in emulator.check() if each.kind != "sign")
    assert "the bands span both sides" in finding.message


@pytest.mark.slow
def test_several_jumps():
    def stairs(x):
        return np.floor(2.5 * x[..., 0] + x[..., 1] / 4) + smooth(x)

    points = U(4000, 2, 1)
    is_near = abs(stairs(points + 0.02) - stairs(points - 0.02)) > 0.5
    assert_spans(vt.fit(U(70, 2), stairs(U(70, 2)), SQUARE), points, stairs(points), is_near)


@pytest.mark.slow
def test_after_a_campaign():
    points = U(4000, 2, 1)
    assert_spans(emulate(stepped, budget=45).emulator, points, stepped(points), abs(plane(points)) < 0.02)


@pytest.mark.slow
def test_with_noise():
    noisy = stepped(U(70, 2)) + np.random.default_rng(1).normal(0, 0.02, 70)
    points = U(4000, 2, 1)
    assert_spans(
        vt.fit(U(70, 2), noisy, SQUARE, noisy=True), points, stepped(points), abs(plane(points)) < 0.02
    )


@pytest.mark.slow
def test_a_jump_that_only_the_cheaper_level_shows():
    campaign, points = vt.Campaign(SQUARE, levels=2), U(4000, 2, 1)
    campaign.add(U(50, 2), stepped(U(50, 2)), level=0)
    campaign.add(U(7, 2), 2 * stepped(U(7, 2)) + 0.1 * U(7, 2)[:, 0])
    truth = 2 * stepped(points) + 0.1 * points[:, 0]
    assert_spans(campaign.emulator, points, truth, abs(plane(points)) < 0.02)


@pytest.mark.parametrize(
    "function",
    [smooth, lambda x: np.maximum(0, plane(x)), slow(lambda x: np.tanh(8 * plane(x)))],
    ids=["smooth", "kink", "front"],
)
def test_none_is_seen_where_there_is_none(function):
    assert "jump" not in [each.kind for each in vt.fit(U(40, 2), function(U(40, 2)), SQUARE).check()]


def test_chances_and_draws_allow_for_either_side(emulator):
    points = U(4000, 2, 1)
    is_wrong = (emulator.mean(points) > 0.75) != (plane(points) > 0)
    missed, is_above = points[is_wrong], plane(points[is_wrong]) > 0
    chances = emulator.probability(missed, above=0.75)
    drawn = np.mean(emulator.sample(missed, 400) > 0.75, axis=0)
    for chance in (chances, drawn):
        assert np.median(np.where(is_above, chance, 1 - chance)) > 0.1
    assert emulator.probability([[0.05, 0.1], [0.95, 0.9]], above=0.75) == pytest.approx([0, 1], abs=1e-3)


@pytest.mark.slow
def test_the_intervals_of_answers_hold_the_truth(emulator):
    inputs = {"x0": stats.norm(0.5, 0.03), "x1": stats.norm(0.5, 0.03)}
    share = stats.norm.sf(0.05, scale=0.03 * np.hypot(1, 0.4))
    with pytest.warns(vt.VigfWarning, match="seems to jump"):
        failure = vt.reliability(emulator, vt.Threshold("y", above=0.9), inputs)
    with pytest.warns(vt.VigfWarning, match="seems to jump"):
        spread = vt.propagate(emulator, inputs)
    for _, low, high in (failure.probability, spread.probability("y", above=0.9)):
        assert low < share < high


def test_it_is_saved_and_pickled(emulator, tmp_path):
    points = U(200, 2, 1)
    for twin in (
        vt.Emulator.load(emulator.save(tmp_path / "step.vigf")),
        pickle.loads(pickle.dumps(emulator)),
    ):
        assert_allclose(twin.predict(points), emulator.predict(points), atol=1e-6)


@pytest.mark.slow
def test_it_is_exported_with_a_category(tmp_path):
    def table(x):
        return {"a": x[:, 0], "b": x[:, 1], "metal": np.where(x[:, 2] > 0.5, "tin", "zinc")}

    runs, points = U(60, 3), U(300, 3, 1)
    emulator = vt.fit(table(runs), stepped(runs[:, :2]) + 0.1 * (runs[:, 2] > 0.5))
    assert "jump" in [each.kind for each in emulator.check()]
    session = onnxruntime.InferenceSession(emulator.export(tmp_path / "step.onnx"))
    rows = emulator.data.space.points(table(points.clip(runs.min(axis=0), runs.max(axis=0))))
    assert_allclose(session.run(None, {"x": rows}), emulator.predict(rows), atol=1e-3)
