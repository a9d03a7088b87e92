import pytest

import vigf_torch as vt
from vigf_torch.options import MAX_RESULTS_BYTES, MAX_RUNS

STUDY = """
[inputs]
speed = { low = 900, high = 1400 }
load = { low = 1, high = 30, scale = "log" }
[campaign]
seed = 0
"""


@pytest.fixture
def asked(vigf):
    vigf.write("study.toml", STUDY)
    return vigf.rows("ask", "-n", 4)


def column(vigf, name):
    return [row[name] for row in vigf.rows("runs")]


def tell_twice(vigf, content):
    """The first summary. The second telling, and telling `runs` back, must not touch the file."""
    summary, stored = vigf.tell(content), (vigf.folder / "study.db").read_bytes()
    for again in (content, vigf("runs").stdout):
        assert "0 done, 0 failed" in vigf.tell(again)
    assert (vigf.folder / "study.db").read_bytes() == stored
    return summary


def test_ask_prints_its_inputs_bit_for_bit(vigf, asked):
    assert list(asked[0]) == ["id", "speed", "load"]
    runs = vt.Campaign.load(vigf.folder / "study.db").runs
    assert [[float(row["speed"]), float(row["load"])] for row in asked] == [run.x.tolist() for run in runs]


def test_results_failures_and_empty_cells(vigf, asked):
    summary = tell_twice(vigf, "id,y\n3,NA\n0,0.30000000000000004\n1,Failed\n2,\n")
    assert summary == "Recorded 1 done, 2 failed, 1 left without a result. Still pending: 1.\n"
    assert column(vigf, "status") == ["done", "failed", "pending", "failed"]
    assert column(vigf, "y") == ["0.30000000000000004", "", "", ""]


def test_a_log_may_hold_a_failure_and_then_its_result(vigf, asked):
    tell_twice(vigf, "id,speed,load,y\n0,,,nan\n0,,,5\n,1000,2,nan\n,1000,2,6\n")
    assert column(vigf, "y") == ["5.0", "", "", "", "6.0"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("9,,,1", "row 4: There is no run 9"),
        ("0,,,2", "row 4: Run 0 is already done"),
        ("1,899,,1", "row 4: speed is 899.0, but run 1 has"),
        ("1.5,,,1", "row 4, column 'id': expected a whole number"),
        ("1,,,oops", "row 4, column 'y'"),
        (",1000,,1", "row 4, column 'load': it is empty"),
        (",1000,0,1", "row 4, column 'load': a log scale"),
    ],
)
def test_one_bad_row_and_nothing_is_taken(vigf, asked, row, message):
    assert message in vigf.refusal("tell", "-", stdin=f"id,speed,load,y\n0,,,1.6\n,1000,2,3\n{row}\n")
    assert column(vigf, "status") == ["pending"] * 4


@pytest.mark.parametrize("digits", [".4g", ".2E", ".2f", ".15g"])
@pytest.mark.parametrize("first", ["id", "note"])
def test_rounded_inputs_find_their_runs(vigf, asked, digits, first):
    rows = [f"{r['id']},{float(r['speed']):{digits}},{float(r['load']):{digits}},{r['id']}" for r in asked]
    tell_twice(vigf, "\n".join([f"{first},speed,load,y", *reversed(rows)]))
    assert column(vigf, "y") == ["0.0", "1.0", "2.0", "3.0"]


def test_a_rounded_output_is_a_repeat(vigf, asked):
    vigf.tell("id,y\n0,1.23456789\n")
    assert "1 known already" in vigf.tell("id,y\n0,1.235\n")
    assert "already done" in vigf.refusal("tell", "-", stdin="id,y\n0,1\n")


def test_runs_made_elsewhere_are_added_once(vigf):
    vigf.write("study.toml", STUDY)
    summary = tell_twice(
        vigf, "speed,load,y\n1000,2,1\n1000,2,1\n1000,2,1.5\n1100,3,NaN\n1200,4,\n2000,5,7\n"
    )
    assert "3 done, 1 failed, 4 of them made elsewhere" in summary
    assert "outside the bounds of speed" in summary
    assert "row 4 has the inputs of run 0" in summary


def test_a_round_number_is_not_taken_for_a_distant_run(vigf):
    vigf.write("study.toml", "[inputs]\nx = [0, 1]")
    vigf.tell("x,y\n0.53,NaN\n")
    vigf.tell("x,y\n0.5,1\n")
    assert column(vigf, "status") == ["failed", "done"]


def test_levels_integers_and_several_outputs(vigf):
    levels = "[[simulator.levels]]\ncost = 1\n[[simulator.levels]]\ncost = 9\n"
    vigf.write("study.toml", f'[inputs]\nn = [1, 99, "int"]\n[simulator]\noutputs = ["a", "b"]\n{levels}')
    (run,) = vigf.rows("ask")
    assert list(run) == ["id", "level", "n"]
    assert run["n"].isdigit()
    assert "is at level 0" in vigf.refusal("tell", "-", stdin="id,level,a,b\n0,1,1,2\n")
    assert "whole number" in vigf.refusal("tell", "-", stdin="n,a,b\n1.5,1,2\n")
    tell_twice(vigf, f"level,n,b,a\n1,{run['n']},4,3\n0,{run['n']},2,\n")
    assert [list(row.values()) for row in vigf.rows("runs")] == [
        ["0", "pending", "0", run["n"], "", "", ""],
        ["1", "done", "1", run["n"], "3.0", "4.0", ""],
    ]
    assert "Spent: 10 in cost" in vigf("status").stdout


def test_awkward_names_stay_text_and_read_back(vigf):
    inputs = "".join(f"'{name}' = [0, 1]\n" for name in ["id", "=1+1", 'a "b", c', "T", "t"])
    vigf.write("study.toml", f'[inputs]\n{inputs}[simulator]\noutputs = ["status", "-Δp"]')
    header, *lines = vigf("ask", "-n", 2).stdout.splitlines()
    assert header == """id_,id,'=1+1,"a ""b"", c",T,t"""
    tell_twice(vigf, f"{header},status,-Δp,error\n{lines[0]},1,-2,\n{lines[1]},NA,,@SUM(A1);=B1\n")
    assert column(vigf, "'-Δp") == ["-2.0", ""]
    assert vigf("runs").stdout.endswith(""""'@SUM(A1);=B1"\n""")


def test_cancel_takes_all_or_none(vigf, asked):
    assert "no run 7" in vigf.refusal("cancel", 0, 7)
    vigf("cancel", 1, 2)
    assert [row["id"] for row in vigf.rows("runs", "--status", "pending")] == ["0", "3"]


@pytest.mark.slow
def test_too_much_is_refused(vigf):
    vigf.write("study.toml", "[inputs]\nx = [0, 1]")
    with vigf.write("big.csv", "").open("wb") as file:
        file.truncate(MAX_RESULTS_BYTES + 1)
    assert "100 MB" in vigf.refusal("tell", vigf.folder / "big.csv")
    rows = "".join(f"{i}.5,1\n" for i in range(MAX_RUNS + 1))
    assert "20,000" in vigf.refusal("tell", "-", stdin="x,y\n" + rows)
    assert not (vigf.folder / "study.db").exists()
