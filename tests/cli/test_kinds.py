"""Categories, arrays and stochastic simulators, through study files, programs and tables."""

import json

import numpy as np
import onnxruntime
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import vigf_torch as vt
from vigf_torch.cli.main import main
from vigf_torch.running.array_files import ArrayFile
from vigf_torch.running.readout import ReadoutError

STUDY = """
[inputs]
fibre = { choices = ["mean", "#8", "Stähl", "=glass", "failed"] }
bolts = { choices = [6, 8, 12] }
load = [0, 1]
[simulator]
outputs = ["peak", "curve"]
[campaign]
seed = 0
kernel = "matern52"
"""
PROGRAM = """
import sys
import numpy as np

fibre, bolts, load, seed = sys.argv[1:]
curve = len(fibre) * np.arange(4.0) + int(bolts) * float(load)
np.savetxt("history.csv", np.c_[range(4), curve], delimiter=",", header="time,T (K)", comments="")
np.save("field.npy", np.outer(curve, [1, 2]))
print(int(seed))
"""


def stored(vigf):
    return vt.Campaign.load(vigf.folder / "study.db")


@pytest.mark.slow
def test_a_program_gets_choices_and_a_seed_and_writes_arrays(vigf):
    vigf.write("model.py", PROGRAM)
    simulator = """outputs = ["peak", "curve", "field"]
command = ["{python}", "model.py", "{fibre}", "{bolts}", "{load}", "{seed}"]
arrays = { curve = { file = "history.csv", column = "T" }, field = "field.npy" }"""
    vigf.write(
        "study.toml", STUDY.replace('outputs = ["peak", "curve"]', simulator) + "budget = 9\nnoisy = true"
    )
    assert "field = 4 x 2 values" in vigf("try").stdout
    assert "9 done" in vigf("run").stderr
    for run in stored(vigf).runs:
        curve = len(run.inputs["fibre"]) * np.arange(4.0) + run.inputs["bolts"] * run.inputs["load"]
        assert run.outputs["peak"] == run.seed
        assert_allclose(run.outputs["curve"], curve)
        assert_allclose(run.outputs["field"], np.outer(curve, [1, 2]))
    assert "9 known already" in vigf.tell(vigf("runs").stdout)
    assert "9 unchanged" in vigf("reread").stderr
    (row,) = vigf.rows("predict", vigf.write("at.csv", "fibre,bolts,load\n#8,8,0.5\n"), "--noise")
    mean, std = stored(vigf).predict(["#8", 8, 0.5], "field", noise=True)
    assert_allclose([float(row["field_3_1"]), float(row["field_std_3_1"])], [mean[0, 3, 1], std[0, 3, 1]])


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize(
    "names", ["curve_0,curve_1,curve_2", "curve[1],curve[2],curve[10]", "Curve001,Curve002,Curve003"]
)
def test_what_was_asked_is_told_by_its_inputs(vigf, encoding, names):
    vigf.write("study.toml", STUDY)
    header, *lines = (line.partition(",")[2] for line in vigf("ask", "-n", 5).stdout.splitlines())
    table = "\n".join([f"{header},{names},peak", *(f"{line},1,2,{row},7" for row, line in enumerate(lines))])
    assert "5 done, 0 failed. Still pending: 0" in vigf.tell(table.encode(encoding))
    assert [run.outputs["curve"].tolist() for run in stored(vigf).runs] == [[1, 2, row] for row in range(5)]
    assert {run.inputs["fibre"] for run in stored(vigf).runs} == {"mean", "#8", "Stähl", "=glass", "failed"}


