import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial

import pytest

import vigf_torch as vt
from tests.helpers import slow
from tests.running.simulators import (
    QUICK,
    all_dead,
    assert_complete,
    curve,
    gpus_seen,
    hang,
    scripted,
    side_by_side,
    spoilt_by,
    ticket,
    tickets,
    until,
)
from vigf_torch.running import gpus

emulate = partial(vt.emulate, **QUICK)
threads = partial(ThreadPoolExecutor, 2)
processes = partial(ProcessPoolExecutor, 2, multiprocessing.get_context("spawn"))


def test_a_lambda_runs_in_other_processes_that_never_load_torch(capfd):
    campaign = emulate(
        lambda x: (
            print("chatter") or {"y": curve(x), "pid": os.getpid(), "torch": int("torch" in sys.modules)}
        ),
        budget=6,
        workers=2,
    )
    pids = {run.outputs["pid"] for run in campaign.runs}
    assert len(pids) <= 2
    assert os.getpid() not in pids
    assert not any(run.outputs["torch"] for run in campaign.runs)
    printed = capfd.readouterr()
    assert (printed.out, printed.err.count("chatter")) == ("", 6)


SPAWNING = """
import multiprocessing
import vigf_torch as vt

def cube(x):
    return x[0] ** 3

def study():
    print(vt.emulate(cube, [(0, 1)], budget=3, workers=2, progress=False))

if __name__ == "__main__":
    multiprocessing.get_context("spawn").Process(target=study).start()
"""


@pytest.mark.slow
def test_a_scripts_function_reaches_the_workers_of_a_spawned_campaign(tmp_path):
    (tmp_path / "script.py").write_text(SPAWNING)
    assert "3 done" in subprocess.check_output([sys.executable, tmp_path / "script.py"], text=True)


def test_what_cannot_be_sent_is_refused_but_runs_on_threads():
    lock = threading.Lock()

    def simulator(x):
        with lock:
            return curve(x)

    with pytest.raises(vt.InputError, match="cannot be sent to another process"):
        emulate(simulator, budget=5, workers=2)
    with threads() as pool:
        assert_complete(emulate(simulator, budget=5, workers=2, executor=pool), 5)


def test_a_free_worker_does_not_wait_for_a_slow_one(tmp_path):
    def outlast_the_rest(folder):
        until(lambda: tickets(folder) == 9)

    assert_complete(emulate(scripted(tmp_path, {0: outlast_the_rest}), budget=9, workers=2), 9)


def test_batches_go_in_lock_step(tmp_path):
    path, seen = tmp_path / "runs.db", []

    def simulator(x):
        runs = vt.Campaign.load(path).runs
        number = next(run.id for run in runs if run.x[0] == x[0])
        seen.append((number, len(runs), min(run.id for run in runs if run.status == "pending")))
        return curve(x)

    with threads() as pool:
        assert_complete(emulate(simulator, budget=9, batch_size=4, workers=2, executor=pool, path=path), 9)
    batches = [range(3), range(3, 7), range(7, 9)]
    for number, asked, oldest_pending in seen:
        assert any(number in batch and oldest_pending in batch and asked == batch.stop for batch in batches)


def test_a_run_fails_alone_and_says_why(tmp_path):
    mishaps = {
        "ZeroDivisionError": lambda _: 1 / 0,
        "y = nan": lambda _: float("nan"),
        "SystemExit: 3": lambda _: sys.exit(3),
        "exit code 4": lambda _: os._exit(4),
        "signal 9": lambda _: os.kill(os.getpid(), signal.SIGKILL),
    }
    simulator = scripted(tmp_path, dict(enumerate(mishaps.values(), start=2)))
    errors = assert_complete(emulate(simulator, budget=10, workers=2), 10, failed=5)
    assert all(reason in " ".join(errors) for reason in mishaps)


@pytest.mark.slow
@pytest.mark.parametrize("executor", [nullcontext, threads, processes], ids=["local", "threads", "processes"])
def test_a_timeout_kills_the_run_and_all_that_it_started(tmp_path, executor):
    with executor() as pool:
        campaign = emulate(scripted(tmp_path, {0: hang}), budget=4, workers=2, executor=pool, timeout=1.5)
        until(lambda: all_dead(tmp_path))
    assert assert_complete(campaign, 4, failed=1) == ["Timed out after 1.5 s, and was stopped."]


@pytest.mark.slow
@pytest.mark.parametrize("executor", [nullcontext, processes], ids=["local", "processes"])
def test_a_process_in_which_a_run_raised_makes_no_more_runs(tmp_path, executor):
    with executor() as pool:
        assert_complete(emulate(spoilt_by(tmp_path, 3), budget=8, workers=2, executor=pool), 8, failed=1)


@pytest.mark.slow
def test_each_worker_has_a_gpu_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,GPU-8932f937,1")
    emulate(side_by_side(tmp_path, 3), budget=5, workers=3)
    assert gpus_seen(tmp_path) == ["4", "GPU-8932f937", "1"]


