import ctypes
import multiprocessing
import os
import signal
import threading
from functools import partial

import dask
import psutil
import pytest
from distributed import Client, LocalCluster

import vigf_torch as vt
from tests.running.simulators import (
    QUICK,
    all_dead,
    assert_complete,
    curve,
    gpus_seen,
    hang,
    listening,
    scripted,
    side_by_side,
    spoilt_by,
    tickets,
    until,
)

emulate = partial(vt.emulate, **QUICK)


def local_cluster(folder, workers, threads=1, **options):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=folder,
        **options,
    )


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    # By default Dask gives up on a task after it has killed four workers, each of which is slow to restart.
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster(tmp_path_factory.mktemp("dask"), 2) as cluster,
    ):
        assert listening([psutil.Process(), *psutil.Process().children()]) == {"127.0.0.1"}
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.slow
def test_the_same_point_really_runs_twice(client, tmp_path):
    simulator, kept = scripted(tmp_path, {}), []

    class Hoarder:
        """Dask answers a call from memory for as long as someone holds its future."""

        def submit(self, *arguments):
            kept.append(client.get_executor().submit(*arguments))
            return kept[-1]

    first, second = (emulate(simulator, budget=3, workers=2, executor=Hoarder()) for _ in range(2))
    assert first.runs == second.runs
    assert tickets(tmp_path) == 6


def test_workers_never_load_torch(client):
    assert_complete(emulate(lambda x: curve(x), budget=6, workers=2, executor=client), 6)
    assert not any(client.run(lambda: "torch" in __import__("sys").modules).values())


@pytest.mark.slow
def test_a_timeout_kills_the_run_and_all_that_it_started(client, tmp_path):
    campaign = emulate(scripted(tmp_path, {0: hang}), budget=4, workers=2, executor=client, timeout=1.5)
    until(lambda: all_dead(tmp_path))
    assert assert_complete(campaign, 4, failed=1) == ["Timed out after 1.5 s, and was stopped."]


@pytest.mark.slow
def test_a_run_that_kills_its_process_fails_alone(client):
    fatal = emulate(curve, budget=3).runs[1].x[0]
    campaign = emulate(
        lambda x: os._exit(7) if x[0] == fatal else curve(x), budget=6, workers=2, executor=client
    )
    assert assert_complete(campaign, 6, failed=1) == ["The simulator's process died with exit code 7."]
    assert campaign.runs[1].status == "failed"


@pytest.mark.slow
def test_a_run_whose_worker_dies_starts_once_more(client, tmp_path):
    def kill_the_worker(_):
        os.kill(os.getppid(), signal.SIGKILL)

    assert_complete(emulate(scripted(tmp_path, {1: kill_the_worker}), budget=3, executor=client), 3)
    assert tickets(tmp_path) == 4


@pytest.mark.slow
def test_a_process_in_which_a_run_raised_makes_no_more_runs(client, tmp_path):
    assert_complete(emulate(spoilt_by(tmp_path, 3), budget=8, workers=2, executor=client), 8, failed=1)


@pytest.mark.slow
def test_a_run_that_holds_the_gil_is_made_once(tmp_path):
    def hold_the_gil(_):
        ctypes.PyDLL(None).sleep(8)  # Dask waits for at least ten heartbeats, which take five seconds.

    with (
        dask.config.set({"distributed.scheduler.worker-ttl": "1s"}),
        local_cluster(tmp_path, 1) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        assert_complete(emulate(scripted(tmp_path, {1: hold_the_gil}), budget=3, executor=client), 3)
        assert "worker-ttl-timed-out" not in str(client.get_events("scheduler"))
    assert tickets(tmp_path) == 3


@pytest.mark.slow
def test_each_thread_of_each_worker_has_another_gpu_first(tmp_path):
    with (
        local_cluster(tmp_path, 2, threads=2, env={"CUDA_VISIBLE_DEVICES": "0,1,2,3"}) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        emulate(side_by_side(tmp_path, 4), budget=4, initial=4, workers=4, executor=client)
    assert gpus_seen(tmp_path) == ["0,1,2,3", "1,2,3,0", "2,3,0,1", "3,0,1,2"]


@pytest.mark.slow
def test_a_stored_result_is_released_so_that_dask_never_recomputes_it(client, cluster, tmp_path):
    def wait_for_leave(folder):
        until((folder / "go").exists)

    def watch():
        try:
            until(lambda: tickets(tmp_path) == 3 and len(cluster.scheduler.tasks) == 1)
            released.append(True)
        finally:
            (tmp_path / "go").touch()

    released = []
    threading.Thread(target=watch).start()
    emulate(scripted(tmp_path, {2: wait_for_leave}), budget=3, executor=client)
    assert released


@pytest.mark.slow
def test_a_closed_client_stops_the_campaign_and_it_resumes(client, tmp_path):
    def wait_for_leave(folder):
        until((folder / "go").exists)

    def close():
        until(lambda: tickets(tmp_path) == 4)
        client.close()
        (tmp_path / "go").touch()

    simulator, path = scripted(tmp_path, {3: wait_for_leave}), tmp_path / "runs.db"
    threading.Thread(target=close).start()
    for _ in ("in mid-campaign", "from the start"):
        with pytest.raises(vt.CampaignError, match="executor broke"):
            emulate(simulator, budget=6, executor=client, path=path)
    assert_complete(emulate(simulator, budget=6, path=path), 6)
    assert tickets(tmp_path) == 7


@pytest.mark.slow
def test_a_simulator_may_use_multiprocessing(client):
    def simulator(x):
        with multiprocessing.get_context("fork").Pool(1) as pool:
            return pool.apply(curve, [x])

    assert_complete(emulate(simulator, budget=3, executor=client), 3)
