"""What the runner, the analysis and the command line need of a campaign, beside its public methods."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np

from vigf_torch.campaign import changes, provenance, revision
from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.matching import Telling
from vigf_torch.campaign.results import Told
from vigf_torch.campaign.runs import Run, having, results_of
from vigf_torch.campaign.stop_test import stop_in_words
from vigf_torch.campaign.store import Store
from vigf_torch.errors import InputError
from vigf_torch.outcomes import KEPT, Expected, Outcome
from vigf_torch.support.arrays import are_equal

if TYPE_CHECKING:
    from vigf_torch.campaign.focus import Glimpse
    from vigf_torch.campaign.planner import Planner
    from vigf_torch.campaign.stopping import Stopping
    from vigf_torch.emulator.emulator import Emulator


class Driver:
    """It holds the planner and the emulator, and makes each anew when the ledger has outdated it."""

    def __init__(self, ledger: Ledger, emulator: "Emulator | None" = None) -> None:
        self._ledger, self.last_emulator = ledger, emulator
        self._planner: Planner | None = None

    @property
    def expected(self) -> Expected:
        with self._ledger.current():
            return self._ledger.expected

    def transaction(self) -> AbstractContextManager[None]:
        """A context in which all changes are made, in memory and on the disk, or none."""
        return self._ledger.writing()

    def expect(self, outputs: Sequence[str]) -> None:
        """Name the outputs ahead of the first result. If they have names already, nothing changes."""
        self._ledger.first_names = self.expected.names or tuple(outputs)

    def settings_record(self) -> dict[str, Any]:
        with self._ledger.current():
            return revision.record_of(self._ledger)

    def record(self, rows: list[Told], quietly: bool = False, amend: bool = False) -> str:
        """Match the rows of `read_results` to runs, record all of them or none, and return a summary."""
        (telling := Telling(self._ledger, rows, amend)).record()
        if not quietly:
            telling.warn_of_doubts()
        return telling.summary()

    def finish(self, run: Run, outcome: Outcome) -> None:
        """Record what a runner's run gave. If someone has told its result meanwhile, that one stands."""
        with self._ledger.writing():
            if not (told := results_of(run)):
                self._ledger.close(run, outcome)
                return
            given = {**outcome.rejected, **outcome.outputs}
            if others := {name: given[name] for name in given if not are_equal(given[name], told.get(name))}:
                warning = f"Another result was told while it ran, so the simulator's is not used. {KEPT}"
                self._ledger.record(run, Outcome({}, None, others, warning), "tell")

    def reread(self, run: Run, outcome: Outcome) -> bool:
        """Take what was read again from a run's own files, and say whether it is news.

        What the user has corrected by hand stands.
        """
        with self._ledger.writing():
            known = len(self._ledger.history)
            if any(each.run == run.id and each.action == "amend" for each in self._ledger.history):
                if not run.outputs or outcome.failed:
                    return False
                outcome = outcome._replace(outputs=outcome.outputs | run.outputs)
            if run.status == "pending":
                self._ledger.close(run, outcome)
                return True
            if not outcome.failed:
                outcome = outcome._replace(outputs=run.dropped | outcome.outputs)
            changes.amend(self._ledger, run, outcome, "reread")
            return len(self._ledger.history) > known

    def prepare(self) -> None:
        """Do the fitting for the next run now, so that it does not hold the file's write lock."""
        with self._ledger.current():
            self._current_planner().steering()

    def running_error(self) -> float | None:
        """A quick leave-one-out NRMSE of the steering models, once it means something."""
        with self._ledger.current():
            return self._current_planner().running_error()

    def running_answer(self) -> "Glimpse | None":
        """Their quick answer to the aim, if there is one."""
        with self._ledger.current():
            return self._current_planner().running_answer()

    def stopping(self, nrmse: float | None, precision: float | None) -> "Stopping":
        """What decides whether the campaign has met these targets."""
        from vigf_torch.campaign.stopping import Goal, Stopping

        return Stopping(self._ledger, Goal(nrmse, precision), self._current_planner, self.emulator)

    def stop_in_words(self) -> str | None:
        """What the fresh runs have shown, if a target has stopped the campaign."""
        with self._ledger.current():
            return stop_in_words(self._ledger)

    def claim(self, count: int, levels: Callable[[], Sequence[int]], by_runner: bool = True) -> Iterator[Run]:
        """New runs, for as long as there are `levels` that they may have. Call it within a `transaction`.

        If they are `by_runner`, a later runner may take them over.
        """
        while count and (allowed := levels()):
            for x, level in self._current_planner().next_runs(allowed, count):
                if level not in levels():
                    break
                count -= 1
                yield self._ledger.open(x, level, by_runner=by_runner)

    def reclaim(self, levels: Collection[int], besides: Collection[int]) -> None:
        """Make pending the failures of a simulator that has never worked, and may be mended now."""
        with self._ledger.writing():
            ledger = self._ledger
            barren = set(levels) - {run.level for run in ledger.runs if results_of(run)}
            failed = (run for run in having(ledger.runs, "failed") if run.by_runner and run.level in barren)
            changes.retry(
                ledger, [run for run in failed if run.id not in besides and changes.is_inside(ledger, run)]
            )

    def outstanding(self) -> list[Run]:
        """The pending runs that are a runner's to make."""
        with self._ledger.current():
            return [run for run in having(self._ledger.runs, "pending") if run.by_runner]

    def is_wanted(self, run: Run) -> bool:
        """Whether a run is still to be made. One that the bounds have come to leave out is cancelled."""
        with self._ledger.current():
            if run.status == "pending" and not changes.is_inside(self._ledger, run):
                with self._ledger.writing():
                    changes.cancel(self._ledger, run)
            return run.status == "pending"

    def version(self, level: int, digests: Mapping[str, str], reading: str) -> provenance.Version:
        """A level's simulator, to be compared with the one that made the runs."""
        return provenance.Version(self._ledger, level, digests, reading)

    def caveats(self) -> list[str]:
        """A sentence for each untested edit of the simulator that has results in use on both sides."""
        with self._ledger.current():
            return provenance.caveats(self._ledger)

    def keep_in(self, path: str | os.PathLike[str]) -> None:
        """Write a campaign that has no file to a new one, and keep it there from now on."""
        if (store := self._ledger.store or Store(path)).settings():
            raise InputError(f"{store.path} holds a campaign already, and was left as it is.")
        store.create(self._ledger.settings.record())
        self._ledger.keep_in(store)

    def emulator(self) -> "Emulator":
        from vigf_torch.emulator.emulator import (
            Emulator,  # Torch takes seconds to load, and tell() needs none.
        )

        with self._ledger.current():
            settings, last = self._ledger.settings, self.last_emulator
            new = Emulator(
                self._ledger.data, settings.modelling, settings.constrained, settings.units, settings.aim
            )
        is_same = last and (last.origin, last.units) == (new.origin, new.units)
        found = (
            last
            if last and is_same and last.modelling.kernel_object is settings.modelling.kernel_object
            else new
        )
        found.feasible, found.awaited, self.last_emulator = settings.given_feasible, new.awaited, found
        return found

    def adopt(self, emulator: "Emulator") -> bool:
        """Take up an emulator that was fitted earlier, if it is the one that the campaign would fit now."""
        own = self.emulator()
        if is_same := emulator.origin == own.origin and not emulator.modelling.kernel_object:
            self.last_emulator = emulator
            emulator.units = own.units
        return is_same

    def criterion(self, points: np.ndarray, level: int) -> np.ndarray:
        """The logarithm of the criterion under the emulator, at `n x d` points and one level."""
        (emulator := self.emulator()).data.require_every_level()
        names = [name for name in emulator.outputs if all(emulator.data.of(name).by_level)]
        return self._current_planner().criterion_at(emulator.data, emulator.fitted(names), points, level)

    def _current_planner(self) -> "Planner":
        from vigf_torch.campaign.planner import Planner

        if self._planner is None or self._planner.is_outdated():
            self._planner = Planner(self._ledger)
        return self._planner