@pytest.mark.parametrize(
    ("visible", "workers", "shares"),
    [
        ("0,1,2,3", 2, ["0,1", "2,3"]),
        ("0,1,2,3", 3, ["0", "1", "2"]),
        ("2, 3", 3, ["2", "3", "2"]),
        ("0,1,2", None, ["0,1,2", "1,2,0", "2,0,1"]),
        ("0,1,-1,3", 3, ["0", "1", "0"]),
        ("0,1,2,3", 1, [None]),
        ("", 2, [None, None]),
    ],
)
def test_gpus_are_shared_equally(monkeypatch, visible, workers, shares):
    monkeypatch.setenv(gpus.VISIBLE, visible)
    environments = [gpus.environment_of(worker, workers, gpus.visible()) for worker in range(len(shares))]
    assert [environment.get(gpus.VISIBLE) for environment in environments] == shares


def test_the_driver_is_asked_for_the_gpus_if_none_are_named(tmp_path, monkeypatch):
    listing = "GPU 0: NVIDIA H100 (UUID: GPU-5d5b)\\nGPU 1: NVIDIA H100 (UUID: GPU-77aa)\\n"
    (program := tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\nprintf '{listing}'")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.delenv(gpus.VISIBLE, raising=False)
    assert gpus.visible() == ["0", "1"]


def test_retries_repeat_a_run_and_cost_no_budget(tmp_path):
    script = {1: lambda _: os._exit(1), 2: lambda _: 1 / 0} | dict.fromkeys([4, 5, 6], lambda _: float("inf"))
    campaign = emulate(scripted(tmp_path, script), budget=5, retries=2, timeout=600)
    assert_complete(campaign, 5, failed=1)
    assert campaign.runs[2].status == "failed"
    assert tickets(tmp_path) == 9


@pytest.mark.parametrize("workers", [1, slow(4)])
def test_a_simulator_that_never_works_stops_early_and_can_be_mended(tmp_path, workers):
    options = {"budget": 8, "workers": workers, "path": tmp_path / "runs.db"}
    with pytest.raises(vt.CampaignError, match=r"All [34] runs failed.*No such file.*mesh"):
        emulate(lambda x: (tmp_path / "mesh").read_text(), **options)
    assert_complete(emulate(curve, **options), 8)


def test_a_level_that_never_works_stops_early_and_can_be_mended(tmp_path):
    options = {"budget": 12, "initial": [4, 3], "workers": 2, "path": tmp_path / "runs.db"}
    with pytest.raises(vt.CampaignError, match=r"All 3 runs at level 1 failed.*ZeroDivisionError"):
        emulate([curve, lambda x: 1 / 0], **options)
    assert_complete(emulate([curve, curve], **options), 12)


def test_a_persons_pending_runs_do_not_make_one_failure_total(tmp_path):
    path = tmp_path / "runs.db"
    vt.Campaign([(0, 1)], kernel="paper", seed=0, path=path).ask(2)
    campaign = emulate(scripted(tmp_path, {0: lambda _: 1 / 0}), budget=5, path=path)
    assert [run.status for run in campaign.runs] == ["pending", "pending", "failed", "done", "done"]


@pytest.mark.parametrize("batch_size", [None, slow(3)])
def test_runs_in_flight_count_against_a_budget_of_costs(tmp_path, batch_size):
    def counted(x):
        ticket(tmp_path)
        return curve(x)

    options = {"costs": [1, 3], "initial": [4, 3], "workers": 3, "batch_size": batch_size}
    runs = emulate([counted, counted], budget=21.5, **options).runs
    assert sum([1, 3][run.level] for run in runs) == 21
    assert tickets(tmp_path) == len(runs)


def test_a_broken_pool_stops_the_campaign_and_it_resumes(tmp_path):
    simulator, path = scripted(tmp_path, {3: lambda _: os._exit(1)}), tmp_path / "runs.db"
    with (
        processes() as pool,
        pytest.raises(vt.CampaignError, match=r"executor broke.*BrokenProcessPool") as caught,
    ):
        emulate(simulator, budget=6, executor=pool, path=path)
    assert "All 3 finished results are kept" in caught.value.__notes__[0]
    assert_complete(emulate(simulator, budget=6, path=path), 6)
    assert tickets(tmp_path) == 7


@pytest.mark.parametrize("budget", [3, 6], ids=["with nothing more to submit", "with more"])
def test_an_executor_that_is_shut_down_stops_the_campaign_and_it_resumes(tmp_path, budget):
    path = tmp_path / "runs.db"

    class Doomed(ThreadPoolExecutor):
        def submit(self, *arguments):
            future = super().submit(*arguments)
            if ticket(tmp_path) == 2:
                self.shutdown(wait=False, cancel_futures=True)
                go.set()
            return future

    go = threading.Event()
    with Doomed(1) as pool, pytest.raises(vt.CampaignError, match="executor broke"):
        emulate(lambda x: go.wait() and curve(x), budget=budget, workers=3, executor=pool, path=path)
    assert_complete(emulate(curve, budget=budget, path=path), budget)
