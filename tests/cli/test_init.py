"""`vigf init --from`: a study from a table of old runs."""

import csv
import io
import subprocess
import sys
import tomllib

import numpy as np
import openpyxl
import pytest

import vigf_torch as vt
from vigf_torch.errors import CampaignError

A = [0.31, 0.92, 0.15, 0.58, 0.77, 0.44, 0.03, 0.66, 0.25, 0.85, 0.51, 0.12]
B = [5.5, 2.25, 8.5, 9.75, 6.5, 1.5, 3.5, 4.25, 7.25, 8.75, 3.25, 6.75]
Y = [round(a * a + 0.1 * b, 6) for a, b in zip(A, B, strict=True)]
Z = [round(np.cos(40 * a * b), 6) for a, b in zip(A, B, strict=True)]


def table(**columns):
    csv.writer(text := io.StringIO()).writerows([columns, *zip(*columns.values(), strict=True)])
    return text.getvalue()


@pytest.fixture
def vigf(vigf):
    """The study is a folder that does not exist yet."""
    vigf.study = vigf.folder / "new" / "study"
    return vigf


def init(vigf, content, *options, outputs="y"):
    said = vigf("init", "--from", vigf.write("old.csv", content), "--outputs", outputs, *options)
    assert said.stdout == ""
    return tomllib.loads((vigf.study / "study.toml").read_text(encoding="utf-8"))["inputs"], said.stderr


def test_a_table_becomes_a_study_that_works(vigf):
    content = table(a=[*A, 1.5, 9], b=[*B, 5, 5], y=[*Y, "NaN", ""])
    inputs, said = init(vigf, content)
    assert inputs == {"a": {"low": 0.03, "high": 1.5}, "b": {"low": 1.5, "high": 9.75}}
    assert "12 done, 1 failed. Left out 1 row" in said
    assert "Warning" not in said
    runs = vigf.rows("runs")
    assert "13 known already" in vigf.tell(content)
    assert vigf.rows("runs") == runs
    assert "y: cross-validated" in vigf("status").stdout
    (row,) = vigf.rows("predict", "-", stdin="a,b\n0.5,5\n")
    assert float(row["y"]) == pytest.approx(0.75, abs=0.02)
    assert [row["id"] for row in vigf.rows("ask", "-n", 2)] == ["13", "14"]


def test_other_columns_are_ignored_and_named(vigf):
    other = {
        "": range(12),
        "k": range(1, 13),
        "job_id": range(900, 960, 5),
        "note": ["fine"] * 11 + [3],
        "mesh": [64] * 12,
        "blank": [""] * 12,
        "status": ["ok"] * 11 + ["failed"],
        "runtime": Z,
    }
    inputs, said = init(vigf, table(**other, a=A, b=B, y=Y))
    assert list(inputs) == ["a", "b"]
    assert all(repr(name or "column 1") in said for name in other)
    assert "11 done, 1 failed" in said


@pytest.mark.parametrize(
    ("header", "outputs", "expected"),
    [
        ("a,b,y,z", "y", "a,b"),
        ("x_a,x_b,y_1,y_2", "y_2", "x_a,x_b"),
        ("y1,y2,a,b", "y2", "a,b"),
        ("a,b,CL_min,CL_max", "CL_max", "a,b"),
        ("T_inlet,b,c,T_max", "T_max", "T_inlet,b,c"),
        ("p_a,p_b,p_c,p_out", "p_out", "p_a,p_b,p_c"),
        ("lift,drag,moment,a", "lift,moment", "a"),
        ("a,b,y_std,y", "y", "a,b"),
        ("a,P1,P2,P3", "P3", "a,P1,P2"),
    ],
)
def test_outputs_that_were_not_named_are_not_inputs(vigf, header, outputs, expected):
    content = table(**dict(zip(header.split(","), [A, B, Z, Y], strict=True)))
    inputs, said = init(vigf, content, outputs=outputs)
    assert ",".join(inputs) == expected
    assert all(name in said for name in header.split(","))


