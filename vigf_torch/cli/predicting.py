"""Predicts at the points of a file of any length, in bounded memory."""

import tempfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.cli.points import input_numeral
from vigf_torch.cli.study import STD, Study
from vigf_torch.cli.tables.header import Wanted
from vigf_torch.cli.tables.reader import Dialect, read_table
from vigf_torch.cli.tables.writer import write_csv
from vigf_torch.errors import InputError, warn
from vigf_torch.space import Space

BLOCK_CELLS = 2**16


def predict(study: Study, path: Path, dialect: Dialect, out: IO[str]) -> None:
    """The whole file is read first, onto the disk, so that a bad row leaves no half of a table behind."""
    campaign = study.open(**study.for_fitting())
    ledger, space = campaign._ledger, campaign._space
    if not ledger.having("done", level=ledger.levels - 1):
        where = " at the highest level" if ledger.levels > 1 else ""
        raise InputError(f"{study.path} has no finished run{where} yet. Use `vigf run`, or ask and tell.")
    header = list(space.names)
    for name in ledger.output_names:
        if name in header or name + STD in header:
            raise InputError(f"The column of the output {name!r} has the name of another. Rename that.")
        header += [name, name + STD]
    size = max(1, BLOCK_CELLS // len(header))
    with tempfile.TemporaryFile() as spool:
        outside = set()
        for points in _read(path, space, dialect, size):
            outside.update(space.outside(points))
            spool.write(points.tobytes())
        if outside:
            names = ", ".join(name for name in space.names if name in outside)
            warn(f"Some points lie outside the bounds of {names}, so the emulator extrapolates.")
        spool.seek(0)
        blocks = iter(lambda: spool.read(size * space.bounds[0].nbytes), b"")
        write_csv(
            out, header, _rows(campaign, (np.frombuffer(b).reshape(-1, space.dim).copy() for b in blocks))
        )


def _read(path: Path, space: Space, dialect: Dialect, size: int) -> Iterator[np.ndarray]:
    with read_table(path, Wanted(space.names, [space.names]), dialect) as table:
        points = ([float(input_numeral(table, row, each)) for each in space.inputs] for row in table)
        while block := list(islice(points, size)):
            yield np.array(block)


def _rows(campaign: Campaign, blocks: Iterator[np.ndarray]) -> Iterator[list[Any]]:
    emulators = campaign._emulators(None)  # Once, since a runner may be adding results meanwhile.
    for points in blocks:
        predictions = [column for emulator in emulators for column in emulator.predict(points)]
        for row in np.column_stack([points, *predictions]).tolist():
            for column in campaign._space.integers:
                row[column] = int(row[column]) if row[column].is_integer() else row[column]
            yield row
