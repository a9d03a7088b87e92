"""A campaign's file under several processes and threads, kills and a full disk.

Each scene runs in a fresh interpreter, which is safe to fork and has not loaded torch.
"""

import itertools
import json
import multiprocessing
import os
import pickle
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest

import vigf_torch as vt
from benchmarks.correctness.storage import kill_at_random, pending
from vigf_torch.errors import CampaignError

SQUARE = [(0, 1), (0, 1)]
FORK = multiprocessing.get_context("fork")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "campaign.db"


def elsewhere(scene, path):
    """What `scene(path)` returns in a new process."""
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2]), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, __file__, scene.__name__, path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, start_new_session=True) as child:
        try:
            output, _ = child.communicate(timeout=300)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
    assert child.returncode == 0
    return json.loads(output)


def in_forks(work, count):
    """What `work(number)` returns in each of `count` processes that start together."""
    start, results = FORK.Barrier(count), FORK.SimpleQueue()

    def child(number):
        start.wait()
        results.put(work(number))

    children = [FORK.Process(target=child, args=(number,)) for number in range(count)]
    for each in children:
        each.start()
    for each in children:
        each.join()
    assert [each.exitcode for each in children] == [0] * count
    return [results.get() for _ in children]


def ask_and_tell(campaign, count):
    told = []
    for _ in range(count):
        (run,) = campaign.ask()
        campaign.tell(run, float(np.sin(5 * run.x[0]) + run.x[1]))
        told.append([run.id, run.inputs, run.outputs])
    return told


def assert_all_kept_once(path, shares, count):
    runs = vt.Campaign.load(path).runs
    told = sorted((each for share in shares for each in share), key=lambda each: each[0])
    assert told == [[run.id, run.inputs, run.outputs] for run in runs]
    assert len({tuple(run.x) for run in runs}) == count
    assert list(path.parent.iterdir()) == [path]


def look_and_tell(path):
    campaign = vt.Campaign.load(path)
    seen = [run.outputs for run in campaign.runs]
    campaign.tell(1, 2.0)
    campaign.cancel(2)
    campaign.add([0.5, 0.5], 3.0)
    return seen, "torch" in sys.modules


def test_results_pass_between_processes_at_once_and_without_torch(path):
    campaign = vt.Campaign(SQUARE, path=path)
    campaign.tell(campaign.ask(3)[0], 1.0)
    assert elsewhere(look_and_tell, path) == [[{"y": 1.0}, {}, {}], False]
    assert [run.status for run in campaign.runs] == ["done", "done", "cancelled", "done"]


def eight_at_once(path):
    vt.Campaign(SQUARE).ask()  # Loads torch once for all.
    return in_forks(lambda _: ask_and_tell(vt.Campaign(SQUARE, path=path), 3), 8)


@pytest.mark.slow
def test_eight_processes_create_ask_and_tell_on_one_file(path):
    assert_all_kept_once(path, elsewhere(eight_at_once, path), 24)


def create_at_once(path):
    def seed(file):
        return vt.Campaign(SQUARE, path=file).settings.seed

    return [in_forks(lambda _, n=n: seed(f"{path}{n}"), 8) for n in range(10)]


@pytest.mark.slow
def test_processes_that_create_a_file_at_once_agree_on_its_seed(path):
    assert [len(set(seeds)) for seeds in elsewhere(create_at_once, path)] == [1] * 10


def tell_in_forks(path):
    campaign = vt.Campaign(SQUARE, path=path)
    runs = pending(campaign, np.random.default_rng(0).random((40, 2)))
    in_forks(lambda number: [campaign.tell(run, run.id) for run in runs[number::4]], 4)
    campaign.add([0.5, 0.5], 40)
    return [run.outputs["y"] for run in campaign.runs]


def test_forks_of_an_open_campaign_share_its_file(path):
    assert elsewhere(tell_in_forks, path) == list(range(41))


