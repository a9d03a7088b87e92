"""Simulators that misbehave, and leave files to show what they did. Workers import this, so no torch here."""

import ctypes
import math
import os
import subprocess
import time
from contextlib import suppress

import psutil

PATIENCE = 90
# One input, a starting design of three, and the quickest kernel.
QUICK = {"inputs": [(0, 1)], "kernel": "paper", "seed": 0, "progress": False}


def curve(x):
    return math.sin(5 * x[0])


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "It never happened."
        time.sleep(0.02)
    return found


def ticket(folder):
    """0 for the first caller, 1 for the next, and so on, whatever their processes."""
    number = 0
    while True:
        with suppress(FileExistsError):
            (folder / f"ticket-{number}").touch(exist_ok=False)
            return number
        number += 1


def tickets(folder):
    return len(list(folder.glob("ticket-*")))


def scripted(folder, script):
    """`curve`, but the nth call first does `script[n](folder)`, and returns what that gives, if anything."""

    def simulator(x):
        value = script.get(ticket(folder), lambda _: None)(folder)
        return curve(x) if value is None else value

    return simulator


def spoilt_by(folder, call):
    """`curve`, but the process that makes the given call raises from then on, as after a fatal CUDA error."""

    def simulator(x):
        mark = folder / f"spoilt-{os.getpid()}"
        if ticket(folder) == call:
            mark.touch()
        if mark.exists():
            raise RuntimeError("CUDA error: device-side assert triggered")
        return curve(x)

    return simulator


def side_by_side(folder, workers):
    """`curve`, whose first runs wait for one another. Each notes what `gpus_seen` reads."""

    def simulator(x):
        (folder / f"sees_{os.environ['VIGF_WORKER']}_{os.environ.get('CUDA_VISIBLE_DEVICES')}").touch()
        ticket(folder)
        until(lambda: tickets(folder) >= workers)
        return curve(x)

    return simulator


def gpus_seen(folder):
    """In the order of the workers' numbers."""
    pairs = sorted(file.name.split("_")[1:] for file in folder.glob("sees_*"))
    assert [int(worker) for worker, _ in pairs] == list(range(len(pairs)))
    return [gpus for _, gpus in pairs]


def hang(folder):
    """Start a child, one in another session and one whose parent is gone. Then sleep, holding the GIL."""
    sleep = ["sleep", str(2 * PATIENCE)]
    children = [subprocess.Popen(sleep, start_new_session=new).pid for new in (False, True)]
    orphan = subprocess.check_output(["sh", "-c", f"{' '.join(sleep)} >/dev/null & echo $!"])
    pids = "-".join(map(str, [os.getpid(), *children, int(orphan)]))
    (folder / f"hung-{pids}").touch()
    ctypes.PyDLL(None).sleep(2 * PATIENCE)


def hung(folder):
    """For each call of `hang`, its processes."""
    return [list(map(int, file.name.split("-")[1:])) for file in folder.glob("hung-*")]


def all_dead(folder):
    def alive(pid):
        with suppress(psutil.NoSuchProcess):
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE

    assert hung(folder)
    return not any(alive(pid) for family in hung(folder) for pid in family)


def assert_complete(campaign, count, failed=0):
    """The budget is spent, and every finished run has its own output. Returns the others' errors."""
    runs = campaign.runs
    assert sorted(run.status for run in runs) == ["done"] * (count - failed) + ["failed"] * failed
    assert all(run.outputs == {"y": curve(run.x)} for run in runs if run.status == "done")
    return [run.error for run in runs if run.status == "failed"]


def listening(processes):
    """The addresses on which these processes listen."""
    found = set()
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            found |= {each.laddr.ip for each in process.net_connections() if each.status == "LISTEN"}
    return found
