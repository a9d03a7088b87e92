"""The benchmarks on tables of runs and on published functions, at their smallest."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from benchmarks.problems import experiments
from benchmarks.problems.tasks import load_task
from tests.helpers import ripple, uniform
from tests.pages import ROOT


@pytest.mark.slow
def test_a_folder_of_tables_is_measured(tmp_path):
    X, folder = uniform(20, 1).numpy(), tmp_path / "tables"
    folder.mkdir()
    pd.DataFrame({"x_a": 5 * X[:, 0], "y_lift": ripple(X)}).to_csv(folder / "wing.csv", index=False)
    command = [
        sys.executable,
        "-m",
        "benchmarks",
        "ensembles",
        folder,
        "--seeds",
        "1",
        "--limit",
        "0.01",
        "--output",
        tmp_path / "out.csv",
    ]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert "| wing" in done.stdout, done.stderr
    assert re.search(r"best peer's, geometric mean +\| ≤ 1.0e-2 ", done.stdout)
    few, many = pd.read_csv(tmp_path / "out.csv")["error"]
    assert many < 0.05 < few


@pytest.mark.slow
def test_a_published_function_is_a_task():
    task = load_task("Ishigami@10")
    assert (task.budget, task.inputs) == (30, [(-np.pi, np.pi)] * 3)
    np.testing.assert_allclose(task.evaluate(np.array([[0.75, 0.75, 0.5]])), 1 + 7)


def test_the_true_posterior_of_an_experiment_has_all_its_modes(monkeypatch):
    mirrored = experiments.Problem(lambda a, b: {"square": a**2, "line": 2 + b}, {"a": (-1, 1), "b": (0, 1)})
    monkeypatch.setitem(experiments.PROBLEMS, "Mirrored", mirrored)
    case = experiments.Case("Mirrored", seed=0)
    either_sign = sorted([case.truth[0], 1 - case.truth[0]])
    assert case.true_interval[:, 0] == pytest.approx(either_sign, abs=0.01)
    # A measurement to 1% gives a normal posterior, whose 90% interval is 3.29 deviations wide.
    assert np.ptp(case.true_interval[:, 1]) == pytest.approx(3.29 * 0.01 * (2 + case.truth[1]), rel=0.1)
