"""A study file with distributions and an aim."""

import json

import pytest
from scipy import stats

import vigf_torch as vt

STUDY = """
[inputs]
load = { distribution = "norm(100, scale=10)", unit = "kN" }
area = { low = 0.2, high = 2, distribution = 0.5 }
steel = { choices = ["mild", "hard"], distribution = [0.25, 0.75] }
[simulator]
function = "model:stress"
outputs = ["stress"]
[aim]
above = 260
[campaign]
budget = 30
target_precision = 0.05
seed = 0
"""
MODEL = "def stress(load, area, steel):\n    return load / area + 10 * (steel == 'mild')\n"


def edit(vigf, old, new):
    assert old in STUDY
    vigf.write("study.toml", STUDY.replace(old, new))


@pytest.mark.slow
def test_it_is_run_answered_and_revised(vigf):
    vigf.write("study.toml", STUDY)
    vigf.write("model.py", MODEL)
    assert "The probability that stress is above 260 is 0.002" in vigf("run").stderr
    status = json.loads(vigf("status", "--json").stdout)
    truth = 0.25 * stats.norm.sf(2.5) + 0.75 * stats.norm.sf(3)
    assert status["done"] < 30
    assert status["answer"]["estimate"] == pytest.approx(truth, rel=0.05)
    assert status["answer"]["design_point"] == pytest.approx(
        {"load": 125, "area": 0.5, "steel": "mild"}, abs=0.1
    )
    assert (
        vigf("status").stdout.splitlines()[1] == "It is likeliest at load = 125, area = 0.5 and steel = mild."
    )
    vigf("report")
    page = (vigf.folder / "study.html").read_text(encoding="utf-8")
    assert page.index("The probability that stress is above 260") < page.index("The emulator of stress")

    vigf.write("study.toml", STUDY.replace("[aim]\nabove = 260", "").replace("target_precision = 0.05", ""))
    assert "the aim is removed" in vigf.refusal("ask")
    assert "the aim is removed" in vigf("revise").stderr
    assert json.loads(vigf("status", "--json").stdout)["answer"] is None


def test_several_thresholds_and_samples_in_a_file(vigf):
    vigf.write("samples.csv", "wind;kind;rain\n1,5;a;10\n2,5;b;20\n3,5;b;30\n4,5;a;45\n")
    vigf.write(
        "study.toml",
        """
        [inputs]
        wind = { low = 0, high = 5, distribution = { file = "samples.csv" } }
        kind = { choices = ["b", "a"], distribution = { file = "samples.csv" } }
        [[aim]]
        above = 3
        [[aim]]
        below = -3
        """,
    )
    rows = vigf.rows("ask", "-n", 3)
    assert {(row["wind"], row["kind"]) for row in rows} < {
        ("1.5", "a"),
        ("2.5", "b"),
        ("3.5", "b"),
        ("4.5", "a"),
    }
    aim = vt.Campaign.load(vigf.folder / "study.db").settings.aim
    assert aim == (vt.Threshold("y", above=3), vt.Threshold("y", below=-3))
    assert json.loads(vigf("status", "--json").stdout)["answer"] is None
    vigf.write("samples.csv", "wind,kind\n1,a\n2,b\n3,b\n")
    assert "the distribution of wind becomes 3 samples" in vigf("revise").stderr


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("norm(", "normal(", "Did you mean norm?"),
        ("norm(100, scale=10)", "norm(100, sd=10)", "expected norm(loc, scale)"),
        ("norm(100, scale=10)", "norm(100, -10)", "valid parameters"),
        ("norm(100, scale=10)", "norm(len('ab'))", "expected a distribution of SciPy"),
        ("norm(100, scale=10)", "100 ± 10", "expected a distribution of SciPy"),
        ("= 0.5", "= 50", "lies outside its bounds"),
        ("= 0.5", "= [1, 0.1]", "one probability for each"),
        ("= 0.5", "= { mean = 1 }", 'expected "norm(100, 10)", a number'),
        ("= 0.5", '= { file = "absent.csv" }', "absent.csv"),
        ("[0.25, 0.75]", "[1]", "one probability for each"),
        ("above = 260", "over = 260", "unknown key aim"),
        ("above = 260", "", "say which values fail"),
        ("above = 260", 'output = "stres"\nabove = 260', "stress"),
        ('["stress"]', '["stress", "sag"]', "aim.output is missing"),
        ("[aim]\nabove = 260", "", "the campaign has none"),
    ],
)
def test_what_cannot_work_is_refused_before_any_run(vigf, old, new, message):
    edit(vigf, old, new)
    assert message in vigf.refusal("ask")
    assert not (vigf.folder / "study.db").exists()


