"""Arrays that know their axes, have a mask, or state their noise."""

import pickle

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import vigf_torch as vt
from tests.helpers import SQUARE, emulate
from vigf_torch.analysis.report import write_report
from vigf_torch.designs import latin_hypercube

pytestmark = pytest.mark.filterwarnings("error::vigf_torch.VigfWarning")

X = latin_hypercube(20, 2, np.random.default_rng(0))
TIMES = [0.0, 0.5, 1.0, 2.0, 3.0, 4.0, 8.0]
LAND = np.array([[1, 0, 0, 0], [1, 1, 0, 0], [0, 0, 0, 0]], bool)
GRID = {"lat": [60.0, 50.0, 40.0], "lon": [0, 10, 20, 30]}


def curve(x):
    return 1 + x[..., :1] + x[..., 1:] * TIMES


def series(x):
    return pd.Series(curve(x), pd.Index(TIMES, name="time"))


def ocean(x):
    warmth = 5 + x[..., :1, None] * np.arange(4) + np.exp(x[..., 1:, None]) * np.arange(3)[:, None]
    return np.where(LAND, np.nan, warmth)


def fit(results, **options):
    return vt.fit(X, {"y": results}, SQUARE, kernel="matern52", **options)


@pytest.mark.parametrize(
    "results",
    [
        list(map(series, X)),
        pd.DataFrame(curve(X), columns=pd.Index(TIMES, name="time")),
        xr.DataArray(curve(X), dims=["run", "time"], coords={"time": TIMES}),
    ],
    ids=["Series", "DataFrame", "DataArray"],
)
def test_results_bring_their_coordinates(results):
    emulator = fit(results, units={"time": "h"})
    assert emulator.coordinates["y"]["time"].tolist() == TIMES
    (ax,) = vt.plots.prediction(emulator)
    assert (ax.get_xlabel(), ax.lines[-1].get_xdata().tolist()) == ("time (h)", TIMES)
    assert vt.propagate(emulator, size=64).columns["y"][-1] == "y_6"


def test_stated_coordinates_name_the_columns_of_tables(tmp_path):
    emulator = fit(curve(X), coordinates={"y": {"time": TIMES}}, units={"time": "h"})
    emulator = vt.Emulator.load(emulator.save(tmp_path / "curve.vigf"))
    spread = vt.propagate(emulator, size=64)
    assert spread.columns["y"][:3] == ["y_0.0", "y_0.5", "y_1.0"]
    assert vt.plots.propagation(spread).get_xlabel() == "time (h)"
    assert emulator.test(spread.samples, spread.samples).nrmse < 1e-9


def test_a_campaign_keeps_the_coordinates_of_its_first_result(tmp_path):
    campaign = emulate(series, budget=6, path=tmp_path / "runs.db")
    loaded = vt.Campaign.load(campaign.path)
    assert loaded.emulator.coordinates["y"]["time"].tolist() == TIMES
    with pytest.warns(vt.VigfWarning, match="other coordinates than in the first run"):
        loaded.tell(loaded.ask()[0], series(X[0]).rename(lambda time: 2 * time))
    loaded.revise(coordinates={"y": {"day": list("MTWtFSs")}})
    assert vt.plots.prediction(campaign)[0].get_xticklabels()[1].get_text() == "T"
    with pytest.raises(vt.InputError, match=r"there are 2 of day, but y has the shape \(7,\)"):
        loaded.revise(coordinates={"y": {"day": [1, 2]}})


def test_coordinates_that_do_not_fit_lose_no_result():
    campaign = vt.Campaign(SQUARE, coordinates={"y": {"time": [1, 2]}})
    with pytest.warns(vt.VigfWarning, match="there are 2 of time"):
        campaign.add(X, {"y": curve(X)})
    assert (len(campaign.data), campaign.emulator.coordinates) == (20, {})


@pytest.mark.parametrize(
    ("coordinates", "message"),
    [
        ({"y": TIMES}, "a name and values for each axis"),
        ({"z": {"time": TIMES}}, "no output 'z'"),
        ({"y": {"time": TIMES[1:]}}, "there are 6 of time"),
        ({"y": {"time": [1] * 7}}, "a different finite number"),
        ({"y": {"time": [np.nan, *TIMES[1:]]}}, "a different finite number"),
        ({"y": {"time": 7}}, "a different finite number"),
    ],
)
def test_wrong_coordinates_are_refused(coordinates, message):
    with pytest.raises(vt.InputError, match=message):
        fit(curve(X), coordinates=coordinates)


def test_sensitivity_by_place():
    emulator = fit(list(map(series, X)))
    indices, times = emulator.sensitivity(by_place=True), np.array(TIMES)
    assert (indices.index.name, indices.index.tolist()) == ("time", TIMES)
    for kind in ("first_order", "total"):
        assert_allclose(indices[kind], np.c_[np.ones(7), times**2] / (1 + times[:, None] ** 2), atol=0.01)
    assert_allclose(
        vt.plots.sensitivity(emulator, by_place=True).lines[0].get_ydata(), indices["total"]["x1"]
    )
    with pytest.raises(vt.InputError, match="leave out either"):
        emulator.sensitivity(by_place=True, intervals=True)


