"""Exported models are run by ONNX Runtime, in an environment that has no torch."""

import json
import subprocess
import venv
from importlib.metadata import distribution

import gpytorch
import numpy as np
import onnx
import pytest
from numpy.testing import assert_allclose

import vigf_torch as vt

RUN = """
import importlib.util, sys, numpy, onnxruntime
assert not importlib.util.find_spec("torch")
session, X = onnxruntime.InferenceSession("model.onnx"), numpy.load("x.npy")
found = session.run(None, {"x": X})
assert [len(each) for each in session.run(None, {"x": X[:1]})] == [1] * len(found)
numpy.savez("found.npz", **{own.name: each for own, each in zip(session.get_outputs(), found)})
"""


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    venv.create(home := tmp_path_factory.mktemp("bare"), symlinks=True)
    (packages,) = home.glob("lib/*/site-packages")
    for package in map(distribution, ("numpy", "onnxruntime")):
        for top in {each.parts[0] for each in package.files} - {".."}:
            (packages / top).symlink_to(package.locate_file(top))

    def run(emulator, X):
        onnx.checker.check_model(model := onnx.load(emulator.export(home / "model.onnx")))
        assert len({node.name for node in model.graph.node} - {""}) == len(model.graph.node)
        assert b"site-packages" not in model.SerializeToString()
        np.save(home / "x.npy", X)
        subprocess.run([home / "bin" / "python", "-I", "-c", RUN], cwd=home, check=True)
        return dict(np.load(home / "found.npz")), {
            each.key: json.loads(each.value) for each in model.metadata_props
        }

    return run


def check(emulator, exported):
    """In the box, beyond it, and at the runs."""
    space, rng = emulator.data.space, np.random.default_rng(0)
    X = np.vstack([space.spread(rng.random((200, space.dim))), emulator.data.X])
    X[:20] *= np.where(space.cube.is_category, 1, 1.1)
    found, metadata = exported(emulator, X)
    for name in emulator.outputs:
        mean, std = emulator[name].predict(X)
        assert found[name].dtype == np.float64
        assert_allclose(found[name], mean, atol=1e-5 * mean.std(), rtol=0)
        assert_allclose(found[f"{name}_std"], std, rtol=0.01, atol=1e-7 * mean.std())
    return metadata


@pytest.mark.slow
def test_a_smooth_output_whose_weights_are_huge(rotor, exported):
    load = check(rotor, exported)["inputs"][1]
    assert (load["name"], load["low"], load["high"], load["scale"]) == ("load", 0.1, 10, "log")


@pytest.mark.slow
def test_blends_on_two_levels(levels, exported):
    check(levels, exported)


@pytest.mark.slow
def test_categories_noise_and_a_field(kinds, exported):
    metadata = check(kinds, exported)
    assert metadata["inputs"][0]["choices"] == ["carbon", "glass", "flax"]
    assert metadata["outputs"][2] == {"name": "shape", "unit": None, "shape": [3, 2]}


@pytest.mark.slow
def test_an_unknown_category_gives_nan(exported):
    emulator = vt.fit({"fibre": ["a", "b", "c"] * 3, "x": range(9)}, np.sin(range(9)), kernel="matern32")
    found, _ = exported(emulator, np.array([[1, 2.0], [3, 2], [0.5, 2], [-1, 2]]))
    assert_allclose(found["y"], [emulator.mean(["b", 2])[0], np.nan, np.nan, np.nan])


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_any_units_and_constants(exported, unit):
    x = np.linspace(0, 1, 8)
    # The graph's own steps would have such names.
    outputs = {"_step0": unit * np.sin(3 * x), "_constant0": unit * np.sin(np.outer(x, [1, 2, 3]))}
    outputs |= {"flat": np.zeros(8), "level": np.zeros((8, 2))}
    check(vt.fit(x * unit, outputs, kernel="matern32"), exported)


def test_what_cannot_be_exported_is_refused_and_leaves_the_file(tmp_path):
    x, path = np.linspace(0, 1, 8), tmp_path / "model.onnx"
    path.write_text("old")
    with pytest.raises(vt.InputError, match="'y_std' would name two things"):
        vt.fit(x, {"y": x, "y_std": x}, kernel="rbf").export(path)
    with pytest.raises(vt.InputError, match="your own kernel"):
        vt.fit(x, x**2, kernel=gpytorch.kernels.RQKernel()).export(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
