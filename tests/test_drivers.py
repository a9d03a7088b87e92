"""Ax and libEnsemble, each running a whole design."""

import subprocess
import sys

import numpy as np
import pytest
from gest_api.vocs import VOCS

import vigf_torch as vt
from examples import with_ax
from tests.helpers import campaign_error, least_gap, ripple
from vigf_torch.gest import VIGFGenerator
from vigf_torch.problems import franke

SQUARE = {"a": [0, 1], "b": [0, 1]}


def test_an_ax_client_runs_batches():
    trials = with_ax.design(budget=14).summarize()
    assert list(trials["generation_node"]) == ["Sobol"] * 6 + ["PVIGF"] * 8
    assert least_gap(trials[["a", "b"]]) > 0.02
    np.testing.assert_allclose(trials["y"], franke(trials[["a", "b"]]))


def test_libensemble_drives_the_generator(tmp_path, pytestconfig):
    script = pytestconfig.rootpath / "examples" / "with_libensemble.py"
    shown = subprocess.run(
        [sys.executable, script], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert shown.returncode == 0, shown.stderr
    assert shown.stdout.startswith("30 runs")
    assert float(shown.stdout.split()[-1]) < 0.1


def test_the_generator_takes_ids_failures_and_runs_made_elsewhere():
    generator = VIGFGenerator(VOCS(variables=SQUARE, objectives={"f": "EXPLORE"}, constants={"c": 2}), seed=0)
    generator.ingest([{"a": 0.5, "b": 0.5, "f": ripple(np.array([0.5, 0.5]))}, {"a": 0, "b": 0, "f": np.nan}])
    for _ in range(6):
        batch = generator.suggest(4)
        generator.ingest(
            [{**point, "f": ripple(np.array([point["a"], point["b"]]))} for point in batch[::-1]]
        )
    assert generator.suggest()[0].keys() == {"a", "b", "c", "_id"}
    assert campaign_error(generator.campaign, ripple) < 1e-2
    with pytest.raises(ValueError, match="no run 99"):
        generator.ingest([{"_id": 99, "f": 1.0}])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"objectives": {"f": "MINIMIZE"}}, "EXPLORE"),
        ({"constraints": {"g": ["LESS_THAN", 0]}}, "Constraints"),
        ({"variables": {"a": {"red", "blue"}}}, "continuous"),
    ],
)
def test_a_vocs_that_does_not_fit_is_refused(change, message):
    with pytest.raises(vt.InputError, match=message):
        VIGFGenerator(VOCS(**{"variables": SQUARE, "objectives": {"f": "EXPLORE"}, **change}))
