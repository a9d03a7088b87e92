"""A campaign's runs, the rules by which their status may change, and their mirror on the disk."""

import json
import numbers
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from vigf_torch.campaign.runs import Run, having
from vigf_torch.campaign.store import Row, Store
from vigf_torch.data import Dataset
from vigf_torch.errors import InputError
from vigf_torch.outcomes import Outcome
from vigf_torch.space import Space


class Ledger:
    """Every change is made inside `writing`."""

    def __init__(self, space: Space, levels: int, store: Store | None) -> None:
        self.space, self.levels, self.store = space, levels, store
        self.runs: list[Run] = []
        self.output_names: tuple[str, ...] = ()
        self.notes: dict[str, Any] = {}  # What the planner keeps, so that a copy goes on as this one would.
        self.lock = threading.RLock()
        self._revision = 0
        self._before: dict[int, dict[str, Any]] | None = None  # While writing: the changed runs as they were.
        self._data: Dataset | None = None

    @property
    def data(self) -> Dataset:
        """The finished runs. It is the same object until one of them changes."""
        if self._data is None or self._data.outputs != self.output_names:
            done, names = having(self.runs, "done"), self.output_names
            Y = np.array([[run.outputs[name] for name in names] for run in done]).reshape(
                len(done), len(names)
            )
            level, ids = np.array([(run.level, run.id) for run in done], dtype=np.int64).reshape(-1, 2).T
            self._data = Dataset(self.space, names, self.points(done), Y, level, ids, self.levels)
        return self._data

    def read_note(self, key: str) -> Any:
        return self.store.read_note(key) if self.store else self.notes.get(key)

    def write_note(self, key: str, value: Any) -> None:
        self.notes[key] = value
        if self.store:
            self.store.write_note(key, value)

    def points(self, runs: list[Run]) -> np.ndarray:
        return np.array([run.x for run in runs]).reshape(-1, self.space.dim)

    def find(self, run: Run | int) -> Run:
        number = run.id if isinstance(run, Run) else run
        whole = isinstance(number, numbers.Integral) and not isinstance(number, bool)
        if not whole or not 0 <= number < len(self.runs):
            known = f"ids go from 0 to {len(self.runs) - 1}" if self.runs else "none has been asked for"
            raise InputError(f"There is no run {number!r}: {known}.")
        if isinstance(run, Run) and not np.array_equal(run.x, self.runs[number].x):
            raise InputError(f"Run {number} has other inputs here: this one belongs to another campaign.")
        return self.runs[number]

    def refresh(self) -> None:
        """Take in what other processes have written."""
        if self.store:
            self._take(self.store.rows_after(self._revision))

    @contextmanager
    def current(self) -> Iterator[None]:
        """The runs are up to date, and no other thread changes them meanwhile."""
        with self.lock:
            self.refresh()
            yield

    @contextmanager
    def writing(self) -> Iterator[None]:
        """All of the changes are made, in memory and on the disk, or none. It may be nested."""
        with self.lock:
            if self._before is not None:
                yield
                return
            changed: dict[int, dict[str, Any]] = {}
            start = None
            try:
                with self.store.writing() if self.store else nullcontext():
                    self.refresh()
                    start, self._before = (len(self.runs), self.output_names), changed
                    yield
                    if self.store:
                        for number in changed:
                            self.store.write_row(_row(self.runs[number], self._revision + 1))
            except BaseException:
                if start is not None:
                    for number, fields in changed.items():
                        vars(self.runs[number]).update(fields)
                    del self.runs[start[0] :]
                    self.output_names, self._data = start[1], None
                raise
            finally:
                self._before = None
            self._revision += bool(changed)

    def open(self, x: np.ndarray, level: int, by_runner: bool = False) -> Run:
        return self._change(self._append(x, level), by_runner=by_runner)

    def close(self, run: Run, outcome: Outcome) -> None:
        """Record a result. One that comes after a failure or a cancellation is too dear to refuse."""
        if run.status == "done" and outcome.outputs != run.outputs:
            raise InputError(
                f"Run {run.id} is already done, with {run.outputs}, "
                f"but got {outcome.outputs or 'a failure'}. "
                "To record a second run at the same inputs, add it without an id."
            )
        if run.status != (status := "failed" if outcome.failed else "done"):
            self._change(run, status=status, outputs=outcome.outputs, error=outcome.error)
            self.output_names = self.output_names or tuple(outcome.outputs)

    def reopen(self, run: Run) -> Run:
        return self._change(run, status="pending", error=None)

    def cancel(self, run: Run) -> None:
        if run.status not in ("pending", "cancelled"):
            raise InputError(f"Only a pending run can be cancelled, and run {run.id} is {run.status}.")
        self._change(run, status="cancelled")

    def keep_in(self, store: Store) -> None:
        """Write the runs so far to a new store, and mirror them there from now on."""
        with self.lock, store.writing():
            for key, value in self.notes.items():
                store.write_note(key, value)
            for run in self.runs:
                store.write_row(_row(run, max(1, self._revision)))
        self.store = store

    def _change(self, run: Run, **fields: Any) -> Run:
        assert self._before is not None
        self._before.setdefault(run.id, vars(run).copy())
        return self._update(run, **fields)

    def _update(self, run: Run, **fields: Any) -> Run:
        was = run.status
        vars(run).update(fields)
        if "done" in (was, run.status):
            self._data = None
        return run

    def _append(self, x: Any, level: int) -> Run:
        x = np.array(x, dtype=float)
        x.flags.writeable = False
        self.runs.append(Run(len(self.runs), x, self.space.by_name(x), level))
        return self.runs[-1]

    def _take(self, rows: Iterable[Row]) -> None:
        for row in rows:
            run = (
                self._append(json.loads(row.x), row.level) if row.id == len(self.runs) else self.runs[row.id]
            )
            outputs = json.loads(row.outputs)
            self.output_names, self._revision = (
                self.output_names or tuple(outputs),
                max(self._revision, row.revision),
            )
            self._update(
                run, status=row.status, outputs=outputs, error=row.error, by_runner=bool(row.by_runner)
            )

    def state(self) -> dict[str, Any]:
        """In plain values, which `restore` reads."""
        with self.lock:  # A copy must not catch another thread's change half made.
            runs = [tuple(_row(run, self._revision)) for run in self.runs]
            return {"runs": runs, "outputs": self.output_names, "notes": dict(self.notes)}

    def restore(self, state: dict[str, Any]) -> None:
        self.output_names, self.notes = state["outputs"], state["notes"]
        self._take(map(Row._make, state["runs"]))


def _row(run: Run, revision: int) -> Row:
    x, outputs = json.dumps(run.x.tolist()), json.dumps(run.outputs)
    return Row(run.id, int(run.level), x, run.status, outputs, run.error, int(run.by_runner), revision)
