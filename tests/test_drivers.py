"""Ax, libEnsemble and Xopt, each running a whole design."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from gest_api.vocs import VOCS, ContinuousVariable, ExploreObjective
from xopt import Evaluator, Xopt

import vigf_torch as vt
from examples import with_ax
from tests.helpers import campaign_error, least_gap, ripple
from vigf_torch.gest import VIGFGenerator
from vigf_torch.problems import franke

SQUARE = {"a": [0, 1], "b": [0, 1]}


@pytest.mark.slow
def test_an_ax_client_runs_batches():
    trials = with_ax.design(budget=14).summarize()
    assert list(trials["generation_node"]) == ["Sobol"] * 6 + ["PVIGF"] * 8
    assert least_gap(trials[["a", "b"]]) > 0.02
    np.testing.assert_allclose(trials["y"], franke(trials[["a", "b"]]))


@pytest.mark.slow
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
        ({"variables": {"a": {"red", 1}}}, "all be printable text"),
    ],
)
def test_a_vocs_that_does_not_fit_is_refused(change, message):
    with pytest.raises(vt.InputError, match=message):
        VIGFGenerator(VOCS(**{"variables": SQUARE, "objectives": {"f": "EXPLORE"}, **change}))


def test_a_dtype_is_honoured_or_refused():
    def generator(dtype, objective="EXPLORE"):
        variables = {"n": ContinuousVariable(domain=[1, 9], dtype=dtype)}
        return VIGFGenerator(VOCS(variables=variables, objectives={"f": objective}))

    assert {type(point["n"]) for point in generator(int).suggest(3)} == {int}
    for arguments in ([(float, (3,))], [str], [float, ExploreObjective(dtype=(float, (5,)))]):
        with pytest.raises(vt.InputError, match="dtype of one real number"):
            generator(*arguments)


def test_ax_is_told_that_outcome_constraints_are_not_taken():
    client = with_ax.design(budget=0)
    client.configure_optimization(objective="y", outcome_constraints=["z <= 1"])
    for index, point in client.get_next_trials(6).items():
        client.complete_trial(index, {"y": point["a"], "z": 2 * point["b"]})
    with pytest.raises(vt.InputError, match="no constraints on outcomes"):
        client.get_next_trials(1)


def test_xopt_goes_on_through_old_data_a_failure_and_a_run_of_the_users_own():
    def evaluate(point):
        if point.get("_id") == 4:
            raise RuntimeError("The mesh tangled.")
        return {"f": point["a"] + point["b"] ** 2}

    generator = VIGFGenerator(VOCS(variables=SQUARE, objectives={"f": "EXPLORE"}), kernel="matern52")
    old = pd.DataFrame({"a": [0.1, 0.9], "b": [0.2, 0.6], "f": [0.14, 1.26], "_id": [7, np.nan]})
    driver = Xopt(generator=generator, evaluator=Evaluator(function=evaluate), strict=False, data=old)
    for _ in range(6):
        driver.step()
    driver.evaluate_data([{"a": 0.5, "b": 0.5}, *driver.generator.suggest(1)])
    runs = driver.generator.campaign.runs
    assert [run.status for run in runs] == ["done"] * 4 + ["failed"] + ["done"] * 5
    assert "The mesh tangled." in runs[4].error
