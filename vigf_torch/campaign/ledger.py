"""A campaign's runs, settings and history, and their mirror on the disk."""

import json
import numbers
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from vigf_torch import coordinates
from vigf_torch.campaign.history import UNSETTLING, Change
from vigf_torch.campaign.masks import rejudged
from vigf_torch.campaign.runs import Run, having, results_of
from vigf_torch.campaign.settings import Settings
from vigf_torch.campaign.store import Row, Store
from vigf_torch.coordinates import Coordinates, shape_of
from vigf_torch.data import Dataset, check_values
from vigf_torch.errors import InputError, warn
from vigf_torch.gradients import Sources
from vigf_torch.outcomes import KEPT, Expected, Outcome, Outputs, in_words
from vigf_torch.space import Space
from vigf_torch.support.arrays import are_equal, from_json, to_json
from vigf_torch.support.words import some

# The note that holds the coordinates which came with the first results.
COORDINATES = "coordinates"


class Before(NamedTuple):
    """What a transaction began from. `changed` has the runs that it has touched, as they were."""

    runs: int
    changed: dict[int, dict[str, Any]]
    history: int
    settings: Settings
    first_names: tuple[str, ...]
    notes: dict[str, Any]


class Ledger:
    """Every change is made inside `writing`."""

    def __init__(self, settings: Settings, store: Store | None) -> None:
        self.settings, self.store = settings, store
        self.runs: list[Run] = []
        self.history: list[Change] = []
        self.first_names: tuple[str, ...] = ()  # The outputs of the first result.
        self.notes: dict[str, Any] = {}  # What the planner keeps, so that a copy goes on as this one would.
        self.lock = threading.RLock()
        self._revision, self._has_read, self._has_written = 0, False, False
        self._before: Before | None = None
        self._data: tuple[tuple[str, ...], Settings, Dataset] | None = None
        self._examples: Outputs | None = None
        self._warnings: dict[str, list[int]] = {}  # The runs that each is about.

    @property
    def space(self) -> Space:
        return self.settings.space

    @property
    def names(self) -> tuple[str, ...]:
        """Derivatives are among them even if the first result had none."""
        names = self.settings.outputs.names or self.first_names
        return names and tuple(dict.fromkeys([*names, *self.settings.modelling.gradients.values()]))

    @property
    def expected(self) -> Expected:
        """An output has the shape and the mask that the runs in use give it."""
        if self._examples is None:
            self._examples = self._examples_in_use(self.names)
        return self._expected_like(self._examples)

    def expected_of(self, run: Run) -> Expected:
        """A run's own result does not bind the shape of its correction."""
        if run.status != "done":
            return self.expected
        return self._expected_like(self._examples_in_use(self.names, besides=run))._replace(
            masks=self.expected.masks
        )

    @property
    def epoch(self) -> Change | None:
        """The latest change after which all fitting begins again."""
        return next((each for each in reversed(self.history) if each.action in UNSETTLING), None)

    @property
    def data(self) -> Dataset:
        """The finished runs. It is the same object until one of them changes."""
        if self._data is None or self._data[:2] != (self.names, self.settings):
            done = [run for run in having(self.runs, "done") if run.outputs]
            level, ids = np.array([(run.level, run.id) for run in done], dtype=np.int64).reshape(-1, 2).T
            data = Dataset.of_results(
                self.space,
                self.expected,
                self.points(done),
                [run.outputs for run in done],
                coordinates=self.coordinates,
                level=level,
                ids=ids,
                levels=self.settings.levels,
                failed=self.points(having(self.runs, "failed", level=self.settings.levels - 1)),
            )
            self._data = self.names, self.settings, data
        return self._data[-1]

    @property
    def coordinates(self) -> Coordinates:
        """Those that were stated, and else those that came with the results."""
        has_arrays = any(self.expected.shapes.values())
        learnt = coordinates.from_record(self.read_note(COORDINATES)) if has_arrays else {}
        return learnt | self.settings.coordinates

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
        if isinstance(run, Run) and not run.inputs.items() <= self.runs[number].inputs.items():
            raise InputError(f"Run {number} has other inputs here: this one belongs to another campaign.")
        return self.runs[number]

    def refresh(self) -> None:
        """Take in what other processes have written."""
        if not self.store or self._before is not None:
            return
        with self.store.reading():
            rows = self.store.rows_after(self._revision)
            changes = list(map(Change.parse, self.store.changes_after(len(self.history))))
            record = any(each.action == "revise" for each in changes) and self.store.read_note("settings")
        if record:
            units = record["units"] if self._has_read else self.settings.units  # Those given on opening win.
            is_freed = self._has_read and any(change.new.get("constrained") is False for change in changes)
            feasible = None if is_freed else self.settings.given_feasible
            record |= {"named": self.space.named, "units": units}
            self.settings = self.settings.changed_to(record, feasible)
        self._has_read = True
        self._take(rows, changes)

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
            before = None
            self._warnings = {}
            try:
                with self.store.writing() if self.store else nullcontext():
                    self.refresh()
                    before = self._before = Before(
                        len(self.runs),
                        {},
                        len(self.history),
                        self.settings,
                        self.first_names,
                        dict(self.notes),
                    )
                    yield
                    self._keep_to_one_mask([self.runs[number] for number in before.changed])
                    if is_changed := bool(before.changed or self.history[before.history :]):
                        self._save(before.changed, before.history)
            except BaseException:
                if before is not None:
                    self._undo(before)
                raise
            finally:
                self._before = None
            self._revision += bool(before.changed)
            self._has_written |= is_changed
            for warning, ids in self._warnings.items():
                warn(f"{'Runs' if len(ids) > 1 else 'Run'} {some(list(map(str, ids)))}: {warning}")

    def warn_of(self, run: Run, warning: str) -> None:
        """Once the changes are safe, since a warning may be raised as an error, which would undo them."""
        self._warnings.setdefault(warning, []).append(run.id)

    def open(self, x: np.ndarray, level: int, by_runner: bool = False) -> Run:
        for name, shape in self.expected.shapes.items():
            check_values(name, len(self.runs) + 1, shape)
        return self.change(self._append(x, level), by_runner=by_runner)

    def close(self, run: Run, outcome: Outcome) -> None:
        """Record a result. One that comes after a failure or a cancellation is too dear to refuse."""
        if had := results_of(run):
            if outcome.failed or any(
                not are_equal(had.get(name, value), value) for name, value in outcome.outputs.items()
            ):
                raise InputError(
                    f"Run {run.id} is already done, with {had}, but got {outcome.outputs or 'a failure'}. "
                    "To correct it, use amend, or `vigf tell --amend`. To record a second run at the same "
                    "inputs, add it without an id."
                )
            self.record(run, outcome, "tell", outputs=had | outcome.outputs)
        elif outcome.failed and run.status in ("failed", "excluded"):
            if outcome.rejected:
                self.record(
                    run, outcome, "tell", error=outcome.error if run.status == "failed" else run.error
                )
        else:
            status, error = "failed" if outcome.failed else "done", outcome.error
            if refusal := self.space.refusal(run.inputs):  # It was asked for before a change of scale.
                status, error = "excluded", f"{refusal}."
                self.warn_of(run, f"The result is kept, but excluded. {error}")
            action = "tell" if run.error else None
            self.record(run, outcome, action, status=status, outputs=outcome.outputs, error=error)

    def record(self, run: Run, outcome: Outcome, action: str | None, **fields: Any) -> None:
        """Make the change that an outcome calls for, and keep the values that were rejected of it."""
        self._learn_coordinates(run, outcome)
        if not outcome.failed and not self.expected.shapes:
            shapes = {name: np.shape(value) for name, value in outcome.outputs.items()}
            for misfit in self.settings.misfits(shapes):
                self.warn_of(run, f"It does not fit the settings, so revise those. {misfit}")
        rejected = dict(outcome.rejected)
        if results_of(run) and not outcome.failed:  # It adds to the run's result, or corrects a part.
            earlier = {name: value for name, value in run.rejected.items() if name not in outcome.outputs}
            rejected = earlier | rejected
        if to_json(rejected) == to_json(run.rejected):  # As text, a NaN equals itself.
            self.change(run, action, **fields)
            return
        self.change(run, action or "tell", rejected=rejected, **fields)
        if outcome.warning:
            self.warn_of(run, outcome.warning)

    def change(self, run: Run, action: str | None = None, **fields: Any) -> Run:
        """With an `action`, the history keeps what the run was, and a change to the same values is none."""
        if action:
            was = {
                "status": run.status,
                "outputs": results_of(run),
                "error": run.error,
                "rejected": run.rejected,
            }
            old = {key: value for key, value in was.items() if key in fields}
            if not self.log(action, run.id, old, {key: fields[key] for key in old}):
                return run
        if fields.get("status", run.status) == "done":
            self.check_shapes(run, fields.get("outputs", run.outputs))
        self._keep_as_it_was(run)
        return self._update(run, **fields)

    def check_shapes(self, run: Run, outputs: Mapping[str, Any]) -> None:
        """Refuse values for a run that have another shape than the other runs in use give them."""
        names = [name for name in self.names if name in outputs]
        for name, example in self._examples_in_use(names, besides=run).items():
            if (shape := np.shape(outputs[name])) != (usual := np.shape(example)):
                raise InputError(
                    f"Run {run.id} has {name} as {in_words(shape)}, but other runs have {in_words(usual)}. "
                    "Give it their shape or, if they are the odd ones, exclude them first."
                )

    def log(self, action: str, run: int | None, old: dict[str, Any], new: dict[str, Any]) -> bool:
        """Add to the history, if anything differs."""
        assert self._before is not None
        if (change := Change.now(action, run, old, new)).new:
            self.history.append(change)
        return bool(change.new)

    def settle(self, settings: Settings, held: Mapping[str, Any]) -> None:
        """Take up other settings. `held` has what their new inputs were in the runs so far."""
        old, self.settings = self.settings, settings
        if old.space.names != settings.space.names:
            self._move_derivatives(old.sources)
        for run in self.runs:
            self.change(run, x=settings.space.encode({**held, **run.inputs}), outputs=results_of(run))
        if self.store:
            self.store.write_note("settings", settings.record())

    def keep_in(self, store: Store) -> None:
        """Write all that there is so far to a new store, and mirror it there from now on."""
        with self.lock, store.writing():
            for key, value in self.notes.items():
                store.write_note(key, value)
            _write(store, self.runs, max(1, self._revision), self.history, 0)
        self.store = store

    def state(self) -> dict[str, Any]:
        """In plain values, which `restore` reads."""
        with self.lock:  # A copy must not catch another thread's change half made.
            return {
                "settings": self.settings.record(),
                "runs": [tuple(_row(run, self._revision)) for run in self.runs],
                "history": [each.text() for each in self.history],
                "outputs": self.first_names,
                "notes": dict(self.notes),
            }

    def restore(self, state: dict[str, Any]) -> None:
        self.first_names, self.notes = state["outputs"], state["notes"]
        self._take(map(Row._make, state["runs"]), list(map(Change.parse, state.get("history", []))))

    def _move_derivatives(self, old: Sources) -> None:
        """To the places of the present inputs, in all runs at once. Those that were dropped may come back."""
        new = self.settings.sources
        former = (name for change in self.history for name in change.old.get("gradients", {}).values())
        sources = {*new.names, *(name for name in former if name not in self.names)}
        for run in self.runs:
            self._keep_as_it_was(run)
            self._update(run, outputs=old.moved(results_of(run), sources, new))

    def _keep_as_it_was(self, run: Run) -> None:
        assert self._before is not None
        self._before.changed.setdefault(run.id, vars(run).copy())

    def _save(self, changed: Iterable[int], known: int) -> None:
        if not self.store:
            return
        self.store.migrate()
        _write(self.store, [self.runs[each] for each in changed], self._revision + 1, self.history, known)
        if not self._has_written:  # Opening a file never writes to it, so what was given then has waited.
            stored = self.store.read_note("settings")
            constrained = self.settings.constrained or stored.get("constrained", False)
            self.store.write_note(
                "settings", stored | {"constrained": constrained, "units": self.settings.units}
            )

    def _examples_in_use(self, names: Collection[str], besides: Run | None = None) -> Outputs:
        """A result for each of these outputs that some run has."""
        examples: Outputs = {}
        for run in self.runs:
            if len(examples) == len(names):
                break
            if run.status == "done" and run is not besides:
                examples |= {name: run.outputs[name] for name in names if name in run.outputs}
        return examples

    def _expected_like(self, examples: Outputs) -> Expected:
        gaps = {name: np.isnan(value) for name, value in examples.items() if np.ndim(value)}
        return self.settings.outputs._replace(
            names=self.names,
            shapes={name: np.shape(value) for name, value in examples.items()},
            errors=self.settings.modelling.errors,
            masks={name: mask for name, mask in gaps.items() if mask.any()},
            gradients=self.settings.sources,
        )

    def _keep_to_one_mask(self, changed: list[Run]) -> None:
        if all(run.status == "pending" for run in changed):
            return
        for run, outcome in list(rejudged(self.runs, changed, self.expected)):
            if outcome.outputs.keys() > results_of(run).keys():
                self.close(run, outcome)
                continue
            status = "failed" if outcome.failed else "done"
            self.record(run, outcome, "reread", status=status, outputs=outcome.outputs, error=outcome.error)
            self.warn_of(run, f"Its NaNs are no mask, since another run has numbers there. {KEPT}")

    def _learn_coordinates(self, run: Run, outcome: Outcome) -> None:
        """They are those of the first result that has the output's shape."""
        if not outcome.coordinates:
            return
        known, shapes = coordinates.from_record(self.read_note(COORDINATES)), self.expected.shapes
        if warning := coordinates.disagreement(known, outcome.coordinates):
            self.warn_of(run, warning)
        new = {
            name: axes
            for name, axes in outcome.coordinates.items()
            if shapes.get(name, shape_of(axes)) == shape_of(axes) != shape_of(known.get(name, ()))
        }
        if new:
            self.write_note(COORDINATES, coordinates.record_of(known | new))

    def _undo(self, before: Before) -> None:
        for number, fields in before.changed.items():
            vars(self.runs[number]).update(fields)
        del self.runs[before.runs :], self.history[before.history :]
        self.settings, self.first_names, self.notes = before.settings, before.first_names, before.notes
        self._data = self._examples = None

    def _update(self, run: Run, x: Any = None, outputs: Outputs | None = None, **fields: Any) -> Run:
        was = run.status
        vars(run).update(fields)
        if x is not None:
            run.x = np.array(x, dtype=float)
            run.x.flags.writeable = False
            run.inputs, run.seed = self.space.by_name(run.x), self.settings.seed_of(run.id)
        if outputs is not None:
            self.first_names = self.first_names or tuple(outputs)
            run.outputs = {name: outputs[name] for name in self.names if name in outputs}
            run.dropped = {name: value for name, value in outputs.items() if name not in run.outputs}
        if {"done", "failed"} & {was, run.status}:
            self._data = self._examples = None
        return run

    def _append(self, x: Any, level: int) -> Run:
        self.runs.append(Run(len(self.runs), np.empty(0), {}, level))
        return self._update(self.runs[-1], x)

    def _take(self, rows: Iterable[Row], changes: list[Change]) -> None:
        """Rejected values are stored in the history alone, so that no reader can take them for results."""
        for row in rows:
            x, outputs = json.loads(row.x), from_json(row.outputs)
            run = self._append(x, row.level) if row.id == len(self.runs) else self.runs[row.id]
            self._update(run, x, outputs, status=row.status, error=row.error, by_runner=bool(row.by_runner))
            self._revision = max(self._revision, row.revision)
        self.history += changes
        for change in changes:
            if change.run is not None and "rejected" in change.new:
                self.runs[change.run].rejected = dict(change.new["rejected"])


def _write(store: Store, runs: Iterable[Run], revision: int, history: list[Change], known: int) -> None:
    for run in runs:
        store.write_row(_row(run, revision))
    for number, change in enumerate(history[known:], known + 1):
        store.write_change(number, change.text())


def _row(run: Run, revision: int) -> Row:
    x, outputs = json.dumps(run.x.tolist()), to_json(results_of(run))
    return Row(run.id, int(run.level), x, run.status, outputs, run.error, int(run.by_runner), revision)