@pytest.mark.parametrize("shared", [True, False])
def test_threads_ask_and_tell(path, shared):
    campaign = vt.Campaign(SQUARE, initial=16, path=path)
    with ThreadPoolExecutor(4) as pool:
        shares = list(
            pool.map(lambda _: ask_and_tell(campaign if shared else vt.Campaign.load(path), 5), range(4))
        )
    assert_all_kept_once(path, shares, 20)


def kills(path):
    return kill_at_random(path, 30)


@pytest.mark.slow
def test_kills_lose_no_acknowledged_result(path):
    acknowledged, lost, _ = elsewhere(kills, path)
    assert lost == 0 < acknowledged


def change_at_once(path):
    (campaign := vt.Campaign(SQUARE, path=path)).add(np.random.default_rng(0).random((24, 2)), np.zeros(24))

    def change(number):
        own = vt.Campaign.load(path)
        own.revise([(0, 2 + number), (0, 1)])
        for run in range(number, 24, 8):
            own.exclude(run)
            own.include(run)
            own.amend(run, None)
            own.retry(run)
            own.tell(run, -1)
            own.amend(run, run)

    in_forks(change, 8)
    revisions = [change for change in campaign.history() if change.action == "revise"]
    follow = [later.old == earlier.new for earlier, later in itertools.pairwise(revisions)]
    return [run.outputs["y"] for run in campaign.runs], len(campaign.history()), follow


def test_eight_processes_change_one_file(path):
    assert elsewhere(change_at_once, path) == [list(range(24)), 8 + 5 * 24, [True] * 7]


def migrate_until_killed(path):
    """The writer is killed at each statement in turn, and then at random moments of the commit."""
    old, outcomes = Path(__file__).with_name("formats") / "1.db", set()
    before = vt.Campaign.load(shutil.copyfile(old, path)).runs
    run = next(each.id for each in before if each.status == "done")

    def change(last):
        campaign, statements, connect = vt.Campaign.load(path), itertools.count(), sqlite3.connect

        def die(statement):
            if next(statements) == last:
                os.kill(os.getpid(), signal.SIGKILL)
            if statement == "COMMIT" and last < 0:
                signal.setitimer(signal.ITIMER_REAL, -last * 4e-5)  # Its signal ends the process.

        def traced(*arguments, **options):
            (connection := connect(*arguments, **options)).set_trace_callback(die)
            return connection

        sqlite3.connect = traced
        pickle.loads(pickle.dumps(campaign)).amend(run, {"lift": 77.0})

    for last in range(-40, 40):
        shutil.copyfile(old, path)
        (child := FORK.Process(target=change, args=(last,))).start()
        child.join()
        campaign = vt.Campaign.load(path)
        assert [each for each in campaign.runs if each.id != run] == [
            each for each in before if each.id != run
        ]
        with closing(sqlite3.connect(path)) as connection:
            (version,) = connection.execute("PRAGMA user_version").fetchone()
        outcomes.add((version, len(campaign.history()), campaign.runs[run].outputs["lift"] == 77))
    return sorted(outcomes)


@pytest.mark.slow
def test_a_kill_leaves_a_file_of_format_1_as_it_was_or_wholly_migrated(path):
    assert elsewhere(migrate_until_killed, path) == [[1, 0, False], [4, 1, True]]


def as_another_user(_):
    """Root may write anywhere, so the fork gives that up."""
    vt.emulate(np.sum, SQUARE, budget=7, kernel="paper", progress=False)  # Its modules are ours to read.
    found = []
    with tempfile.TemporaryDirectory() as name:
        old = shutil.copyfile(Path(__file__).with_name("formats") / "1.db", Path(name, "old.db"))
        vt.Campaign(SQUARE, kernel="paper", path=Path(name, "runs.db")).path.chmod(0o666)
        Path(name, "runs.db-runner").touch(0o644)

        def work(_):
            os.setuid(65534)
            resumed = vt.emulate(np.sum, SQUARE, budget=7, path=Path(name, "runs.db"), progress=False)
            return len(resumed.runs), len(vt.Campaign.load(old).runs) > 0

        for mode in (0o1777, 0o777):  # In the first, only its owner may remove a file.
            Path(name).chmod(mode)
            found += in_forks(work, 1)
    return found