MEASURED = """
[inputs]
rate = [0.2, 3]
dose = [1, 9]
[simulator]
function = "model:decay"
outputs = ["level"]
units = { time = "h" }
[[aim]]
observed = { level = { file = "measured.csv", column = "low" } }
error = { level = 0.02 }
at = { dose = 2 }
[[aim]]
observed = { level = [7.0, nan, 0.9473] }
error = 0.05
discrepancy = 0.01
at = { dose = 7 }
[campaign]
budget = 30
target_precision = 0.3
output_bounds = { level = { low = 0 } }
coordinates = { level = { time = "measured.csv" } }
seed = 0
"""
READINGS = "time,low\n0,2\n0.5,1.2131\n2,0.2707\n"


@pytest.mark.slow
def test_a_measurement_is_matched(vigf):
    vigf.write("study.toml", MEASURED)
    vigf.write("measured.csv", READINGS)
    vigf.write(
        "model.py",
        "from math import exp\ndecay = lambda rate, dose: [dose * exp(-rate * t) for t in (0, 0.5, 2)]",
    )
    assert "The inputs that match the measured level of 2 experiments" in vigf("run").stderr
    status = json.loads(vigf("status", "--json").stdout)
    assert status["done"] < 30
    assert status["answer"]["inputs"]["rate"]["mean"] == pytest.approx(1, abs=0.01)
    table = vigf("runs").stdout
    assert "level_0.0,level_0.5,level_2.0" in table
    vigf.write("runs.csv", table)
    assert "skip" not in vigf("tell", vigf.folder / "runs.csv").stderr
    vigf.write("measured.csv", READINGS.replace("1.2131", "1.3"))
    assert "the aim becomes which inputs match" in vigf("revise").stderr


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("error = 0.05", "", "aim.error is missing"),
        ("error = 0.05", "error = 0.05\nabove = 1", "Keep to one kind"),
        ("{ level = 0.02 }", "{ levle = 0.02 }", "Did you mean 'level'?"),
        ('file = "measured.csv"', 'file = "absent.csv"', "cannot read absent.csv"),
        ('column = "low"', 'column = "lwo"', "cannot read measured.csv"),
        ('column = "low"', 'colum = "low"', "expected numbers, or"),
        ("dose = 7", "dose = 70", "Widen the bounds"),
        ("{ low = 0 }", "{ min = 0 }", "expected bounds"),
        ("output_bounds = { level", "output_bounds = { levle", "Did you mean 'level'?"),
    ],
)
def test_a_mistake_in_a_measurement_is_named(vigf, old, new, message):
    assert old in MEASURED
    vigf.write("study.toml", MEASURED.replace(old, new))
    vigf.write("measured.csv", READINGS)
    assert message in vigf.refusal("ask")


def test_a_masked_array_is_told_in_a_table(vigf):
    vigf.write("study.toml", "[inputs]\nx = [0, 1]\n")
    vigf.write("told.csv", "x,status,y_0,y_1,y_2\n0.1,,1,,2\n0.5,,2,NaN,3\n0.7,failed,2,,3\n0.9,,3,,5\n")
    vigf("tell", vigf.folder / "told.csv")
    assert [row["status"] for row in vigf.rows("runs")] == ["done", "done", "failed", "done"]
    vigf("tell", vigf.folder / "told.csv")
    assert len(vigf.rows("runs")) == 4
