"""Predicts at the points of a file of any length, in bounded memory."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from vigf_torch.cli.source import Source, emulator_of
from vigf_torch.coordinates import suffixes_of
from vigf_torch.data import Dataset
from vigf_torch.errors import InputError
from vigf_torch.options import STD
from vigf_torch.space import Space
from vigf_torch.support.numbering import table_columns
from vigf_torch.tables.header import Wanted, words_of
from vigf_torch.tables.reader import Dialect, read_table
from vigf_torch.tables.writer import write_csv

if TYPE_CHECKING:
    from vigf_torch.emulator.emulator import Emulator

BLOCK_CELLS = 2**16


def predict(
    source: Source, path: Path, outputs: Sequence[str], dialect: Dialect, noise: bool, out: IO[str]
) -> None:
    """The whole file is read first, onto the disk, so that a bad row leaves no half of a table behind."""
    from vigf_torch.outputs.core import checked_output  # It loads torch.

    with source.opened(with_feasible=False) as stored, tempfile.TemporaryFile() as spool:
        if not stored.data.top:
            where = " at the highest level" if stored.data.levels > 1 else ""
            raise InputError(
                f"{source.path} has no finished run{where} yet. Use `vigf run`, or ask and tell."
            )
        emulator = emulator_of(stored)
        names = list(dict.fromkeys(checked_output(emulator, name) for name in outputs or emulator.outputs))
        space, header = emulator.data.space, _header(emulator.data, names)
        size = max(1, BLOCK_CELLS // len(header))
        extremes = np.empty((0, space.dim))
        for points in _read(path, space, emulator.units, dialect, size):
            extremes = np.sort(np.vstack([extremes, points]), axis=0)[[0, -1]]
            spool.write(points.tobytes())
        space.warn_if_outside(extremes)
        spool.seek(0)
        chunks = iter(lambda: spool.read(size * space.bounds[0].nbytes), b"")
        blocks = (np.frombuffer(chunk).reshape(-1, space.dim).copy() for chunk in chunks)
        write_csv(out, header, _rows(emulator, names, blocks, noise))


def _header(data: Dataset, outputs: Sequence[str]) -> list[str]:
    inputs = data.space.names
    shapes: dict[str, tuple[int, ...]] = {}
    for name in outputs:
        if {name, name + STD} & {*inputs, *shapes}:
            raise InputError(f"The column of the output {name!r} has the name of another. Rename that.")
        shapes[name] = shapes[name + STD] = data.shape(name)
    suffixes = suffixes_of(data.coordinates)
    suffixes |= {name + STD: own for name, own in suffixes.items()}
    return [*inputs, *chain.from_iterable(table_columns(shapes, inputs, suffixes).values())]


def _read(
    path: Path, space: Space, units: Mapping[str, str], dialect: Dialect, size: int
) -> Iterator[np.ndarray]:
    with read_table(
        path,
        Wanted(space.names, [space.names], units, are_runs=False, words=words_of(space.inputs)),
        dialect,
    ) as table:
        points = ([float(table.input(row, each)) for each in space.inputs] for row in table)
        while block := list(islice(points, size)):
            yield np.array(block)


def _rows(
    emulator: "Emulator", outputs: Sequence[str], blocks: Iterator[np.ndarray], noise: bool
) -> Iterator[list[Any]]:
    space = emulator.data.space
    for points in blocks:
        predictions = [
            each.reshape(len(points), -1)
            for name in outputs
            for each in emulator[name].predict(points, noise)
        ]
        for x, row in zip(points, np.column_stack(predictions).tolist(), strict=True):
            yield [*space.by_name(x).values(), *row]
