"""Tables as other programs write them. Each is read rightly, or is refused with its cause."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter

from vigf_torch.running.readout import Ending, ReadoutError

STUDY = "[inputs]\ntemperature = { low = 0, high = 9, unit = 'K' }\nb = [0, 9]\n[campaign]\nseed = 0\n"
RUNS = [[1.5, 2.25, 30.5], [4.0, 0.5, 12.0], [7.25, 8.0, 41.0], [3.0, 6.5, 7.5]]
FRAME = pd.DataFrame(RUNS, columns=["temperature", "b", "y"])
TIMED = FRAME.assign(**{"wall time": [12.3, 8, 110.25, 3]})[["temperature", "b", "wall time", "y"]]
CLEAN, SPACED = FRAME.to_csv(index=False), FRAME.to_csv(index=False, sep=" ", header=False)


@pytest.fixture(autouse=True)
def study(vigf):
    vigf.write("study.toml", STUDY)


def done(vigf):
    return [[float(row[name]) for name in FRAME] for row in vigf.rows("runs", "--status", "done")]


def named(names, separator=","):
    return "".join(
        f"{name}{separator}{row}\n"
        for name, row in zip(names, CLEAN.replace(",", separator).split("\n"), strict=False)
    )


ORDINARY = {
    **{
        heading: CLEAN.replace("temperature", heading)
        for heading in (
            "temperature_K",
            '"Temperature, K"',
            "temperature / K",
            "Temperature in K",
            "temperature K",
        )
    },
    "a like name beside it": FRAME.assign(temperature_max=0).to_csv(index=False).replace("e,", "e_K,", 1),
    "footer": CLEAN + "\nWritten by solver 4.2 on 2024-05-01\n(4 rows)\n",
    "footer under spaces": f"temperature b y\n{SPACED}4 runs were written\nElapsed time: 12.5 s\n",
    "aligned": TIMED.to_string(index=False),
    "aligned with an index": TIMED.to_string(),
    "aligned left": "".join(
        "".join(f"{cell:<13}" for cell in row) + "\n" for row in [TIMED.columns, *TIMED.to_numpy()]
    ),
    "single spaces": "temperature b wall time y\n" + TIMED.to_csv(sep=" ", index=False, header=False),
    "aligned with a unit": FRAME.rename(columns={"temperature": "Temperature in K"}).to_string(index=False),
    "write.table": '"temperature" "b" "y"\n'
    + "".join(f'"{n}" {row}\n' for n, row in zip("2578", SPACED.splitlines(), strict=True)),
    "write.table with tabs": named(["", 1, 2, 3, 4], "\t").lstrip("\t"),
    "write.table with commas": named(["", '"1"', '"2"', '"3"', '"4"']).lstrip(","),
    "own ids": named(["ID", 1, 2, 3, 4]),
    "own ids in words": named(["ID", "A-1", "A-2", "B-7", "base"]),
    "named cases": named(["case", "low", "cold", "hot", "nominal"]),
    "tecplot": f'TITLE = "runs"\nVARIABLES = "temperature" "b" "y"\nZONE T="all", I=4, F=POINT\n{SPACED}',
    "tecplot with commas": f'variables="temperature", "b", "y"\n{SPACED}',
    "tecplot on many lines": f'VARIABLES = "temperature [K]"\n"b"\n"y"\nZONE\n DT=(SINGLE)\n{SPACED}',
    "cases of min and max": named(["case", "min", "nominal", "max", "hot"]),
    "a case among numbers": named(["case", 1, 2, "2b", "baseline"]),
    "a row commented out": named(["case", 1, 2, 3, 4]) + "#5,5,5,999\n",
    "footer of a count": CLEAN + "4 rows\n",
    "a phrase among spaces": f"temperature b y\n{SPACED}5 5 not converged\n",
    "status": named(["Status", "OK", "Converged", "0", "COMPLETED"]),
}


@pytest.mark.parametrize("content", ORDINARY.values(), ids=ORDINARY)
def test_an_ordinary_file_is_read(vigf, content):
    vigf.tell(content)
    assert done(vigf) == RUNS
    assert "Recorded 0 done, 0 failed" in vigf.tell(content)


@pytest.mark.parametrize("name", ["footer", "aligned", "write.table", "own ids", "tecplot", "status"])
def test_it_begins_a_study_too(vigf, name):
    vigf.study = vigf.folder / "new"
    vigf("init", "--from", vigf.write("old.txt", ORDINARY[name]), "--outputs", "y")
    assert done(vigf) == RUNS
    assert list(vigf.rows("runs")[0]) == ["id", "status", *FRAME, "error"]


@pytest.mark.parametrize(
    "heading", ["temperature_max", "temperature_in", "temperature / b", "Temperature in core"]
)
def test_another_quantity_is_not_taken_for_a_unit(vigf, heading):
    assert "no column 'temperature'" in vigf.refusal("tell", "-", stdin=CLEAN.replace("temperature", heading))


def test_another_unit_is_not_taken_in_silence(vigf):
    assert "Units are not converted" in vigf.tell(CLEAN.replace("temperature", "temperature (°C)"))
    assert "Warning" not in vigf.tell(CLEAN.replace("temperature", "temperature (K)"))


@pytest.mark.parametrize(
    ("column", "cell", "status"),
    [
        *(
            ("status", word, "failed")
            for word in ("diverged", "Aborted", "not converged", "NODE_FAIL", "odd", "2")
        ),
        *(("status", word, "pending") for word in ("cancelled", "running", "QUEUED")),
        *(("status", word, "done") for word in ("", "done", "Success", "pending")),
        ("exit_code", "1", "failed"),
        *(("returncode", cell, "done") for cell in ("0.000000e+00", "0:0", '"0,0"')),
        *(("sim_status", cell, "done") for cell in ("completed successfully", "Solution converged")),
        *(("Converged?", cell, "failed") for cell in ("N", "F")),
        ("is_converged", "T", "done"),
        ("failed", "True", "failed"),
        ("diverged", "0", "done"),
        ("state", "liquid", "done"),
        ("note", "no error", "done"),
        ("converged", "False", "failed"),
        ("converged", "0", "failed"),
        ("converged", "1", "done"),
    ],
)
def test_only_what_is_known_to_mean_success_is_done(vigf, column, cell, status):
    vigf("ask")
    said = vigf.tell(f"id,{column},y\n0,{cell},0\n")
    assert vigf.rows("runs")[0]["status"] == status
    assert ("taken as failed" in said) == (cell == "odd")


@pytest.mark.parametrize(
    "cell", ["converged,-1", "converged,✗", "status,?", "state,FAILED", "error,solver diverged"]
)
def test_an_odd_sign_of_failure_fails_the_run_aloud(vigf, cell):
    said = vigf.tell("temperature,b,y,{}\n1,1,0,{}\n".format(*cell.split(",")))
    assert "taken as failed" in said
    assert "0 done, 1 failed" in said


@pytest.mark.parametrize(
    "printed",
    ["z,y,converged\n2,1.5,0", "z;y;status\n2;1,5;diverged", '{"y": 0, "z": 0, "status": "diverged"}'],
)
def test_a_program_may_say_that_it_failed_beside_its_outputs(tmp_path, printed):
    (path := tmp_path / "out").write_text(printed)
    with pytest.raises(ValueError, match="The simulator said that"):
        Ending(["y", "z"]).read(path)


def test_a_blank_among_spaces_shifts_nothing(vigf):
    content = "temperature b    y    exit_code\n1.5         2.5  3.1  0\n2.5         1.2       137\n"
    assert "not clear which is empty" in vigf.refusal("tell", "-", stdin=content)


def test_a_header_that_is_short_over_a_count_is_not_taken_in_silence(vigf):
    assert "one name short" in vigf.tell(ORDINARY["write.table with tabs"])


@pytest.mark.parametrize("last", ["15.75,17.25,91", "3.9375,4.3125,22.75,Durchschnittswert"])
def test_a_summary_needs_no_label_before_it(vigf, last):
    assert "row 6" in vigf.refusal("tell", "-", stdin=CLEAN.replace("y\n", "y,note\n") + last)


def test_a_status_of_one_is_ambiguous(vigf):
    assert "row 2: status = 1 may be an exit code" in vigf.refusal(
        "tell", "-", stdin=named(["status", 1, 1, 0, 1])
    )


@pytest.mark.parametrize("cell", ["-", "--", "diverged", "No convergence", "?"])
def test_a_word_for_failure_may_stand_as_the_result(vigf, cell):
    assert "4 done, 1 failed" in vigf.tell(f"{CLEAN}5,5,{cell}\n")


@pytest.mark.parametrize(
    ("labels", "last"),
    [
        *((["", "", "", ""], f"{label},1,1,1") for label in ("Min", "Max", "Std dev", "Mittelwert")),
        ([1, 2, 3, 4], "Mean of 4,1,1,1"),
        ([1, 2, 3, 4], "P95,1,1,1"),
        ([1, 2, 3, 4], "Yläraja,7.25,8,41"),
        (["run_1", "run_2", "run_3", "run_4"], "Keskiarvo,3.94,4.31,22.75"),
        (["low", "cold", "hot", "nominal"], "Écart type,2.44,3.52,15.7"),
    ],
)
def test_a_summary_is_no_run(vigf, labels, last):
    content = named(["case" * bool(labels[0]), *labels]) + last
    assert f"row 6: {last.split(',')[0]!r} begins a summary" in vigf.refusal("tell", "-", stdin=content)


def test_a_note_does_not_make_a_run_a_summary(vigf):
    vigf.tell(named(["note", "", "", "", "made again"]))
    assert done(vigf) == RUNS


def test_a_hidden_row_is_skipped_aloud(vigf):
    book = openpyxl.Workbook()
    for row in [list(FRAME), *RUNS[:2], [5, 5, -1], *RUNS[2:]]:
        book.active.append(row)
    book.active.row_dimensions[4].hidden = True
    book.save(path := vigf.folder / "runs.xlsx")
    assert "skipped 1 hidden row, from row 4" in vigf("tell", path).stderr
    assert done(vigf) == RUNS


@pytest.mark.parametrize("value", [None, 30.5])
def test_a_formula_that_xlsxwriter_left_at_zero_is_refused(vigf, value):
    with xlsxwriter.Workbook(path := vigf.folder / "runs.xlsx") as book:
        (sheet := book.add_worksheet()).write_row(0, 0, FRAME.columns)
        sheet.write_row(1, 0, [0, 2.25])
        sheet.write_formula(1, 2, "=B2*1000", **({"value": value} if value else {}))
    if value is None:
        assert "never computed" in vigf.refusal("tell", path)
    else:
        vigf("tell", path)
        assert done(vigf) == [[0, 2.25, 30.5]]


def test_tecplots_blocks_are_refused(vigf):
    content = 'VARIABLES = "temperature" "b" "y"\nZONE I=3, DATAPACKING=BLOCK\n1 2 3\n4 5 6\n7 8 9\n'
    assert "plain points" in vigf.refusal("tell", "-", stdin=content)


def test_own_ids_leave_the_runs_that_are_out_alone(vigf):
    vigf("ask", "-n", 3)
    assert "ids are not this study's" in vigf.tell(ORDINARY["own ids"])
    assert (done(vigf), len(vigf.rows("runs", "--status", "pending"))) == (RUNS, 3)


def test_our_ids_with_other_inputs_are_refused(vigf):
    vigf("ask", "-n", 4)
    assert "but run 0 has" in vigf.refusal("tell", "-", stdin=named(["id", 0, 1, 2, 3]))


@pytest.mark.parametrize(
    "printed",
    [
        "z,y\n2,1.5",
        "# z  y\n------\n9 9\n2 1.5",
        "time Z_m y\n(s) (m) (-)\n0.1 2 1.5",
        "z,y\n" + "9,9\n" * 300_000 + "2,1.5",
        "Solving for z and y\n1.5 2",
        "first second\n1.5 2",
        "y other\n1.5 2",
        "Computing y\n1.5 2",
        "z,y,\n2,1.5,",
        "| z | y |\n|---|---|\n| 2 | 1.5 |",
        'VARIABLES = "z" "y"\n2 1.5',
        "Results: z y\n2 1.5",
        "['z', 'y']\n[2, 1.5]",
        "z,y\n2,NA\nsolving\n2,1.5",
        "z\ty\n2\t1.5",
        "z;y\n2;1,5",
        "z;y\n2,000;1,500",
        "y;z\n1.500;2.000",
        "z  y\n2  1,5",
        'z,y\n"2","1,5"',
        "z\ty\n9,25\t9,5\n2,000\t1,500",
        "case,z,y,status\nfirst,9,9,ok\nsecond,2,1.5,ok",
        ",z,y\n0,2,1.5",
        "z y converged\n2 1.5 yes",
        "1,5;2",
    ],
    ids=lambda printed: printed[:12],
)
def test_a_programs_columns_go_by_their_names(tmp_path, printed):
    (path := tmp_path / "out").write_text(printed)
    assert Ending(["y", "z"]).read(path) == {"y": 1.5, "z": 2}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_programs_table_may_have_any_encoding(tmp_path, encoding):
    (path := tmp_path / "out").write_text("y [°C];z\r\n1,5;2\r\n", encoding)
    assert Ending(["y", "z"]).read(path) == {"y": 1.5, "z": 2}


@pytest.mark.parametrize(
    ("printed", "outputs", "message"),
    [
        ("y z\n1,500 2", "yz", "'1,500' may be 1500 or 1.500"),
        ("x;y\n2;1,5", "xyz", "no 'z'"),
        ("time,z,y\n9,2,", "yz", "y: expected a number, got an empty cell"),
        ("1,5", "y", "expected a number"),
        ("y\n10 200", "y", "expected a number"),
        ("step y\n1 1.5\nElapsed 12.5", "y", "expected a number"),
        ("step,y\n1,1.5\nElapsed,12.5", "y", "expected a number"),
    ],
)
def test_a_programs_row_is_never_guessed(tmp_path, printed, outputs, message):
    (path := tmp_path / "out").write_text(printed)
    with pytest.raises(ReadoutError, match=message):
        Ending(list(outputs)).read(path)


def test_a_header_that_contradicts_the_order_is_not_ignored(tmp_path):
    (path := tmp_path / "out").write_text("z,w\n2,1.5")
    with pytest.raises(ReadoutError, match="no 'y'"):
        Ending(["y", "z"]).read(path)


def test_status_opens_with_the_findings(vigf):
    vigf.write("study.toml", STUDY + "kernel = 'matern52'")
    X = 9 * np.random.default_rng(0).random((30, 2))
    y = np.where(np.arange(30) == 7, -9999, np.sqrt(1 + X.sum(axis=1)))
    vigf.tell(pd.DataFrame(np.c_[X, y], columns=FRAME.columns).to_csv(index=False))
    assert vigf("status").stdout.startswith("Caution: Run 7 gave y = -9,999")
    assert json.loads(vigf("status", "--json").stdout)["findings"][0]["runs"] == [7]
