"""What the benchmark of accuracy records, and how it judges that."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.accuracy import accuracy
from benchmarks.harness.protocol import held_out_runs
from benchmarks.harness.summary import Summary
from benchmarks.harness.trials import Trial, run_trials
from benchmarks.methods import Method, ours
from benchmarks.problems.tasks import Task
from tests.helpers import SQUARE, ripple


def trial(method, task, nrmse, **details):
    return Trial(method, task, seed=0, nrmse=nrmse, seconds=1.0, peak_bytes=1, runs=60, **details)


@pytest.mark.slow
def test_the_stated_error_is_over_the_range_of_the_truth():
    task = Task(ripple, SQUARE, budget=8, test_size=50)
    emulator = ours.emulate(task, seed=0, kernel="matern52")
    points, truth = held_out_runs(task)
    details = emulator.details(points, truth)
    outputs = [run.outputs["y"] for run in emulator.campaign.runs]
    stated_rmse = emulator.campaign.validate().nrmse * (max(outputs) - min(outputs))
    assert details["stated"] * np.ptp(truth) == pytest.approx(stated_rmse)
    assert "curve" not in details
    on_another_scale = replace(emulator, task=replace(task, scored=np.exp))
    assert "stated" not in on_another_scale.details(points, truth)


def test_errors_are_floored_before_releases_are_compared():
    errors = {"default": (9e-5, 4e-3), "previous": (1e-9, 1e-3)}
    tasks = ["dette", "franke"]
    trials = [trial(name, *pair) for name in errors for pair in zip(tasks, errors[name], strict=True)]
    (target,) = accuracy.release_targets(Summary(trials), tasks)
    assert (target.measured, target.met) == ("2.00", False)


def test_honesty_is_judged_on_the_problems_that_state_an_error(capsys):
    trials = [
        trial("default", "franke", 1e-2, coverage=0.9, stated=1e-2),
        trial("default", "dette", 1e-3, coverage=1.0, stated=2e-3),
        trial("default", "ignition_seconds", 1e-3, coverage=1.0),
        trial("first", "franke", 1e-2, coverage=0.8),
    ]
    summary, tasks = Summary(trials), ["franke", "dette", "ignition_seconds"]
    verdicts = [(t.measured, t.met) for t in accuracy.honesty_targets(summary, ["default"], tasks)]
    assert verdicts == [("100.0%", False), ("0.75", True)]
    accuracy.print_honesty(summary, ["default", "first"], tasks)
    assert "| median           | 0.75 (100.0%) | (80.0%) |" in capsys.readouterr().out


@pytest.mark.slow
def test_a_logged_trial_is_run_again_only_for_a_curve_that_it_lacks(tmp_path):
    log, method = tmp_path / "trials.jsonl", Method("ours", {"kernel": "matern52"})
    task = "Ishigami@4"
    log.write_text(json.dumps(trial("quick", task, 7.0)._asdict()) + "\n")
    (logged,) = run_trials({"quick": method}, [task], seeds=1, warm_up=False, log=log)
    assert logged.nrmse == 7.0
    (fresh,) = run_trials({"quick": method.with_curve()}, [task], seeds=1, warm_up=False, log=log)
    assert [share for share, _ in fresh.curve] == list(ours.SHARES)
    assert math.isfinite(fresh.stated)