@pytest.mark.slow
@pytest.mark.skipif(os.geteuid() != 0, reason="Needs root, to become another user.")
def test_another_user_takes_over_a_stale_lock_and_reads_a_read_only_file(path):
    assert elsewhere(as_another_user, path) == [[7, True]] * 2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="Needs Linux and a C compiler.")
def test_a_file_system_without_locks_is_refused_at_once(path, tmp_path):
    source = """
        #include <errno.h>
        #include <linux/fcntl.h>
        #include <sys/syscall.h>
        long syscall(long, ...);
        int fcntl(int file, int command, long argument) {
            if (command == F_SETLK || command == F_SETLKW || command == F_GETLK) return errno = ENOLCK, -1;
            return syscall(SYS_fcntl, file, command, argument);
        }
        int fcntl64(int file, int command, long argument) { return fcntl(file, command, argument); }
    """
    library = tmp_path / "no_locks.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=source, text=True, check=True)
    vt.Campaign(SQUARE, path=path)
    for name in (path, tmp_path / "new.db"):
        command = [
            sys.executable,
            "-c",
            f"import vigf_torch as vt; vt.Campaign({SQUARE}, path={str(name)!r})",
        ]
        done = subprocess.run(
            command, env=os.environ | {"LD_PRELOAD": str(library)}, capture_output=True, timeout=90
        )
        assert b"cannot lock files: No locks available" in done.stderr


def fill_the_disk(path):
    campaign = vt.Campaign(SQUARE, path=path)
    runs = pending(campaign, np.random.default_rng(0).random((100, 2)))
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    # No room for the journal, room for a part of it, and no room for the file to grow.
    for limit in (0, 6000, path.stat().st_size):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))
        told = [run for run in runs if run.status == "failed"]
        with pytest.raises(CampaignError, match=r"Could not write to .*campaign\.db.*disk has room"):  # noqa: PT012
            for run in runs[len(told) :]:
                campaign.tell(run, None, "long " * 100)
                told.append(run)
        with pytest.raises(CampaignError, match="Could not write to"):
            campaign.add(np.full((500, 2), 0.5), {"lost": np.ones(500)})
        assert [run.status for run in runs] == ["failed"] * len(told) + ["pending"] * (100 - len(told))
        assert campaign.runs == vt.Campaign.load(path).runs == runs
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    campaign.tell(runs[-1], {"kept": 1.0})
    return len(told)


def test_a_full_disk_loses_nothing_and_the_campaign_goes_on(path):
    told = elsewhere(fill_the_disk, path)
    runs = vt.Campaign.load(path).runs
    assert sum(run.status == "failed" for run in runs) == told > 0
    assert runs[-1].outputs == {"kept": 1.0}


def interrupt_a_wait(path):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    campaign = vt.Campaign(SQUARE, path=path)
    with closing(sqlite3.connect(path, isolation_level=None, check_same_thread=False)) as other:
        other.execute("BEGIN IMMEDIATE")
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        with pytest.raises(KeyboardInterrupt):
            campaign.add([0.1, 0.1], 1.0)
        threading.Timer(0.5, other.rollback).start()
        campaign.add([0.2, 0.2], 2.0)
    return [run.outputs for run in vt.Campaign.load(path).runs]


@pytest.mark.slow
def test_a_writer_waits_for_the_lock_and_heeds_ctrl_c(path):
    assert elsewhere(interrupt_a_wait, path) == [{"y": 2.0}]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](Path(sys.argv[2]))))