U, V, W = np.random.default_rng(0).random((3, 30))
SHARES = np.random.default_rng(0).dirichlet([1, 1, 1], 30).round(3).T
MACH = np.linspace(0.3, 0.8, 8)
TABLES = {
    "a short sweep": ({"mach": MACH, "lift": 0.4 / np.sqrt(1 - MACH**2)}, "mach"),
    "a line": ({"mach": U, "lift": 2 * U}, "mach"),
    "a wave": ({"mach": U, "lift": np.sin(9 * U)}, "mach"),
    "a product": ({"a": U, "b": V, "c": W, "lift": (U - 0.5) * (V - 0.5), "moment": U / (1 + W)}, "a,b,c"),
    "decades": ({"a": U, "b": V, "rate": 10 ** (6 * U - 3 * V)}, "a,b"),
    "by category": ({"wing": ["thin", "thick"] * 15, "a": U, "lift": U + np.tile([0, 1], 15)}, "wing,a"),
    "a mixture": ({"heat": U, **dict(zip("abc", SHARES, strict=True))}, "heat,a,b,c"),
    "repeats": ({"a": U[:10].repeat(3), "b": V[:10].repeat(3) + W / 1000}, "a,b"),
    "a grid": ({"a": np.arange(30) // 5 / 2, "b": np.arange(30) % 5 / 2}, "a,b"),
    "correlated": ({"a": U, "b": U + V}, "a,b"),
}


@pytest.mark.parametrize(("columns", "expected"), TABLES.values(), ids=TABLES)
def test_a_column_that_follows_from_the_others_is_no_input(vigf, columns, expected):
    count = len(next(iter(columns.values())))
    inputs, said = init(vigf, table(**columns, drag=np.cos(np.arange(count))), outputs="drag")
    assert ",".join(inputs) == expected
    assert ("follows from the other inputs" in said) == (len(inputs) < len(columns))


def test_it_is_an_input_if_it_is_named(vigf):
    assert list(init(vigf, table(a=A, b=B, lift=Y, y=Z), "--inputs", "a,b,lift")[0]) == ["a", "b", "lift"]


def test_a_column_that_nearly_follows_is_doubted(vigf):
    assert "nearly determine 'b'" in init(vigf, table(a=U, b=U + 0.42 * V, y=W))[1]


def test_named_inputs_override_the_rules(vigf):
    content = table(run=range(12), y=Y, z=Z, a=A, b=B)
    assert list(init(vigf, content, "--outputs", "z", "--inputs", "b, run")[0]) == ["b", "run"]
    assert list(vigf.rows("runs")[0]) == ["id", "status", "b", "run", "y", "z", "error"]


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        ([10 ** (-4 * a) for a in A], "log"),
        ([1, 10, 100] * 4, "log"),
        ([1e-5, *A[1:]], None),
        ([10**a for a in A], None),
        ([1, 1000] * 6, None),
        ([2, 3, 4, 5] * 3, "int"),
        ([300, 350, 400] * 4, None),
    ],
)
def test_a_scale_is_chosen_only_where_it_is_plain(vigf, values, scale):
    found = init(vigf, table(x=values, b=B, y=Y))[0]["x"]
    assert (found["low"], found["high"], found.get("scale")) == (min(values), max(values), scale)


def test_a_sweep_of_one_input_is_not_a_counter(vigf):
    assert init(vigf, table(x=range(12), y=Y))[0] == {"x": {"low": 0, "high": 11}}


@pytest.mark.parametrize(
    "name", ['a "b" \\n', "x = 1 } # [y]", "Δp (bar)", "a.b", "{outputs}", "=1+1", "a, b"]
)
def test_any_name_stays_text(vigf, name):
    content = table(**{name: A, "lift, total": Y})
    assert list(init(vigf, content, outputs='"lift, total"')[0]) == [name]
    assert "12 known already" in vigf.tell(content)


@pytest.mark.parametrize("ids", [range(1, 13), [f"r{n}" for n in range(12)]])
def test_a_table_with_its_own_ids_can_be_told_again_and_its_bounds_changed(vigf, ids):
    content = table(id=ids, a=A, y=Y)
    init(vigf, content)
    assert "12 known already" in vigf.tell(content)
    assert "1 of them made elsewhere, 12 known already" in vigf.tell(content + "77,0.5,0.5\n")
    (vigf.study / "study.db").unlink()
    (path := vigf.study / "study.toml").write_text(path.read_text().replace("0.92", "2"))
    assert "12 done" in vigf.tell(content)


@pytest.mark.parametrize(
    "content",
    [
        "output,y\n\na,b,y\n1.5,7,3\na,b,y\n2.5,4,5\n",
        "The results for y\n# a b y\n1.5 7 3\n2.5D0 4 5\n",
        "# a;b;y;;\nm;s;kg;;\n1,5;7;3;;\n2,5;4;5;;\n".encode("utf-16"),
        "label,a,b,y\n#1,1.5,7,3\n#2,2.5,4,5\n",
    ],
)
def test_the_forms_that_tell_reads(vigf, content):
    assert init(vigf, content)[0] == {"a": {"low": 1.5, "high": 2.5}, "b": {"low": 4, "high": 7}}
    assert len(vigf.rows("runs")) == 2


