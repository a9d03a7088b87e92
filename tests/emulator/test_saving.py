import json
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from gpytorch.kernels import MaternKernel
from numpy.testing import assert_array_equal

import vigf_torch as vt
from tests.helpers import SQUARE, ripple, uniform

X, AT = uniform(20, 2, seed=3).numpy(), uniform(30, 2).numpy()
HEADER = "vigf-emulator.json"


@pytest.fixture(scope="module")
def emulator():
    return vt.fit(X[:8], ripple(X[:8]), SQUARE, kernel="matern52")


@pytest.fixture
def path(emulator, tmp_path):
    return emulator.save(tmp_path / "wing.vigf")


@pytest.fixture(scope="module")
def with_an_array():
    """Its outputs are named as keys of the header are."""
    outputs = {"weight": ripple(X[:8]), "errors": np.sin(X[:8] @ [[1, 2, 3], [3, 2, 1]])}
    return vt.fit(X[:8], outputs, SQUARE, kernel="matern52")


def rewrite(path, **changes):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members[HEADER] = json.dumps(json.loads(members[HEADER]) | changes)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_levels_scales_and_odd_names_come_back_and_predict_the_same(tmp_path):
    campaign = vt.Campaign({"n; --": (0, 9, "int"), "Δp": (1, 100, "log")}, levels=2)
    runs, at = (np.column_stack([(9 * each[:, 0]).round(), 100 ** each[:, 1]]) for each in (X, AT))
    campaign.add(runs, {"<b>": np.exp(runs[:, 0]) * runs[:, 1]}, level=0)
    campaign.add(runs[:8], {"<b>": np.exp(runs[:8, 0]) * (1 + runs[:8, 1])})
    emulator = campaign.emulator
    loaded = vt.Emulator.load(emulator.save(tmp_path / "e"))
    assert_array_equal(loaded.predict(at, noise=True), emulator.predict(at, noise=True))
    assert (loaded.inputs, loaded.transforms, loaded.validate()) == (
        emulator.inputs,
        {"<b>": "log"},
        emulator.validate(),
    )
    assert loaded.save(tmp_path / "again").read_bytes() == (tmp_path / "e").read_bytes()


def test_it_is_not_fitted_again(path):
    with zipfile.ZipFile(path) as archive:
        text = archive.read(HEADER).decode()
    before = vt.Emulator.load(path).model.covar_module.raw_lengthscale[0, 0].item()
    rewrite(path, **json.loads(text.replace(repr(before), "-1.25")))
    assert vt.Emulator.load(path).model.covar_module.raw_lengthscale[0, 0] == -1.25


def test_numpy_reads_the_runs_with_no_pickle(path):
    with np.load(path, allow_pickle=False) as members:
        assert_array_equal(members["X"], X[:8])
    assert list(path.parent.iterdir()) == [path]


def test_a_kernel_object_must_be_given_again(path):
    (emulator := vt.fit(X, ripple(X), SQUARE, kernel=MaternKernel(ard_num_dims=2))).save(path)
    with pytest.raises(vt.InputError, match="Pass kernel= again"):
        vt.Emulator.load(path)
    with pytest.raises(vt.InputError, match="1 parameters, but 2 were stored"):
        vt.Emulator.load(path, kernel=MaternKernel())
    with pytest.raises(vt.InputError, match="does not predict as it did"):
        vt.Emulator.load(path, kernel=MaternKernel(0.5, ard_num_dims=2))
    assert_array_equal(
        vt.Emulator.load(path, kernel=MaternKernel(ard_num_dims=2)).mean(AT), emulator.mean(AT)
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: rewrite(path, version=99), "Upgrade vigf-torch"),
        (lambda path: rewrite(path, fitted={"y": {}}), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-50]), "damaged"),
        (lambda path: path.write_text("x,y\n1,2\n"), "not a saved vigf-torch emulator"),
        (lambda path: path.write_bytes(b""), "not a saved vigf-torch emulator"),
        (lambda path: path.unlink(), "Cannot read"),
        (lambda path: (path.unlink(), vt.Campaign(SQUARE, path=path)), "Campaign.load"),
    ],
)
def test_a_file_that_is_not_right_is_refused(path, spoil, message):
    spoil(path)
    with pytest.raises(vt.InputError, match=message):
        vt.Emulator.load(path)


def replaced(record, key, value):
    if isinstance(record, list):
        return [replaced(part, key, value) for part in record]
    if not isinstance(record, dict):
        return record
    return {name: value if name == key else replaced(part, key, value) for name, part in record.items()}


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *(("widening", value) for value in (-1, 0, np.nan, np.inf, None, "wide")),
        ("inflation", -1),
        ("nugget", -0.1),
        ("weight", 2),
        ("weights", [0]),
        ("weights", [0.5, 0.5]),
        ("kernel", -1),
        ("lead", -1),
        ("components", -1),
        ("theta", [np.nan, 0]),
        ("rmse", -1),
        ("held_out", [[np.nan] * 8] * 4),
    ],
)
def test_an_impossible_fit_is_damage(with_an_array, tmp_path, key, value):
    path = with_an_array.save(tmp_path / "saved.vigf")
    assert vt.Emulator.load(path).outputs == ("weight", "errors")
    with zipfile.ZipFile(path) as archive:
        fitted = json.loads(archive.read(HEADER))["fitted"]
    rewrite(path, fitted={name: replaced(record, key, value) for name, record in fitted.items()})
    with pytest.raises(vt.InputError, match="damaged"):
        vt.Emulator.load(path)


@pytest.mark.parametrize(
    "change",
    [
        {"levels": 0},
        {"version": -1},
        {"outputs": ["y", "z"]},
        {"inputs": [["x0", 0, 1, "linear"]]},
        {"inputs": [["x0", 1, 0, "linear"], ["x1", 0, 1, "linear"]]},
        {"fitted": []},
    ],
    ids=str,
)
def test_impossible_settings_are_damage(path, change):
    rewrite(path, **change)
    with pytest.raises(vt.InputError, match="damaged"):
        vt.Emulator.load(path)


def test_no_changed_byte_changes_an_answer(path):
    whole, expected = path.read_bytes(), vt.Emulator.load(path).predict(AT)
    for place in range(0, len(whole), 7):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x11]) + whole[place + 1 :])
        with suppress(vt.InputError):
            assert_array_equal(vt.Emulator.load(path).predict(AT), expected)


def test_saving_spoils_nothing(path):
    emulator, campaign = vt.Emulator.load(path), vt.Campaign(SQUARE, path=path.with_name("runs.db"))
    for target, message in [
        (campaign.path, "a campaign's runs"),
        (path.parent, "a folder"),
        (path / "e", "no folder"),
    ]:
        with pytest.raises(vt.InputError, match=message):
            emulator.save(target)
    assert campaign.ask()