@pytest.fixture(scope="module")
def masked():
    field = xr.DataArray(ocean(X), dims=["run", *GRID], coords=GRID)
    field["lat"].attrs["units"] = "°N"
    return fit(field)


def test_a_mask_changes_nothing_elsewhere(masked):
    plain, fresh = fit(ocean(X)[:, ~LAND]), X[:5] * 0.9
    for verb in ("predict", "interval"):
        found = np.array(getattr(masked, verb)(fresh))
        assert np.isnan(found[..., LAND]).all()
        assert_allclose(found[..., ~LAND], getattr(plain, verb)(fresh))
    assert_allclose(masked.gradient(fresh)[:, ~LAND], plain.gradient(fresh))
    assert_allclose(masked.sample(fresh, 3)[..., ~LAND], plain.sample(fresh, 3))
    assert_allclose(masked.validate(), plain.validate(), rtol=1e-3)
    assert_allclose(masked.test(fresh, ocean(fresh)), plain.test(fresh, ocean(fresh)[:, ~LAND]), rtol=1e-3)
    assert_allclose(masked.sensitivity(), plain.sensitivity())
    assert_array_equal(masked.sensitivity(by_place=True).isna().all(axis=1), LAND.ravel())
    assert_array_equal(np.isnan(vt.propagate(masked, size=64).probability("y", above=7).estimate), LAND)
    assert_allclose(pickle.loads(pickle.dumps(masked)).mean(fresh), masked.mean(fresh))
    assert vt.plots.prediction(masked)[0].get_ylabel() == "lat (°N)"


@pytest.mark.slow
def test_a_masked_field_is_calibrated_reported_and_exported(masked, tmp_path):
    found = vt.calibrate(masked, ocean(np.array([0.3, 0.6])), 0.1, size=400)
    assert_allclose(found.samples.mean(), [0.3, 0.6], atol=0.01)
    assert vt.plots.fit(found)[0].has_data()
    with pytest.raises(vt.InputError, match=r"y\[0, 0\] is NaN in every run"):
        vt.calibrate(masked, np.ones(LAND.shape), 0.1)
    assert "y at lat 40 °N and lon 30" in write_report(masked, tmp_path / "r.html").read_text(
        encoding="utf-8"
    )
    session = onnxruntime.InferenceSession(masked.export(tmp_path / "ocean.onnx"))
    assert_allclose(session.run(["y"], {"x": X})[0], masked.mean(X), atol=1e-6)
    assert '"name": "lat"' in session.get_modelmeta().custom_metadata_map["outputs"]


def test_a_campaign_learns_its_mask(tmp_path):
    campaign = emulate(ocean, budget=8, path=tmp_path / "runs.db")
    assert [run.status for run in campaign.runs] == ["done"] * 8
    assert vt.Campaign.load(campaign.path).runs == campaign.runs
    broken = ocean(X[0])
    broken[2, 3] = np.nan
    campaign.tell(run := campaign.ask()[0], broken)
    assert (run.status, run.error) == ("failed", "The simulator gave y[2, 3] = nan.")


def test_runs_that_broke_off_alike_are_no_mask_once_one_is_whole():
    campaign = vt.Campaign(SQUARE, seed=0)
    runs = campaign.ask(4)
    campaign.tell(runs[0], [1, 1, np.nan], error="Diverged")
    campaign.tell(runs[1], [1, 2, np.nan])
    assert [run.status for run in runs] == ["failed", "failed", "pending", "pending"]
    campaign.tell(runs[2], [1, 3, np.nan])
    assert [run.status for run in runs] == ["failed", "done", "done", "pending"]
    with pytest.warns(vt.VigfWarning, match="Runs 1 and 2: Its NaNs are no mask"):
        campaign.tell(runs[3], [1, 4, 5])
    assert [run.status for run in runs] == ["failed", "failed", "failed", "done"]
    assert_array_equal(runs[2].rejected["y"], [1, 3, np.nan])
    campaign.exclude(runs[3])
    assert [run.status for run in runs] == ["failed", "done", "done", "excluded"]


@pytest.mark.parametrize("per_place", [True, False])
def test_runs_count_as_far_as_their_known_noise_allows(per_place):
    rng = np.random.default_rng(0)
    points, stds = latin_hypercube(40, 2, rng), np.tile([0.02, 1.0], 20)
    results = stats.norm.rvs(curve(points), stds[:, None], random_state=rng)
    stated = stds[:, None].repeat(7, axis=1) if per_place else stds
    known = vt.fit(points, {"y": results, "dy": stated}, SQUARE, noisy={"y": "dy"}, kernel="matern52")
    learnt = vt.fit(points, {"y": results}, SQUARE, noisy=True, kernel="matern52")
    errors = [np.std(each.mean(X) - curve(X)) for each in (known, learnt)]
    assert known.outputs == ("y",)
    assert errors[0] < errors[1] / 3
    low, high = known.interval(X)
    assert np.mean((low <= curve(X)) & (curve(X) <= high)) > 0.85