def test_a_sheet_and_a_decimal_mark_can_be_chosen(vigf):
    book = openpyxl.Workbook()
    for sheet, high in ((book.active, 9), (book.create_sheet("late"), "2,125")):
        for row in (["a", "y"], [0.5, 1], [high, 2]):
            sheet.append(row)
    book.save(file := io.BytesIO())
    inputs, said = init(vigf, file.getvalue(), "--sheet", "late", "--decimal", "comma")
    assert inputs["a"]["high"] == 2.125
    assert "vigf revise" in said


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (table(a=A, b=[*B[:3], "2..5", *B[4:]], y=Y), [], "row 5, column 'b'"),
        (table(a=A, b=["", *B[1:]], y=Y), [], "row 2, column 'b'"),
        (table(a=A, y=[*Y[:11], "oops"]), [], "row 13, column 'y'"),
        (table(a=A, yy=Y), [], "found no header"),
        (table(a=A, y=["NaN"] * 12), [], "no row has a result"),
        (table(a=["u"] * 12, y=Y), [], "'a' holds text"),
        (table(a=[1] * 12, y=Y), ["--inputs", "a"], "no range"),
        (table(a=A, y=Y), ["--inputs", "y"], "twice"),
        ("a,a,y\n3,5,1\n4,7,2\n", [], "both 'a'"),
        ("é,y\n3,1\n4,2\n".encode("cp1252"), [], "UTF-8"),
    ],
)
def test_a_refusal_leaves_nothing(vigf, content, options, cause):
    assert cause in vigf.refusal("init", "--from", vigf.write("old.csv", content), "--outputs", "y", *options)
    assert not vigf.study.parent.exists()


def test_a_failure_to_write_leaves_nothing(vigf, monkeypatch):
    def full(*_):
        raise CampaignError("The disk is full.")

    monkeypatch.setattr("vigf_torch.campaign.store.Store.write_row", full)
    vigf("init", "--from", "-", "--outputs", "y", stdin=table(a=A, y=Y), code=1)
    assert not vigf.study.parent.exists()


@pytest.mark.parametrize("name", ["study.toml", "study.db"])
def test_nothing_is_overwritten(vigf, name):
    vigf.study, mine = vigf.folder, vigf.write(name, "mine")
    assert "exists" in vigf.refusal("init", "--from", "-", "--outputs", "y", stdin=table(a=A, y=Y))
    assert (list(vigf.folder.iterdir()), mine.read_text()) == ([mine], "mine")


def test_the_options_go_together(vigf):
    assert "--outputs" in vigf.refusal("init", "--from", "old.csv")
    assert "--from" in vigf.refusal("init", "--outputs", "y")


def test_it_reads_a_pipe_and_loads_no_torch(vigf):
    words = ["-X", "importtime", "-m", "vigf_torch", "init", vigf.study, "--from", "-", "--outputs", "y"]
    done = subprocess.run([sys.executable, *words], input=table(a=A, y=Y).encode(), capture_output=True)
    assert b"12 done" in done.stderr
    assert b" torch" not in done.stderr


def stored_runs(vigf):
    return vt.Campaign.load(vigf.study / "study.db").runs


@pytest.mark.parametrize("header", [("P1", "P2", "P3"), ("T_in", "T_wall", "T_max")])
@pytest.mark.parametrize("labels", [["steel", "alu"] * 6, [f"DP {n % 4}" for n in range(12)]])
def test_a_column_of_text_does_not_turn_inputs_into_outputs(vigf, header, labels):
    content = table(Name=labels, **dict(zip(header, [A, B, Y], strict=True)))
    assert list(init(vigf, content, outputs=header[2])[0]) == ["Name", *header[:2]]


def test_comsols_header(vigf):
    above = '% Model,oven.mph\n% Version,COMSOL 6.1\n% Date,"May 1 2024, 09:30"\n% Table,Table 1\n'
    content = above + table(**{"% Time (s)": A, "Power (W)": B, "abs(u)": Z, "T (K)": Y})
    inputs, said = init(vigf, content, outputs="T")
    assert {name: entry.get("unit") for name, entry in inputs.items()} == {
        "Time": "s",
        "Power": "W",
        "abs(u)": None,
    }
    assert "Warning" not in said
    assert "12 known already" in vigf.tell(content)
    assert "Units are not converted" in vigf.tell(content.replace("(W)", "(kW)"))


def test_a_per_cent_sign_further_along_is_part_of_a_name(vigf):
    assert list(init(vigf, table(**{"a": A, "% fines": B, "y": Y}))[0]) == ["a", "% fines"]


