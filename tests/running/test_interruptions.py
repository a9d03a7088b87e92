"""A runner in a process of its own, and real signals."""

import multiprocessing
import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest

import vigf_torch as vt
from tests.running.simulators import (
    PATIENCE,
    QUICK,
    all_dead,
    assert_complete,
    curve,
    hung,
    scripted,
    tickets,
    until,
)

emulate = partial(vt.emulate, **QUICK)

# As in a notebook: the simulator lives in a __main__ that has no file, and uses its globals.
SCRIPT = """
import pathlib, signal, time
import vigf_torch as vt
from tests.running.simulators import PATIENCE, QUICK, curve, hang, ticket

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits it as ignored.
signal.signal(signal.SIGHUP, signal.SIG_DFL)
FOLDER, WORKERS = pathlib.Path({folder!r}), {workers}

def simulator(x):
    if ticket(FOLDER) >= 4:
        hang(FOLDER) if WORKERS > 1 else time.sleep(PATIENCE)
    return curve(x)

vt.emulate(simulator, budget=9, workers=WORKERS, path={path!r}, **QUICK)
"""


@contextmanager
def stuck_runner(folder, workers, path, **variables):
    """Four runs are done, and every worker hangs in another."""
    script = SCRIPT.format(folder=str(folder), workers=workers, path=path and str(path))
    with subprocess.Popen(
        [sys.executable, "-c", script],
        cwd=Path(__file__).parents[2],
        env={**os.environ, "TMPDIR": str(folder), **variables},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as runner:
        try:
            until(lambda: len(hung(folder)) == workers if workers > 1 else tickets(folder) == 5)
            yield runner
        finally:
            runner.kill()


@pytest.mark.slow
@pytest.mark.parametrize(("workers", "name"), [(2, "runs.db"), (1, None)])
def test_ctrl_c_keeps_the_results_and_says_how_to_resume(tmp_path, workers, name):
    path = name and tmp_path / name
    with stuck_runner(tmp_path, workers, path) as runner:
        os.killpg(runner.pid, signal.SIGINT)
        message = runner.communicate(timeout=PATIENCE)[1]
    assert runner.returncode == -signal.SIGINT
    assert "All 4 finished results are kept" in message
    if path:
        assert f"{path}. To resume, run the same again." in message
        until(lambda: all_dead(tmp_path))
    else:
        path = re.search("To resume, run the same again with path='(.*)'", message)[1]
    before = tickets(tmp_path)
    assert_complete(emulate(scripted(tmp_path, {}), budget=9, path=path, harmless_edit=True), 9)
    assert tickets(tmp_path) - before == 5


@pytest.mark.slow
@pytest.mark.parametrize(("workers", "number"), [(2, signal.SIGTERM), (1, signal.SIGHUP)])
def test_a_schedulers_signal_keeps_the_results_where_the_job_was_submitted(tmp_path, workers, number):
    (home := tmp_path / "home").mkdir()
    with stuck_runner(tmp_path, workers, None, SLURM_SUBMIT_DIR=str(home)) as runner:
        runner.send_signal(number)
        message = runner.communicate(timeout=PATIENCE)[1]
    (path,) = home.glob("*.db")
    assert runner.returncode == 128 + number
    assert message.startswith(f"Stopped by {number.name}. All 4 finished results are kept in {path}.")
    assert_complete(emulate(curve, budget=9, path=path), 9)


def test_signals_are_taken_only_meanwhile_and_never_from_the_user_or_a_fork():
    def simulator(x):
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.apply(signal.getsignal, [signal.SIGTERM]) is signal.SIG_DFL
        assert signal.getsignal(signal.SIGHUP) is signal.SIG_IGN
        return curve(x)

    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        assert_complete(emulate(simulator, budget=1, initial=1), 1)
    finally:
        signal.signal(signal.SIGHUP, before)
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.slow
def test_a_killed_runner_leaves_no_orphans_and_the_next_takes_over(tmp_path):
    path = tmp_path / "runs.db"
    with stuck_runner(tmp_path, 2, path) as runner:
        with pytest.raises(vt.CampaignError, match="Another runner is working on"):
            emulate(lambda x: pytest.fail("The simulator was run."), budget=9, path=path)
        person = vt.Campaign.load(path)
        left = {run.id: run.inputs for run in person.runs if run.status == "pending"}
        (mine,) = person.ask()
        runner.kill()
        until(lambda: all_dead(tmp_path))

    campaign = emulate(curve, budget=9, path=path)
    assert len(left) == 2
    assert left.items() <= {run.id: run.inputs for run in campaign.runs if run.status == "done"}.items()
    assert [run.id for run in campaign.runs if run.status != "done"] == [mine.id]
    person.tell(mine, curve(mine.x))
    assert_complete(campaign, 9)


def test_a_larger_budget_extends_and_the_same_one_runs_nothing(tmp_path):
    simulator, path = scripted(tmp_path, {}), tmp_path / "runs.db"
    first = emulate(simulator, budget=5, path=path).runs
    assert emulate(simulator, budget=5, workers=2, path=path).runs == first
    assert emulate(simulator, budget=8, workers=2, path=path).runs[:5] == first
    assert tickets(tmp_path) == 8
