"""Results as Python users hold them: none may be recorded as something else."""

import datetime

import numpy as np
import pandas as pd
import pytest

import vigf_torch as vt
from tests.helpers import emulate

FRAME = pd.DataFrame({"a": [0.1, 0.5, 0.9], "b": [0.3, 0.8, 0.4], "y": [1.0, 2.0, 3.0]})
INPUTS, BACKWARDS = {"a": (0, 1), "b": (0, 1)}, FRAME[::-1]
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
