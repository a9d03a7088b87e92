"""A study that is edited, corrected and read again."""

import json

import pytest

MODEL = """
import pathlib, sys
pathlib.Path(__file__).with_name("calls").open("a").write("x")
x = float(sys.argv[1])
print("lift =", 2 * x + sum(map(float, sys.argv[2:])), "\\ndrag =", x + 9, "\\nThe end")
"""
STUDY = """
[inputs]
x = [0, 1]
[simulator]
command = ["{python}", "model.py", "{x}"]
outputs = ["lift"]
pattern = { lift = 'lift = (\\S+)' }
[campaign]
kernel = "paper"
budget = 4
"""


@pytest.fixture(autouse=True)
def study(vigf):
    vigf.write("study.toml", STUDY)
    vigf.write("model.py", MODEL)


def edit(vigf, *pairs):
    text = vigf.study.read_text()
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    vigf.write("study.toml", text)


def calls(vigf):
    return len((vigf.folder / "calls").read_text())


def numbers(vigf, name):
    return [float(row[name] or "nan") for row in vigf.rows("runs")]


def test_a_typo_in_the_pattern_costs_no_run(vigf):
    for typo in ("lfit =", "liftt ="):
        vigf.write("study.toml", STUDY.replace("'lift =", f"'{typo}"))
        assert "nothing in it matches" in vigf("run", code=1).stderr
        assert calls(vigf) == 1
    vigf.write("study.toml", STUDY)
    assert "4 done, 0 pending, 0 failed" in vigf("run").stderr
    assert calls(vigf) == 4


def test_try_makes_one_run_and_keeps_it(vigf):
    edit(vigf, "budget = 4", "", "'lift =", "'lfit =")
    assert "The end" in vigf("try", code=1).stderr
    edit(vigf, "'lfit =", "'lift =")
    said = vigf("try").stdout
    assert (
        f"Run 0, with x = {numbers(vigf, 'x')[0]:.10g}, gave lift = {numbers(vigf, 'lift')[0]:.10g}" in said
    )
    assert calls(vigf) == 1
    assert "Run 1," in vigf("try").stdout
    assert [row["status"] for row in vigf.rows("runs")] == ["done"] * 2


@pytest.mark.parametrize("is_first_release", [False, True])
def test_a_new_output_is_read_from_the_kept_folders(vigf, is_first_release):
    vigf("run")
    for record in vigf.folder.glob("study.runs/*/vigf-run.json") if is_first_release else ():
        record.unlink()
    vigf.tell("id,lift\n1,7\n", "--amend")
    edit(vigf, '["lift"]', '["lift", "drag"]', "' }", "', drag = 'drag = (\\S+)' }")
    assert "the output drag is new" in vigf("revise").stderr
    assert "drag: too few results" in vigf("status").stdout
    assert list(vigf.rows("predict", "-", stdin="x\n0.5\n")[0]) == ["x", "lift", "lift_std"]
    assert "4 changed" in vigf("reread").stderr
    assert "4 unchanged" in vigf("reread").stderr
    assert numbers(vigf, "drag") == [x + 9 for x in numbers(vigf, "x")]
    assert (numbers(vigf, "lift")[1], calls(vigf)) == (7, 4)


def test_reread_mends_what_was_misread_and_keeps_what_it_cannot_read(vigf):
    edit(vigf, "'lift =", "'drag =")
    vigf("run")
    (vigf.folder / "study.runs/0002/stdout.log").write_text("")
    vigf.write("study.toml", STUDY)
    assert "3 changed, 1 could not be read" in vigf("reread").stderr
    x = numbers(vigf, "x")
    assert numbers(vigf, "lift") == [2 * x[0], 2 * x[1], x[2] + 9, 2 * x[3]]
    assert json.loads(vigf.rows("history")[0]["old"]) == {"outputs": {"lift": x[0] + 9}}


def test_another_campaigns_folders_are_not_read(vigf):
    vigf("run")
    (vigf.folder / "study.db").unlink()
    vigf.tell("x,lift\n0.123,5\n")
    assert "No run has a folder" in vigf("reread").stderr


def test_an_edited_study_can_be_read_but_must_be_revised_to_go_on(vigf):
    vigf("run")
    before, stored = vigf("runs").stdout, (vigf.folder / "study.db").read_bytes()
    edit(vigf, "x = [0, 1]", "x = [0, 2]\nload = [0, 5]", '"{x}"', '"{x}", "{load}"', "= 4", "= 8")
    for command in (["run"], ["ask"], ["try"], ["retry"], ["reread"], ["cancel", 0], ["tell", "-"]):
        line = vigf.refusal(*command, stdin="id,lift\n")
        assert "x goes from (0 to 1) to (0 to 2); the input load is new (0 to 5)" in line
        assert "vigf revise" in line
    for command in (["status"], ["history"], ["report"], ["predict", "-"]):
        assert "vigf revise" in vigf(*command, stdin="x\n0.5\n").stderr
    assert "--held load=VALUE" in vigf.refusal("revise")
    assert (vigf("runs").stdout, (vigf.folder / "study.db").read_bytes()) == (before, stored)
    vigf("revise", "--held", "load=0")
    assert "nothing to revise" in vigf("revise").stderr
    vigf("run")
    x, load = numbers(vigf, "x"), numbers(vigf, "load")
    assert numbers(vigf, "lift") == [2 * a + b for a, b in zip(x, load, strict=True)]
    assert (max(x) > 1, load[:4], calls(vigf)) == (True, [0] * 4, 8 + 1)  # One tests the edit.


