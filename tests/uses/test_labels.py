"""Measured values and their errors go by their labels, in whatever order they stand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import linalg

import vigf_torch as vt
from vigf_torch.observations import observations_of

TIMES, GRID = [0.0, 0.5, 2.0], {"x": [0, 1], "y": [0, 1]}
SLOPES = {"curve": np.array([1.0, 2, 4]), "field": np.array([[1.0, 2], [3, 5]]), "sum": 3.0, "gap": 1.0}
RATES = np.linspace(0, 1, 9)

CURVE = pd.Series([0.45, 1.1, 2.0], pd.Index(TIMES, name="time"))
STDS = pd.Series([0.01, 0.1, 0.4], CURVE.index)
COVARIANCE = pd.DataFrame(np.outer(STDS, STDS) * linalg.toeplitz([1, 0.6, 0.2]), TIMES, TIMES)
REPEATS = pd.DataFrame([CURVE, CURVE + 0.01, CURVE * 0.97], index=[7, 8, 9])
STDS_OF_REPEATS = REPEATS * 0 + np.outer([1, 2, 5], STDS)
FIELD = xr.DataArray([[0.45, 1.1], [1.5, 2.6]], coords=GRID)
FIELD_STDS = FIELD.copy(data=[[0.01, 0.1], [0.4, 0.2]])
CELLS = FIELD_STDS.to_series()
FIELD_COVARIANCE = pd.DataFrame(
    np.outer(CELLS, CELLS) * linalg.toeplitz(0.6 ** np.arange(4)), CELLS.index, CELLS.index
)
# Its index and its columns have no names, and only their labels tell them apart.
PLATE = pd.DataFrame(FIELD.values, [10, 20], ["left", "right"])


@pytest.fixture(scope="module")
def emulator():
    results = {name: np.multiply.outer(RATES, slopes) for name, slopes in SLOPES.items()}
    results["plate"] = results["field"]
    coordinates = {
        "curve": {"time": TIMES},
        "field": GRID,
        "plate": {"depth": [10, 20], "side": ["left", "right"]},
    }
    return vt.fit({"rate": RATES}, results, coordinates=coordinates, kernel="rbf", transform=None)


def observations(emulator, measurement):
    """What the likelihood is given, in the order of the outputs' places."""
    found = observations_of(measurement, emulator.data)
    order = np.argsort(np.concatenate(list(found.places.values())), kind="stable")
    errors = found.errors.at(order)
    return found.values[order], np.outer(errors.stds, errors.stds) * errors.matrix


def flipped(field):
    return field.sortby("x", ascending=False).T