def test_a_gap_in_a_curve_fails_its_run_and_wrong_columns_are_refused(vigf):
    vigf.write("study.toml", STUDY)
    vigf("ask", "-n", 4)
    header = "id,peak,curve_0,curve_1,curve_2\n"
    assert "1 done, 2 failed" in vigf.tell(header + "0,1,1,2,3\n1,1,1,2,\n2,1,1,NaN,3\n3,,,,")
    assert stored(vigf).runs[1].error == "Told that curve[2] = nan."
    short = vigf.write("short.csv", "id,peak,curve_0,curve_1\n3,1,1,2")
    assert "has curve as 2 values, but the runs so far have 3 values" in vigf.refusal("tell", short)
    unknown = vigf.write("brass.csv", "fibre,bolts,load,peak,curve_0,curve_1,curve_2\nbrass,6,0,1,1,2,3")
    assert "column 'fibre': expected one of 'mean', '#8'" in vigf.refusal("tell", unknown)
    assert "1 amended" in vigf.tell(header + "0,1,1,2,4", "--amend")
    assert "[1.0, 2.0, 3.0]" in vigf("history").stdout


CURVES = '[inputs]\nx = [0, 1]\n[simulator]\noutputs = ["peak", "curve"]'
TWO, THREE = "id,x,peak,curve_0,curve_1\n", "id,x,peak,curve_0,curve_1,curve_2\n"


def curves(vigf):
    return [np.ravel(run.outputs.get("curve", [])).tolist() for run in stored(vigf).runs]


@pytest.mark.parametrize(
    "table", [TWO + "0,,,5,6", TWO + ",0.1,,5,6", "id,curve_0,curve_1\n0,5,6"], ids=["id", "inputs", "alone"]
)
def test_an_array_is_amended_without_the_other_outputs(vigf, table):
    vigf.write("study.toml", CURVES)
    vigf.tell(TWO + ",0.1,7,1,2\n,0.2,8,3,4")
    assert "1 amended" in vigf.tell(table, "--amend")
    assert (curves(vigf), stored(vigf).runs[0].outputs["peak"]) == ([[5, 6], [3, 4]], 7)


@pytest.mark.parametrize("options", [[], ["--amend"]])
def test_a_row_with_too_few_outputs_is_left_out_aloud(vigf, options):
    vigf.write("study.toml", CURVES)
    assert "Nothing was recorded from 1 row" in vigf.tell(TWO + ",0.1,,1,2", *options)
    vigf("ask")
    assert "Nothing was recorded from 2 rows" in vigf.tell(TWO + "0,,,1,2\n,0.1,,1,2", *options)
    assert [run.status for run in stored(vigf).runs] == ["pending"]


def test_a_failed_row_keeps_its_values_for_a_correction(vigf):
    vigf.write("study.toml", CURVES)
    for _ in range(2):
        vigf.tell(TWO + ",0.1,7,1,NaN\n,0.2,NaN,3,4")
    assert [json.loads(row["new"])["rejected"] for row in vigf.rows("history")] == [
        {"peak": 7, "curve": [1, None]},
        {"curve": [3, 4]},
    ]
    vigf.tell("id,peak\n1,8", "--amend")
    assert curves(vigf) == [[], [3, 4]]


@pytest.mark.parametrize("table", [THREE + "0,,7,1,2,3", "id,curve_0_0,curve_1_0\n0,1,2", "id,curve\n0,1"])
def test_an_amendment_of_another_shape_is_refused(vigf, table):
    vigf.write("study.toml", CURVES)
    vigf.tell(TWO + ",0.1,7,1,2\n,0.2,8,3,4")
    assert "but other runs have 2 values" in vigf.refusal("tell", "-", "--amend", stdin=table)
    assert curves(vigf) == [[1, 2], [3, 4]]


def test_amending_the_odd_run_brings_the_others_back(vigf):
    vigf.write("study.toml", CURVES)
    vigf.tell(TWO + ",0.1,7,1,2")
    assert "exclude or amend them" in vigf.refusal("tell", "-", stdin=THREE + ",0.2,8,4,5,6")
    with pytest.warns(vt.VigfWarning, match="kept"):
        stored(vigf).add([0.2], {"peak": [8], "curve": [[4, 5, 6]]})
    assert "Run 1: The values that had been rejected" in vigf.tell(THREE + "0,,,1,2,3", "--amend")
    assert curves(vigf) == [[1, 2, 3], [4, 5, 6]]


