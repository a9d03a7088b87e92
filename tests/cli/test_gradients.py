"""Derivatives in study files and tables."""

import numpy as np
from click.testing import CliRunner
from numpy.testing import assert_array_equal

import vigf_torch as vt
from vigf_torch.cli.main import main

STUDY = """
[inputs]
a = [0, 1]
b = [0, 2]
[simulator]
outputs = ["y", "dy"]
command = ["python", "adjoint.py", "{a}", "{b}"]
files = ["adjoint.py"]
[campaign]
gradients = { y = "dy" }
budget = 7
seed = 0
"""
PROGRAM = """
import json, math, sys
a, b = map(float, sys.argv[1:])
print(json.dumps({"y": math.sin(3 * a) + b * b, "dy": [3 * math.cos(3 * a), 2 * b if b < 1.5 else None]}))
"""
TABLE = "a,b,y,dy_0,dy_1\n0.1,0.2,1,3,4\n0.9,1.8,2,,\n0.3,0.5,3,nan,5\n0.4,0.6,,6,7\n"
EXPECTED = [[3, 4], [np.nan, np.nan], [np.nan, 5]]


def stored(vigf):
    return vt.Campaign.load(vigf.folder / "study.db")


def test_a_program_prints_them(vigf):
    vigf.write("study.toml", STUDY)
    vigf.write("adjoint.py", PROGRAM)
    vigf("run")
    assert abs(stored(vigf).emulator.mean([0.5, 1.0])[0] - np.sin(1.5) - 1) < 0.01
    vigf.tell(vigf("runs").stdout)
    assert len(stored(vigf).runs) == 7
    vigf("revise")
    assert not stored(vigf).history()


def test_a_table_may_lack_some(vigf):
    vigf.write("study.toml", STUDY)
    vigf.tell(TABLE)
    vigf.tell("a,b,y\n0.6,0.6,4\n")
    assert_array_equal(stored(vigf).data.derivatives["y"], [*EXPECTED, [np.nan, np.nan]])


def test_init_takes_them_from_a_table(vigf):
    words = ["--from", vigf.write("old.csv", TABLE), "--outputs", "y", "--gradients", "y=dy"]
    result = CliRunner().invoke(main, ["init", *map(str, [vigf.folder, *words])])
    assert result.exit_code == 0, result.output
    assert stored(vigf).settings.space.bounds.tolist() == [[0.1, 0.2], [0.9, 1.8]]
    assert_array_equal(stored(vigf).data.derivatives["y"], EXPECTED)


def test_refusals(vigf):
    vigf.write("study.toml", STUDY.replace('["y", "dy"]', '["y"]'))
    assert "simulator.outputs: 'dy'" in vigf.refusal("ask")
    vigf.write("study.toml", STUDY)
    three = vigf.write("three.csv", "a,b,y,dy_0,dy_1,dy_2\n0.1,0.2,1,3,4,5\n")
    assert "expected dy as 2 derivatives, in the order a and b, got 3" in vigf.refusal("tell", three)
