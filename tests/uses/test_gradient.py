import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import vigf_torch as vt
from examples.demo import BUDGET
from examples.ignition import INPUTS, log_ignition_delay


def points(emulator, count):
    space = emulator.data.space
    return space.spread(np.random.default_rng(0).uniform(0.05, 0.95, (count, space.dim)))


def check_against_differences(emulator):
    X, space = points(emulator, 5), emulator.data.space
    for name in emulator.outputs:
        found = emulator.gradient(X, name)
        assert found.shape == (5, *emulator.data.shape(name), space.dim)
        for column, step in enumerate(1e-4 * np.eye(space.dim)):
            if column in space.cube.categories:
                assert not found[..., column].any()
            else:
                slope = (emulator[name].mean(X + step) - emulator[name].mean(X - step)) / 2e-4
                assert_allclose(found[..., column], slope, atol=2e-4 * abs(found).max())


@pytest.mark.filterwarnings("ignore:Some points lie outside")
@pytest.mark.parametrize("name", ["levels", "kinds", "rotor"])
def test_it_agrees_with_differences(name, request):
    check_against_differences(request.getfixturevalue(name))


def test_a_logged_array_on_two_levels():
    campaign, rng = (
        vt.Campaign([(0, 1)] * 2, levels=2, kernel="matern52", transform="log"),
        np.random.default_rng(0),
    )
    for level, X in enumerate((rng.random((14, 2)), rng.random((8, 2)))):
        campaign.add(X, {"y": np.exp(np.sin(3 * X[:, :1] + np.arange(5) * X[:, 1:]) * (1 + level))}, level)
    check_against_differences(campaign.emulator)


def test_it_is_in_the_users_units(rotor):
    speed, load = (X := points(rotor, 20)).T
    found = rotor.gradient(X)
    assert_allclose(found.T, [1.5 * speed**0.5 / (1 + load), -(speed**1.5) / (1 + load) ** 2], rtol=2e-3)


def test_it_works_in_inference_mode():
    x = np.linspace(0, 1, 9)
    with torch.inference_mode():
        emulator = vt.fit(x, {"y": np.exp(x), "curve": np.outer(x, [1, 2])}, kernel="rbf")
        emulator.validate()
        assert_allclose(emulator.gradient([0.5], "y"), [[np.exp(0.5)]], rtol=1e-3)
        assert_allclose(emulator.gradient([0.5], "curve"), [[[1], [2]]], rtol=1e-3)


def test_several_outputs_and_a_constant():
    x = np.linspace(0, 1, 9)
    outputs = {"a": 3 * x, "b": 0 * x, "c": np.ones((9, 3))}
    assert not vt.fit(x, outputs, kernel="rbf").gradient([0.5], "c").any()
    del outputs["c"]
    assert_allclose(vt.fit(x, outputs, kernel="rbf").gradient([0.3, 0.5]), [[[3], [0]]] * 2, atol=1e-3)


def test_the_mean_has_little_jitter(rotor):
    mean = rotor.mean({"speed": 4 + 1e-9 * np.arange(200), "load": 1})
    assert np.diff(mean, 2).std() < 1e-9 * mean[0]


@pytest.mark.parametrize(("sign", "best"), [(1, [1, 10]), (-1, [9, 0.1])])
def test_minimize_finds_the_optimum_from_every_start(rotor, sign, best):
    for start in points(rotor, 8):
        found = minimize(
            lambda x: sign * rotor.mean(x)[0],
            start,
            jac=lambda x: sign * rotor.gradient(x)[0],
            bounds=[(1, 9), (0.1, 10)],
        )
        assert_allclose(found.x, best, atol=1e-6)


@pytest.mark.slow
def test_minimize_finds_the_optimum_of_the_demo_from_every_start():
    emulator = vt.emulate(log_ignition_delay, INPUTS, budget=BUDGET, seed=0, progress=False).emulator
    least = emulator.mean(points(emulator, 20_000)).min()
    # The ranges differ by a factor of 300. Unless they are scaled, rounding decides whether SciPy stalls.
    low, high = emulator.data.space.bounds
    width = high - low
    found = [
        minimize(
            lambda unit: emulator.mean(low + width * unit)[0],
            (start - low) / width,
            jac=lambda unit: width * emulator.gradient(low + width * unit)[0],
            bounds=[(0, 1)] * len(INPUTS),
        ).fun
        for start in points(emulator, 8)
    ]
    assert max(found) < min(min(found) + 1e-4, least)
