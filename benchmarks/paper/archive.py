"""Finished campaigns on the disk, a file each."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.paper.experiment import Outcome
from benchmarks.paper.plan import Case, Protocol


class OtherProtocolError(Exception):
    """The folder holds results that must not be mixed with these."""


class Archive:
    """A folder belongs to the protocol that first used it."""

    def __init__(self, folder: Path, protocol: Protocol) -> None:
        self.folder, self.protocol = folder, protocol
        (folder / "campaigns").mkdir(parents=True, exist_ok=True)
        label = folder / "protocol.json"
        if not label.exists():
            _write(label, protocol._asdict())
        if (found := label.read_text()) != (wanted := json.dumps(protocol._asdict())):
            raise OtherProtocolError(
                f"{folder} holds results of the protocol {found}, but this is {wanted}. Use another --output."
            )

    def __contains__(self, case: Case) -> bool:
        return self._path(case).exists()

    def save(self, case: Case, outcome: Outcome) -> None:
        _write(self._path(case), {name: array.tolist() for name, array in outcome._asdict().items()})

    def load(self, case: Case) -> Outcome:
        stored = json.loads(self._path(case).read_text())
        return Outcome(**{name: np.array(values) for name, values in stored.items()})

    def _path(self, case: Case) -> Path:
        return self.folder / "campaigns" / f"{case.problem}-{case.method}-{case.repeat}.json"


def _write(path: Path, content: Any) -> None:
    """A kill leaves the whole file or none."""
    partial = path.with_suffix(f".{os.getpid()}.partial")
    with partial.open("w") as file:
        json.dump(content, file)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