def test_a_feasibility_test_that_is_deleted_is_removed_by_revise(vigf):
    vigf.write("limits.py", "def ok(x): return x < 0.1")
    vigf.write("study.toml", STUDY + 'feasible = "limits:ok"')
    vigf("ask")
    assert "nothing to revise" in vigf("revise").stderr
    vigf.write("study.toml", STUDY)
    assert "remove the test with `vigf revise`" in vigf.refusal("ask")
    assert "the feasibility test is removed" in vigf("revise").stderr
    assert float(vigf.rows("ask")[0]["x"]) > 0.1


def test_the_cached_emulator_is_as_private_as_the_runs(vigf):
    vigf.tell("x,lift\n0.25,1\n0.5,2\n")
    (vigf.folder / "study.db").chmod(0o600)
    vigf("status")
    cache = (vigf.folder / "study.db-emulator").stat()
    assert (cache.st_mode & 0o777, cache.st_size > 0) == (0o600, True)


def test_what_cannot_be_revised_is_named(vigf):
    vigf("ask")
    edit(vigf, "budget = 4", "initial = 9")
    assert "cannot change initial" in vigf.refusal("revise")


@pytest.mark.parametrize("key", ["id\n1", "x\n0.25"])
def test_a_result_is_amended_only_when_asked_and_its_old_file_does_not_bring_it_back(vigf, key):
    name, value = key.split()
    vigf.tell(old := "id,x,lift\n0,0.75,1.2345678\n1,0.25,50\n")
    assert "--amend" in vigf.refusal("tell", "-", stdin="id,lift\n1,0.5\n")
    assert "1 amended" in vigf.tell(f"{name},lift\n{value},0.5\n", "--amend")
    assert "1 known already" in vigf.tell("id,lift\n0,1.2346\n", "--amend")
    for content in (old, old.replace("id", "n"), vigf("runs").stdout):
        assert "2 known already" in vigf.tell(content)
    assert numbers(vigf, "lift") == [1.2345678, 0.5]


def test_a_table_may_fill_in_a_new_output_or_lack_it(vigf):
    vigf.tell(old := "x,lift\n0.25,1\n0.5,2\n")
    edit(vigf, '["lift"]', '["lift", "drag"]')
    vigf("revise")
    assert "1 done" in vigf.tell(old + "0.75,3\n")
    assert "1 given a further output" in vigf.tell("id,drag\n0,4\n")
    assert "1 given a further output" in vigf.tell("x,lift,drag\n0.5,2,5\n0.75,3,NA\n")
    assert "too few outputs" in vigf.refusal("tell", "-", stdin="x,drag\n0.1,1\n")
    assert [(row["lift"], row["drag"]) for row in vigf.rows("runs")] == [
        ("1.0", "4.0"),
        ("2.0", "5.0"),
        ("3.0", ""),
    ]


def test_exclude_retry_and_history(vigf):
    vigf.tell(content := "x,lift\n0.25,1\n0.5,-9999\n0.75,NaN\n")
    assert "no run 9" in vigf.refusal("exclude", 1, 9)
    vigf("exclude", 1, "--reason", "=diverged")
    vigf.tell(content)
    vigf.tell(vigf("runs").stdout)
    assert "1 done, 0 pending, 1 failed, 1 excluded" in vigf("status").stdout
    vigf("exclude", 1, "--undo")
    vigf("retry")
    assert [(row["action"], row["run"]) for row in vigf.rows("history")] == [
        ("exclude", "1"),
        ("include", "1"),
        ("retry", "2"),
    ]
    vigf("run")
    assert numbers(vigf, "lift")[2] == 1.5


def echoing(vigf, outputs, words, budget):
    simulator = f'[simulator]\ncommand = ["printf", "{words}"]\noutputs = {outputs}'
    vigf.write(
        "study.toml", f'[inputs]\nx = [1, 2]\n{simulator}\n[campaign]\nkernel = "paper"\nbudget = {budget}'
    )


def test_outputs_are_read_in_the_order_that_the_study_has_now(vigf):
    echoing(vigf, ["z", "y"], "{x} 100", 3)
    vigf("try")
    echoing(vigf, ["y", "z"], "{x} 100", 3)
    vigf("reread")
    vigf("run")
    assert (numbers(vigf, "y"), numbers(vigf, "z")) == (numbers(vigf, "x"), [100] * 3)


