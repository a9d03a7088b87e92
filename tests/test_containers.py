"""Results as Python users hold them: none may be recorded as something else."""

import datetime

import numpy as np
import pandas as pd
import pytest

import vigf_torch as vt
from tests.helpers import emulate, uniform

FRAME = pd.DataFrame({"a": [0.1, 0.5, 0.9], "b": [0.3, 0.8, 0.4], "y": [1.0, 2.0, 3.0]})
INPUTS, BACKWARDS = {"a": (0, 1), "b": (0, 1)}, FRAME[::-1]
RUNS = pd.DataFrame(uniform(30, 2).numpy(), columns=["a", "b"])
WAYS_IN = {
    "add": lambda X, y: vt.Campaign(INPUTS).add(X, y),
    "fit": lambda X, y: vt.fit(X, y, kernel="rbf"),
    "test": lambda X, y: vt.fit(FRAME, FRAME["y"], kernel="rbf").test(X, y),
}


@pytest.mark.parametrize("way", WAYS_IN.values(), ids=WAYS_IN)
@pytest.mark.parametrize(
    ("X", "y"),
    [
        (FRAME[["a", "b"]], BACKWARDS["y"]),
        (FRAME[["a", "b"]], BACKWARDS[["y"]]),
        (FRAME[["a", "b"]], {"y": BACKWARDS["y"]}),
        ({"a": FRAME["a"], "b": BACKWARDS["b"]}, [1, 2, 3]),
    ],
)
def test_labels_in_another_order_are_refused(way, X, y):
    with pytest.raises(vt.InputError, match=r"row labels of X.* in another order"):
        way(X, y)


def test_labels_that_agree_or_are_unrelated_go_by_position():
    for y in (BACKWARDS["y"], pd.Series([3, 2, 1], index=[7, 8, 9])):
        assert [run.outputs["y"] for run in WAYS_IN["add"](BACKWARDS, y)] == [3, 2, 1]


@pytest.mark.parametrize(
    "y",
    [
        np.ma.masked_equal([1, -9999, 3], -9999),
        [1, np.ma.masked, 3],
        [[1], np.ma.masked_equal([-9999], -9999), [3]],
        {"y": np.ma.masked_equal([1.0, 0, 3], 0)},
        [1, pd.NaT, 3],
        [1.0, np.datetime64("NaT"), 3.0],
        pd.Series([1, pd.NA, 3], dtype="Int64"),
    ],
)
def test_a_missing_value_is_a_failure(y):
    assert [run.outputs for run in WAYS_IN["add"](FRAME, y)] == [{"y": 1}, {}, {"y": 3}]


@pytest.mark.parametrize("missing", [np.ma.masked, pd.NaT, np.timedelta64("NaT"), {"y": np.ma.masked}, pd.NA])
def test_a_simulators_missing_value_is_a_failure(missing):
    campaign = emulate(lambda x: missing if x[0] > 0.7 else x[0], [(0, 1)], budget=3, kernel="rbf")
    assert [run.status == "failed" for run in campaign.runs] == [run.x[0] > 0.7 for run in campaign.runs]


@pytest.mark.parametrize(
    "value", [np.timedelta64(3, "ns"), pd.Timedelta(3, "s"), datetime.timedelta(seconds=3)]
)
def test_a_duration_is_refused(value):
    (run,) = (campaign := vt.Campaign(INPUTS)).ask()
    for record in (lambda: campaign.tell(run, value), lambda: campaign.add(FRAME, pd.Series([value] * 3))):
        with pytest.raises(vt.InputError, match="is a duration"):
            record()
    assert [each.status for each in campaign.runs] == ["pending"]


@pytest.mark.filterwarnings("ignore:The results of 2 runs")
def test_a_frames_status_column_counts_as_a_files_does():
    runs = WAYS_IN["add"](FRAME.assign(Status=["converged", "diverged", "running"]), FRAME["y"])
    assert [run.error for run in runs] == [
        None,
        "Told that Status = diverged.",
        "Told that Status = running.",
    ]
    runs = WAYS_IN["add"](FRAME.assign(converged=[True, False, True], exit_code=[0, 0, 139]), FRAME["y"])
    assert [run.status for run in runs] == ["done", "failed", "failed"]


def test_a_frames_summary_rows_are_refused():
    with pytest.raises(vt.InputError, match="'mean' is labelled as a summary"):
        WAYS_IN["fit"](frame := pd.concat([FRAME, FRAME.agg(["mean"])]), frame["y"])


def test_a_result_that_is_changed_to_a_failure_gets_a_whole_sentence():
    (run,) = (campaign := vt.Campaign(INPUTS)).add([0.5, 0.5], [1.0])
    with pytest.raises(vt.InputError, match=r"but got a failure\. "):
        campaign.tell(run, None)


def test_rows_that_label_their_values_go_by_the_labels():
    campaign, other_way = vt.Campaign(INPUTS), FRAME[["b", "a"]]
    campaign.add([0.5, 0.5], {"y": 1, "z": 2})
    for rows in ([row for _, row in other_way.iterrows()], list(other_way.itertuples(index=False))):
        run = campaign.add(rows, [pd.Series({"z": 20, "y": 10})] * 3)[0]
        assert (run.inputs, run.outputs) == ({"a": 0.1, "b": 0.3}, {"y": 10, "z": 20})