CASES = {
    "transposed": ("field", FIELD.T, FIELD_STDS, FIELD, FIELD_STDS),
    "sorted": ("field", flipped(FIELD), FIELD_STDS.sortby("y", ascending=False), FIELD, FIELD_STDS),
    "only the error transposed": ("field", FIELD, FIELD_STDS.T, FIELD, FIELD_STDS),
    "names alone": ("field", FIELD.drop_vars(GRID).T, FIELD_STDS.drop_vars(GRID), FIELD, FIELD_STDS),
    "a frame": ("field", flipped(FIELD).to_pandas(), FIELD_STDS.to_pandas(), FIELD, FIELD_STDS),
    "labels alone": ("plate", PLATE[::-1].T, PLATE / 9, PLATE, PLATE / 9),
    "a part": ("field", FIELD.sel(y=[1]).T, FIELD_STDS, FIELD.where(FIELD.y == 1), FIELD_STDS),
    "a field's covariance": ("field", flipped(FIELD), FIELD_COVARIANCE, FIELD, FIELD_COVARIANCE),
    "a Series": ("curve", CURVE, STDS[::-1], CURVE, STDS),
    "counted rows": (
        "curve",
        CURVE.reset_index(drop=True),
        STDS.reset_index(drop=True)[::-1],
        CURVE,
        STDS,
    ),
    "unrelated labels": ("curve", CURVE, STDS.reset_index(drop=True), CURVE, STDS),
    "more errors than values": ("curve", CURVE.iloc[[2, 0]], STDS, CURVE.where(CURVE != 1.1), STDS),
    "a covariance": ("curve", CURVE[::-1], COVARIANCE.iloc[[1, 0, 2], [2, 0, 1]], CURVE, COVARIANCE),
    "columns out of order": ("curve", CURVE.tolist(), COVARIANCE.iloc[:, ::-1], CURVE, COVARIANCE),
    "repeats": ("curve", REPEATS.iloc[:, ::-1], STDS, REPEATS, STDS),
    "repeats side by side": ("curve", REPEATS.T[::-1], STDS, REPEATS, STDS),
    "repeats' covariance": ("curve", REPEATS.T[::-1], COVARIANCE, REPEATS, COVARIANCE),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
@pytest.mark.parametrize("what", ["error", "discrepancy"])
def test_labels_give_what_values_in_order_give(emulator, what, case):
    output, observed, sizes, observed_in_order, sizes_in_order = case

    def measured(values, stated):
        return vt.Measurement({output: values}, **{"error": 0.05, what: {output: stated}})

    found = observations(emulator, measured(observed, sizes))
    expected = observations(emulator, measured(np.array(observed_in_order), np.array(sizes_in_order)))
    assert_allclose(found[0], expected[0])
    assert_allclose(found[1], expected[1], atol=1e-12)


def test_an_error_for_each_value_of_each_repeat(emulator):
    found = vt.Measurement({"curve": REPEATS.T}, {"curve": STDS_OF_REPEATS[::-1]})
    expected = vt.Measurement({"curve": REPEATS.to_numpy()}, {"curve": STDS_OF_REPEATS.to_numpy()})
    for pair in zip(observations(emulator, found), observations(emulator, expected), strict=True):
        assert_allclose(*pair)


def test_tiny_times_are_not_taken_for_the_first_row():
    measurement = vt.Measurement(CURVE.set_axis([0, 1e-6, 2e-6]), pd.Series([1, 2, 3]))
    assert measurement.error["y"].tolist() == [1, 2, 3]


def test_a_covariance_of_the_outputs():
    matrix = pd.DataFrame([[4, 1], [1, 9]], ["gap", "sum"], ["gap", "sum"])
    observed = {"sum": 1.5, "gap": 0.5}
    assert vt.Measurement(observed, matrix) == vt.Measurement(observed, [[9, 1], [1, 4]])


def test_a_transposed_field_is_calibrated(emulator):
    truth = xr.DataArray(SLOPES["field"] / 2, coords=GRID)
    found = vt.calibrate(emulator, {"field": flipped(truth)}, {"field": FIELD_STDS}, size=1000)
    assert found.samples["rate"].mean() == pytest.approx(0.5, abs=0.002)
    assert vt.plots.fit(found)[0].has_data()


@pytest.mark.parametrize("field", [flipped(FIELD), FIELD.drop_vars(GRID).T], ids=["labels", "names"])
def test_a_file_and_a_pickle_keep_the_labels(emulator, field, tmp_path):
    aim = vt.Measurement({"field": field}, 0.1)
    vt.Campaign({"rate": (0, 1)}, aim=aim, path=tmp_path / "runs.db")
    (stored,) = vt.Campaign.load(tmp_path / "runs.db").settings.aim
    for twin in (stored, pickle.loads(pickle.dumps(aim))):
        assert twin == aim
        assert_allclose(observations(emulator, twin)[0], FIELD.values.ravel())


def test_labels_that_only_partly_agree_are_refused(emulator):
    with pytest.raises(vt.InputError, match="must have each label of the observed values once"):
        vt.Measurement(CURVE, STDS.set_axis([0.5, 2.0, 3.0]))
    with pytest.raises(vt.InputError, match="must name places along y"):
        vt.calibrate(emulator, {"field": FIELD.assign_coords(y=[0, 3])}, 0.1)