@pytest.mark.parametrize("words", ["100 {x}", "y = {x}\\nz = 100"])
def test_a_program_may_go_on_printing_an_output_that_was_dropped(vigf, words):
    echoing(vigf, ["z", "y"], words, 3)
    vigf("run")
    echoing(vigf, ["y"], words, 5)
    vigf("revise")
    assert "5 done" in vigf("run").stderr
    assert numbers(vigf, "y") == numbers(vigf, "x")


def test_a_result_that_was_rejected_is_not_read_back_from_its_folder(vigf):
    vigf("run")
    vigf.tell("id,lift\n2,failed\n", "--amend")
    assert "Run 4," in vigf("try").stdout
    vigf("retry")
    vigf("run")
    assert calls(vigf) == 6


def test_while_nothing_can_be_read_each_call_costs_one_new_run(vigf):
    edit(vigf, "'lift =", "'lfit =", "budget", "retries = 3\nbudget")
    for count, command in enumerate(["try", "run", "run"], 1):
        vigf(command, code=1)
        assert calls(vigf) == len(vigf.rows("runs")) == count


def test_a_typo_in_a_new_outputs_pattern_costs_no_run(vigf):
    vigf("run")
    edit(vigf, '["lift"]', '["lift", "drag"]', "' }", "', drag = 'darg = (\\S+)' }", "= 4", "= 9")
    vigf("revise")
    assert "stopped at run 4" in vigf("run", code=1).stderr
    edit(vigf, "darg", "drag")
    assert "9 done" in vigf("run").stderr
    assert calls(vigf) == 9


def test_an_edit_that_changes_the_results_stops_the_campaign_until_it_is_accepted(vigf):
    vigf("run")
    edit(vigf, "= 4", "= 5")
    vigf.write("model.py", MODEL.replace("2 * x", "3 * x"))
    for command in ("run", "try"):
        assert "has changed, in model.py, and a repeat of run 0 gave lift =" in vigf(command, code=1).stderr
    assert (calls(vigf), len(vigf.rows("runs"))) == (5, 4)
    assert json.loads(vigf.rows("history")[0]["new"])["gave"] == {"lift": 3 * numbers(vigf, "x")[0]}
    assert "model.py is taken as harmless" in vigf("accept").stderr
    assert "not been edited" in vigf("accept").stderr
    assert "5 done" in vigf("run").stderr
    assert calls(vigf) == 6


def test_a_harmless_edit_of_a_template_costs_one_repeat(vigf):
    def run(budget, template):
        simulator = '[simulator]\ncommand = ["cat", "case.in"]\ntemplate = "case.in"\npattern = "y = (.*)"'
        vigf.write(
            "study.toml", f"[inputs]\nx = [0, 1]\n{simulator}\n[campaign]\nbudget = {budget}\nkernel = 'rbf'"
        )
        vigf.write("case.in", template)
        assert "changed" not in vigf("run").stderr
        return len(list(vigf.folder.glob("study.runs/*-repeat")))

    assert run(3, "title = a\ny = {x}\n") == run(3, "title = a\r\ny = {x}\r\n") == 0
    assert run(4, "title = b\ny = {x}\n") == run(4, "title = b\ny = {x}\n") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "simulator", ['command = ["{python}", "-B", "model.py", "{x}"]', 'function = "model:f"']
)
def test_an_edit_while_the_campaign_runs_is_noticed(vigf, simulator):
    model = """
import pathlib, sys
def f(x):
    if len(list(pathlib.Path(__file__).parent.glob("call-*"))) == 1:
        (own := pathlib.Path(__file__)).write_text(own.read_text().replace("return x", "return 10 + x"))
    pathlib.Path(__file__).with_name(f"call-{x}").touch()
    return x
if __name__ == "__main__":
    print(f(float(sys.argv[1])))
"""
    vigf.write("model.py", model)
    vigf.write("study.toml", f"[inputs]\nx = [0, 1]\n[simulator]\n{simulator}\n[campaign]\nbudget = 4")
    assert "a repeat of run 0 gave y = 10." in vigf("run", code=1).stderr
    assert numbers(vigf, "y") == numbers(vigf, "x")


@pytest.mark.slow
def test_a_file_that_the_runs_write_is_not_tested_again_and_again(vigf):
    vigf.write("calls", "")
    edit(vigf, "outputs", 'files = ["calls"]\noutputs')
    assert "4 done" in vigf("run").stderr
    assert calls(vigf) == 5


def test_a_retried_run_may_give_its_earlier_value(vigf):
    vigf.tell("x,lift\n0.5,1.5\n")
    vigf.tell("id,lift\n0,failed\n", "--amend")
    vigf("retry")
    assert "1 done" in vigf.tell("id,lift\n0,1.5\n")