@pytest.mark.parametrize(
    ("output", "options", "inputs"),
    [
        ("P3", [], ["P1", "P2"]),
        ("P3 - Sag", [], ["P1", "P2"]),
        ("P3 - Sag [mm]", ["--inputs", "P1 - width,P2"], ["P1 - width", "P2"]),
    ],
)
def test_ansyss_legend_gives_the_columns_second_names(vigf, output, options, inputs):
    above = "#\n# Parameters:\n# ,P1 - width [mm],P2 - load [N],P3 - Sag [mm]\n#\n# The header follows.\n"
    content = above + table(Name=[f"DP {n}" for n in range(12)], P1=A, P2=B, P3=Y)
    assert list(init(vigf, content, *options, outputs=output)[0]) == inputs
    assert [[*run.x, run.outputs[output]] for run in stored_runs(vigf)] == np.c_[A, B, Y].tolist()
    assert "12 known already" in vigf.tell(content)


@pytest.mark.parametrize("mark", ["# ", ""])
def test_a_legend_may_have_another_order_and_more_names(vigf, mark):
    content = f"{mark}P3 - Sag,P9 - gone,P1 - width\n" + table(P1=A, P3=Y)
    assert list(init(vigf, content, outputs="P3 - Sag")[0]) == ["P1"]
    assert [run.outputs["P3 - Sag"] for run in stored_runs(vigf)] == Y


@pytest.mark.parametrize("style", ["y_{} [K]", "y_{} (m/s2)", "y[{}] [K]", "y_{}（K）", "y_{}_K", "y{}, K"])
def test_the_columns_of_an_array_may_have_a_unit(vigf, style):
    inputs, said = init(vigf, table(a=A, **{style.format(0): Y, style.format(1): Z}))
    assert list(inputs) == ["a"]
    assert [run.outputs["y"].tolist() for run in stored_runs(vigf)] == np.c_[Y, Z].tolist()
    assert "Warning" not in said


def test_an_array_in_several_units_is_warned_of(vigf):
    assert "columns of y are in K and Pa" in init(vigf, table(a=A, **{"y_0 [K]": Y, "y_1 [Pa]": Z}))[1]


def test_an_array_beside_a_number_that_is_named_like_its_column(vigf):
    init(vigf, table(a=A, y_0=B, **{"y[0]": Y, "y[1]": Z}), outputs="y,y_0")
    path = vigf.study / "study.toml"
    path.write_text(path.read_text() + 'kernel = "matern52"')
    vigf("revise")
    (row,) = vigf.rows("predict", "-", stdin=f"a\n{A[0]}\n")
    assert list(row) == ["a", "y[0]", "y[1]", "y_std_0", "y_std_1", "y_0", "y_0_std"]


@pytest.mark.parametrize("value", ["mild\xa0steel", "炭素\u3000繊維", "می\u200cخ"])
def test_a_category_may_have_any_kind_of_space(vigf, value):
    content = table(kind=[value, "alu"] * 6, a=A, y=Y)
    assert init(vigf, content)[0]["kind"] == {"choices": ["alu", value]}
    assert "12 known already" in vigf.tell(content)


def test_a_category_that_is_spelt_in_two_ways_is_warned_of(vigf):
    said = init(vigf, table(fibre=["Carbon", "carbon", "glass"] * 4, a=A, y=Y))[1]
    assert "Warning: fibre: 'Carbon' and 'carbon' look alike" in said


def test_a_value_of_an_input_fails_no_run(vigf):
    inputs, said = init(vigf, table(mode=["intact", "failed"] * 6, a=A, y=Y))
    assert inputs["mode"] == {"choices": ["failed", "intact"]}
    assert "12 done, 0 failed" in said
    assert "Warning" not in said


@pytest.mark.parametrize("values", [[0, 2, 4] * 4, [0, 1] * 6, ["open", "shut"] * 6])
def test_an_input_that_is_only_named_like_a_status_is_kept(vigf, values):
    inputs, said = init(vigf, table(valve_status=values, a=A, y=Y))
    assert list(inputs) == ["valve_status", "a"]
    assert "12 done, 0 failed" in said
    assert "'valve_status' is taken for an input" in said


def test_the_column_that_failed_a_run_is_named(vigf):
    said = init(vigf, table(a=A, y=Y, solver_status=[0, 0, 2] * 4))[1]
    assert "8 done, 4 failed. The first failure is run 2: Told that solver_status = 2." in said
    assert "Warning" not in said


def test_a_mark_of_failure_is_named_with_its_runs(vigf):
    said = init(vigf, table(a=A, b=B, y=[1350 + y if row % 3 else -1 for row, y in enumerate(Y)]))[1]
    assert "Warning: 4 runs gave exactly y = -1, far from all other results: runs 0, 3, 6 and 9." in said