@pytest.mark.filterwarnings("error")
def test_a_frame_with_no_names_is_an_array_everywhere():
    X = pd.DataFrame(RUNS.to_numpy())
    y = X[0] + 2 * X[1]
    emulator = vt.fit(X, y, [(0, 1)] * 2, kernel="matern52")
    assert emulator.mean(X) == pytest.approx(y, abs=1e-3)
    assert emulator.mean(X.iloc[3]) == pytest.approx([y[3]], abs=1e-3)
    assert emulator.gradient(X).mean(axis=0) == pytest.approx([1, 2], abs=0.01)
    assert emulator.test(X, y).nrmse < 1e-3
    assert vt.propagate(emulator, X, seed=0).samples["y"].mean() == pytest.approx(y.mean(), abs=0.01)
    assert vt.fit(X, y, kernel="matern52").mean(X) == pytest.approx(y, abs=1e-3)


def test_a_campaign_takes_frames_with_no_names():
    campaign = vt.Campaign({"a": (0, 1), "mode": ["sound", "failed"]})
    campaign.add([0.5, "sound"], {"y": 1, "z": 2})
    runs = campaign.add(pd.DataFrame([[0.1, "sound"], [0.2, "failed"]]), pd.DataFrame([[3, 4], [5, 6]]))
    assert (runs[1].inputs, runs[1].outputs) == ({"a": 0.2, "mode": "failed"}, {"y": 5, "z": 6})


def test_numbered_columns_out_of_order_are_not_taken_in_silence():
    with pytest.warns(vt.VigfWarning, match=r"order in which they stand, \[1, 0\]"):
        (run,) = vt.Campaign(INPUTS).add(pd.DataFrame({1: [0.1], 0: [0.2]}), [3])
    assert run.inputs == {"a": 0.1, "b": 0.2}


@pytest.mark.parametrize("name", ["a", 0, None])
def test_a_series_that_was_fitted_is_predicted(name):
    x = RUNS["a"].rename(name)
    emulator = vt.fit(x, 2 * x.to_numpy(), kernel="matern52")
    assert emulator.mean(x) == pytest.approx(2 * x, abs=1e-3)
    with pytest.raises(vt.InputError, match="Unknown input 'b'"):
        emulator.mean(RUNS["b"])


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("valve_status", [0, 2, 4]),
        ("valve_status", [0, 1, 1]),
        ("status", ["open", "shut", "ajar"]),
        ("valid", [0.2, 0.5, 0.7]),
    ],
)
def test_an_input_that_is_only_named_like_a_status_is_kept(name, values):
    with pytest.warns(vt.VigfWarning, match=f"'{name}' is taken for an input"):
        emulator = vt.fit(RUNS.assign(**{name: values * 10}), RUNS["a"] ** 2, kernel="matern52")
    assert (list(emulator.inputs), len(emulator.data)) == (["a", "b", name], 30)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("solver_status", ["ok", "ok", "diverged"]),
        ("status", [0, 0, 2]),
        ("exit_status", [0, 0, 139]),
        ("valid", [True, True, False]),
        ("failed", [0, 0, 1]),
    ],
)
def test_a_status_drops_runs_aloud_unless_it_is_named_as_an_input(name, values, recwarn):
    X, y = RUNS.assign(**{name: values * 10}), RUNS["a"] ** 2
    named = {**INPUTS, name: vt.Choice(*set(values))}
    assert len(vt.fit(X, y, named, kernel="matern52").data) == 30
    assert {run.status for run in vt.Campaign(named).add(X, y)} == {"done"}
    assert not recwarn
    said = f"results of 10 runs are not used, because of {name} = {values[2]}.*among the inputs"
    with pytest.warns(vt.VigfWarning, match=said):
        vt.Campaign(INPUTS).add(X, y)
    with pytest.warns(vt.VigfWarning, match=said):
        emulator = vt.fit(X, y, kernel="matern52")
    assert (list(emulator.inputs), len(emulator.data)) == (["a", "b"], 20)


@pytest.mark.parametrize("twin", ["Carbon fibré", "carbon\xa0fibré", "carbon fibre\u0301"])
def test_a_category_that_is_spelt_in_two_ways_is_warned_of(twin):
    X = RUNS.assign(kind=["carbon fibré", "glass", twin] * 10)
    with pytest.warns(vt.VigfWarning, match="kind: .* look alike, but are taken for different values"):
        assert len(vt.fit(X, RUNS["a"] ** 2, kernel="matern52").inputs["kind"]) == 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("space", ["\xa0", "\u3000", "\u202f"])
def test_a_category_may_have_any_kind_of_space(space):
    campaign = vt.Campaign({"kind": [f"mild{space}steel", "alu"]})
    assert campaign.add({"kind": ["mild steel"]}, [1])[0].inputs == {"kind": f"mild{space}steel"}