def test_excluded_arrays_are_printed_whatever_their_shape(vigf):
    vigf.write("study.toml", CURVES)
    vigf.tell(THREE + ",0.1,7,1,2,3")
    vigf("exclude", 0)
    assert vigf("runs").stdout.splitlines() == [
        "id,status,x,peak,curve_0,curve_1,curve_2,error",
        "0,excluded,0.1,7.0,1.0,2.0,3.0,",
    ]
    vigf.tell(TWO + ",0.2,8,4,5")
    assert vigf("runs").stdout.splitlines() == [
        "id,status,x,peak,curve_0,curve_1,excluded_curve_0,excluded_curve_1,excluded_curve_2,error",
        "0,excluded,0.1,7.0,,,1.0,2.0,3.0,",
        "1,done,0.2,8.0,4.0,5.0,,,,",
    ]
    assert "1 known already" in vigf.tell(vigf("runs").stdout)


def test_repeats_that_are_alike_are_all_kept_but_only_once(vigf):
    vigf.write("study.toml", "[inputs]\nx = [0, 1]\n[campaign]\nnoisy = true")
    assert vigf.rows("ask")[0].keys() == {"id", "x", "seed"}
    table = "x,y\n0.25,3\n0.25,3\n0.25,4\n0.25,3\n"
    assert "4 done" in vigf.tell(table)
    assert "4 known already" in vigf.tell(table)
    assert "1 done" in vigf.tell(table + "0.25,3\n")


def test_a_seed_tells_one_repeat_from_another(vigf):
    vigf.write("study.toml", '[inputs]\nx = ["a", "b"]\n[campaign]\nnoisy = true\ninitial = 6')
    asked = vigf.rows("ask", "-n", 6)
    vigf.tell("\n".join(["x,seed,y", *(f"{row['x']},{row['seed']},{row['id']}" for row in asked[::-1])]))
    assert [run.outputs["y"] for run in stored(vigf).runs] == list(range(6))


def test_arrays_with_like_names_keep_their_own_columns(vigf):
    vigf.write("study.toml", '[inputs]\nx = [0, 1]\n[simulator]\noutputs = ["u", "u2", "T", "t", "CO"]')
    vigf.tell("x,u_0,u_1,u2_0,u2_1,T_0,T_1,t_0,t_1,CO_0,CO_1,CO2\n0.5,0,1,2,3,4,5,6,7,8,9,10")
    assert np.ravel(list(stored(vigf).runs[0].outputs.values())).tolist() == list(range(10))


def test_a_rounded_number_is_the_listed_one(vigf):
    vigf.write("study.toml", f"[inputs]\nx = {{ choices = [{1 / 3}, 1] }}")
    vigf.tell("x,y\n0.33333334,2")
    assert stored(vigf).runs[0].inputs == {"x": 1 / 3}
    vigf.write("study.toml", "[inputs]\nx = [4, 6, 10]")
    assert "{ choices = [4, 6, 10] }" in vigf.refusal("status")


@pytest.mark.parametrize("values", [["max", "mean"], ["6061", "7075", "A36"]])
def test_a_category_may_look_like_a_summary_or_a_number(vigf, values):
    rows = [f"{values[n % len(values)]},{n * 0.37 % 1:.2f},{n % 5 + 0.5},{n * n}" for n in range(12)]

    def init(*more):
        table = vigf.write("old.csv", "\n".join(["kind,load,node,y", *rows, *more]))
        return CliRunner().invoke(main, ["init", str(vigf.folder), "--from", str(table), "--outputs", "y"])

    assert "begins a summary" in init("total,1,2,3").stderr
    init()
    assert stored(vigf).emulator.inputs == {"kind": values, "load": (0, 0.96), "node": (0.5, 4.5)}


