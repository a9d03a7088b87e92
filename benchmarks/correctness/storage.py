"""What a campaign's file survives, and what storing a result costs."""

import argparse
import multiprocessing
import signal
import sqlite3
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import numpy as np

import vigf_torch as vt
from benchmarks.harness.tables import Target, print_table, print_targets
from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.store import DURABILITY, Store

INPUTS = [(0, 1)] * 4
KILLS, SIZES, REPEATS, MOST_RATIO = 100, (200, 2000), 200, 3


class Kills(NamedTuple):
    acknowledged: int
    lost: int
    in_a_write: int


def pending(campaign: vt.Campaign, X: np.ndarray) -> list[vt.Run]:
    """What `ask` stores, without its search."""
    ledger = Ledger(campaign.settings, Store(campaign.path))
    with ledger.writing():
        ids = [ledger.open(x, 0).id for x in X]
    return campaign.runs[ids[0] : ids[-1] + 1]


def opened(path: Path) -> vt.Campaign:
    """With the bounds that it has come to have. Its history must lead to them, and to each run's status."""
    campaign = vt.Campaign.load(path) if Store(path).settings() else vt.Campaign(INPUTS, path=path)
    latest = {(change.run, key): value for change in campaign.history() for key, value in change.new.items()}
    found = {(run.id, "status"): run.status for run in campaign.runs} | {
        (None, key): value for key, value in campaign.settings.record().items()
    }
    # Telling a run that was retried is no change of the history's.
    if any(found[key] != latest[key] != "pending" for key in latest.keys() & found.keys()):
        raise RuntimeError("A change was only half made.")
    return campaign


def tell_until_killed(path: Path, acknowledge: Connection) -> None:
    campaign, rng = opened(path), np.random.default_rng()
    while True:
        (run,) = pending(campaign, rng.random((1, len(INPUTS))))
        campaign.tell(run, value := rng.normal())
        if run.id % 2:  # Every other result is reached by way of each kind of change.
            campaign.exclude(run)
            campaign.revise([(0, 2 + run.id), *INPUTS[1:]], criterion="mse" if run.id % 4 == 1 else "vigf")
            campaign.include(run)
            campaign.amend(run, None)
            campaign.retry(run)
            campaign.tell(run, value := rng.normal())
        acknowledge.send((run.id, run.inputs, value))


def kill_at_random(path: Path, kills: int) -> Kills:
    """Kill a writer again and again, and each time look for every result that `tell` has acknowledged."""
    rng, told, lost, in_a_write = np.random.default_rng(0), [], set(), 0
    for kill in range(kills):
        reader, writer = multiprocessing.Pipe(duplex=False)
        child = multiprocessing.get_context("fork").Process(target=tell_until_killed, args=(path, writer))
        child.start()
        writer.close()
        if kill % 4:  # The other kills may land while the file is being made, opened or recovered.
            reader.poll(60)
        time.sleep(rng.uniform(0, 0.04))
        child.kill()
        child.join()
        if child.exitcode != -signal.SIGKILL:
            raise RuntimeError("The writer ended before it was killed.")
        with reader, suppress(EOFError):
            while True:
                told.append(reader.recv())
        in_a_write += path.with_name(f"{path.name}-journal").exists()
        kept = {run.id: (run.inputs, run.outputs.get("y")) for run in opened(path).runs}
        lost |= {number for number, inputs, value in told if kept.get(number) != (inputs, value)}
    return Kills(len(told), len(lost), in_a_write)


def bare_database(path: Path, size: int, pragmas: Sequence[str]) -> sqlite3.Connection:
    connection = sqlite3.connect(path, isolation_level=None)
    for statement in (*pragmas, "CREATE TABLE results (y REAL)", "BEGIN"):
        connection.execute(statement)
    connection.executemany("INSERT INTO results VALUES (?)", [(0.5,)] * size)
    connection.execute("COMMIT")
    return connection


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def costs(folder: Path, size: int) -> list[float]:
    """Median seconds, taken in turn: `tell`, a bare commit as durable, and one with SQLite's defaults."""
    campaign = vt.Campaign(INPUTS, path=folder / f"campaign-{size}.db")
    X = np.random.default_rng(0).random((size + REPEATS, len(INPUTS)))
    campaign.add(X[:size], X[:size].sum(axis=1))
    with (
        closing(bare_database(folder / f"durable-{size}.db", size, DURABILITY)) as durable,
        closing(bare_database(folder / f"default-{size}.db", size, ())) as default,
    ):
        commits = [partial(each.execute, "INSERT INTO results VALUES (0.5)") for each in (durable, default)]
        times = [
            [seconds(call) for call in (partial(campaign.tell, run, run.x.sum()), *commits)]
            for run in pending(campaign, X[size:])
        ]
    return np.median(times, axis=0).tolist()


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks storage", description=__doc__)
    parser.add_argument("--folder", default=".", help="on the disk to measure")
    with tempfile.TemporaryDirectory(dir=parser.parse_args().folder) as folder:
        kills = kill_at_random(Path(folder, "killed.db"), KILLS)
        by_size = {size: costs(Path(folder), size) for size in SIZES}
    print_table(
        "Storing a result, in ms",
        ("Runs", "tell", "Bare commit, as durable", "Bare commit, SQLite's defaults"),
        [(str(size), *(f"{1000 * each:.2f}" for each in times)) for size, times in by_size.items()],
    )
    found = f"{kills.lost} of {kills.acknowledged} ({kills.in_a_write} kills left a journal)"
    targets = [Target(f"Results lost in {KILLS} kills", "0", found, kills.lost == 0 < kills.acknowledged)]
    for size, (tell, bare, _) in by_size.items():
        what = f"tell over a bare commit, at {size:,} runs"
        targets.append(Target(what, f"≤ {MOST_RATIO}", f"{tell / bare:.2f}", tell <= MOST_RATIO * bare))
    print_targets(targets)
    return int(not all(target.met for target in targets))
