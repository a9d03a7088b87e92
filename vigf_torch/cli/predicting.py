"""Predicts at the points of a file of any length, in bounded memory."""

import tempfile
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from vigf_torch.campaign.settings import Settings
from vigf_torch.cli.cache import cached
from vigf_torch.cli.study import Study
from vigf_torch.coordinates import suffixes_of
from vigf_torch.errors import InputError
from vigf_torch.options import STD
from vigf_torch.support.numbering import table_columns
from vigf_torch.tables.header import Wanted, words_of
from vigf_torch.tables.reader import Dialect, read_table
from vigf_torch.tables.writer import write_csv

if TYPE_CHECKING:
    from vigf_torch.emulator.emulator import Emulator

BLOCK_CELLS = 2**16


def predict(study: Study, path: Path, dialect: Dialect, noise: bool, out: IO[str]) -> None:
    """The whole file is read first, onto the disk, so that a bad row leaves no half of a table behind."""
    campaign = study.read(**study.for_fitting())
    space = campaign.settings.space
    if not campaign.data.top:
        where = " at the highest level" if campaign.settings.levels > 1 else ""
        raise InputError(f"{study.path} has no finished run{where} yet. Use `vigf run`, or ask and tell.")
    shapes: dict[str, tuple[int, ...]] = {}
    for name in campaign.data.known().outputs:
        if {name, name + STD} & {*space.names, *shapes}:
            raise InputError(f"The column of the output {name!r} has the name of another. Rename that.")
        shapes[name] = shapes[name + STD] = campaign.data.shape(name)
    suffixes = suffixes_of(campaign.data.coordinates)
    suffixes |= {name + STD: own for name, own in suffixes.items()}
    header = [*space.names, *chain.from_iterable(table_columns(shapes, space.names, suffixes).values())]
    size = max(1, BLOCK_CELLS // len(header))
    with tempfile.TemporaryFile() as spool, cached(study, campaign):
        extremes = np.empty((0, space.dim))
        for points in _read(path, campaign.settings, dialect, size):
            extremes = np.sort(np.vstack([extremes, points]), axis=0)[[0, -1]]
            spool.write(points.tobytes())
        space.warn_if_outside(extremes)
        spool.seek(0)
        blocks = iter(lambda: spool.read(size * space.bounds[0].nbytes), b"")
        write_csv(
            out,
            header,
            _rows(campaign.emulator, (np.frombuffer(b).reshape(-1, space.dim).copy() for b in blocks), noise),
        )


def _read(path: Path, settings: Settings, dialect: Dialect, size: int) -> Iterator[np.ndarray]:
    space = settings.space
    with read_table(
        path,
        Wanted(space.names, [space.names], settings.units, are_runs=False, words=words_of(space.inputs)),
        dialect,
    ) as table:
        points = ([float(table.input(row, each)) for each in space.inputs] for row in table)
        while block := list(islice(points, size)):
            yield np.array(block)


def _rows(emulator: "Emulator", blocks: Iterator[np.ndarray], noise: bool) -> Iterator[list[Any]]:
    space = emulator.data.space
    for points in blocks:
        predictions = [
            each.reshape(len(points), -1)
            for name in emulator.outputs
            for each in emulator[name].predict(points, noise)
        ]
        for x, row in zip(points, np.column_stack(predictions).tolist(), strict=True):
            yield [*space.by_name(x).values(), *row]