def test_a_study_is_written_from_a_table_with_text_and_numbered_columns(vigf):
    rows = [
        f"run {n},node1,{['carbon', 'glass'][n % 2]},{n * 0.37 % 1:.2f},{n},{n + 1},{n * n}" for n in range(8)
    ]
    table = vigf.write("old.csv", "\n".join(["name,host,fibre,load,y_000,y_001,y_002", *rows]))
    result = CliRunner().invoke(
        main, ["init", str(vigf.folder), "--from", str(table), "--outputs", "y", "--noisy"]
    )
    assert "fibre: one of 'carbon', 'glass'" in result.stderr
    assert list(stored(vigf).emulator.inputs) == ["fibre", "load"]
    assert stored(vigf).runs[3].outputs["y"].tolist() == [3, 4, 9]
    vigf.write(
        "study.toml",
        vigf.study.read_text().replace('"glass"]', '"glass", "flax"] }\ncoat = { choices = ["no", "zinc"]'),
    )
    assert "the input coat is new" in vigf("revise", "--held", "coat=zinc").stderr
    assert stored(vigf).runs[3].inputs == {"fibre": "glass", "coat": "zinc", "load": 0.11}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1\n2\n3\n", [1, 2, 3]),
        ("1, 2, 3,\n", [1, 2, 3]),
        ("\ufeffpressure\r\n1\r\n2.0D0\r\n", [1, 2]),
        ("# a field\n 1  2\n 3  4\n", [[1, 2], [3, 4]]),
        ("1,5;2\n3;4,25\n", [[1.5, 2], [3, 4.25]]),
        ("time,curve\n0,5\n1,6\n", [5, 6]),
        ("# time curve\n0 5\n1 6\n", [5, 6]),
        ("time,T\n0,5\n1,6\n", "name it as column"),
        ("1 2\n3\n", "from 1 to 2 numbers"),
        ("1\n****\n", "not a number"),
        ("", "empty"),
        ("*****\n1\n", "too wide"),
        ("1,5 2,5\n3 4,25\n", [[1.5, 2.5], [3, 4.25]]),
        ("1,5\t2,5\n", [1.5, 2.5]),
        ("1,5\n2,25\n", "one number or two"),
        ("curve\n1,5\n2,25\n", "one number or two"),
        ("1, 5\n2, 25\n", [[1, 5], [2, 25]]),
        ("0,1,2\n1.5,2.0,3.0\n4.0,5.0,6.0\n", [[1.5, 2, 3], [4, 5, 6]]),
        (",0\n0,1.5\n1,2.5\n", [1.5, 2.5]),
        ("0,1\n0.5,0.75\n", [[0, 1], [0.5, 0.75]]),
        ("1\t\t3\n4\t5\t\n", [[1, np.nan, 3], [4, 5, np.nan]]),
        ("#DIV/0!,2.5\n1.5,2\n", "formula"),
        ("1.5,2\n3,4\n,\n", [[1.5, 2], [3, 4]]),
        ("NA\n2\n", [np.nan, 2]),
    ],
)
def test_a_programs_text_file(tmp_path, text, expected):
    (tmp_path / "out.csv").write_bytes(text.encode())
    if isinstance(expected, str):
        with pytest.raises(ReadoutError, match=expected):
            ArrayFile("out.csv").read(tmp_path, "curve")
    else:
        assert_array_equal(
            ArrayFile("out.csv").read(tmp_path, "curve"), np.array(expected, float), strict=True
        )


def test_a_npy_file_that_is_cut_short_or_holds_objects_is_refused(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}, {}]))
    np.save(tmp_path / "short.npy", np.zeros(100))
    (tmp_path / "short.npy").write_bytes((tmp_path / "short.npy").read_bytes()[:-8])
    for name in ("objects.npy", "short.npy"):
        with pytest.raises(ReadoutError):
            ArrayFile(name).read(tmp_path, "curve")


@pytest.mark.slow
def test_a_study_is_exported(vigf):
    vigf.write("study.toml", '[inputs]\nx = [0, 9]\n[campaign]\nkernel = "matern52"')
    assert "finished" in vigf("export", code=1).stderr
    vigf.tell("\n".join(["x,y", *(f"{x},{x * x}" for x in range(10))]))
    vigf("export")
    session = onnxruntime.InferenceSession(vigf.folder / "study.onnx")
    vigf("export", "-o", saved := vigf.folder / "model.vigf")
    assert_allclose(session.run(["y"], {"x": [[2.5]]})[0], vt.Emulator.load(saved).mean([2.5]))
    assert "part of the study" in vigf.refusal("export", "-o", vigf.study)
