"""The commands that change a campaign, and the one that lists the changes."""

import json
from pathlib import Path
from typing import Any

import click
import numpy as np

from vigf_torch.campaign.history import Change
from vigf_torch.campaign.runs import counts
from vigf_torch.cli import running
from vigf_torch.cli.arguments import study_argument
from vigf_torch.cli.console import console
from vigf_torch.cli.study import Study
from vigf_torch.errors import InputError, say
from vigf_torch.support.words import counted
from vigf_torch.tables.writer import write_csv

ids_argument = click.argument("ids", metavar="ID...", type=int, nargs=-1, required=True)


@click.command()
@study_argument
@ids_argument
def cancel(path: Path, ids: tuple[int, ...]) -> None:
    """Give up pending runs, so that their places are free."""
    with console():
        campaign = Study(path).open()
        with campaign.driver.transaction():
            for run_id in ids:
                campaign.cancel(run_id)
        say(f"Cancelled {len(set(ids))}. Still pending: {counts(campaign.runs)['pending']}.")


@click.command()
@study_argument
@ids_argument
@click.option("--reason", help="Why, for the record.")
@click.option("--undo", is_flag=True, help="Take the runs back.")
def exclude(path: Path, ids: tuple[int, ...], reason: str | None, undo: bool) -> None:
    """Leave results out of the emulator. They are kept."""
    with console():
        campaign = Study(path).read()  # A run may have to go before a new scale can be taken up.
        with campaign.driver.transaction():
            for run_id in ids:
                campaign.include(run_id) if undo else campaign.exclude(run_id, reason)
        done = f"{'Included' if undo else 'Excluded'} {counted(len(set(ids)), 'run')}"
        say(f"{done}. Excluded in all: {counts(campaign.runs)['excluded']}.")


@click.command()
@study_argument
@click.argument("ids", metavar="[ID]...", type=int, nargs=-1)
def retry(path: Path, ids: tuple[int, ...]) -> None:
    """Make failed runs pending again: all, or those named.

    `vigf run` makes them first, at no further cost to the budget.
    """
    with console():
        if runs := Study(path).open().retry(ids or None):
            say(f"Pending again: {counted(len(runs), 'run')}, for `vigf run`, or for you to make and tell.")
        else:
            say("No run inside the bounds has failed.")


@click.command()
@study_argument
@click.option("--held", multiple=True, metavar="NAME=VALUE", help="What a new input was in the runs so far.")
def revise(path: Path, held: tuple[str, ...]) -> None:
    """Take up the changes to the study file.

    They may be to bounds, scales and distributions, the aim, the outputs, the criterion, the kernel or the
    transform, or new inputs. A feasibility test that the file no longer names is removed.
    """
    with console():
        changes = Study(path).revise(dict(map(_held, held)))
        say(f"Revised: {'; '.join(changes)}." if changes else "There is nothing to revise.")


@click.command()
@study_argument
def reread(path: Path) -> None:
    """Read the outputs again from the runs' folders.

    Use it after mending a pattern or adding an output. The history keeps any value that it replaces.
    """
    with console():
        say(running.reread(Study(path)))


@click.command()
@study_argument
def accept(path: Path) -> None:
    """Say that an edit of the simulator is harmless.

    Otherwise `vigf run` repeats a finished run, and goes on only if the result is the same.
    """
    with console():
        say(running.accept(Study(path)))


@click.command()
@study_argument
def history(path: Path) -> None:
    """Print every change to the campaign as CSV."""
    with console() as out:
        write_csv(out, Change._fields, map(_row, Study(path).read().history()))


COMMANDS = (cancel, exclude, retry, revise, reread, accept, history)


def _held(text: str) -> tuple[str, str]:
    name, _, value = text.rpartition("=")
    if not name.strip():
        raise InputError(f"--held: expected a name and a number, as in load=1000, got {text!r}.")
    return name.strip(), value.strip()


def _row(change: Change) -> list[str | int | None]:
    old, new = (
        json.dumps(values, ensure_ascii=False, default=_listed) for values in (change.old, change.new)
    )
    return [change.time.isoformat(timespec="seconds"), change.action, change.run, old, new]


def _listed(array: np.ndarray) -> Any:
    """JSON has no NaN, which a rejected array may hold."""
    cells = array.astype(object)
    cells[~np.isfinite(array)] = None
    return cells.tolist()
