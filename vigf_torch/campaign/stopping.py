"""A stop is a claim, and fresh runs test it. docs/method.md gives the method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.planner import Planner
from vigf_torch.campaign.runs import Run, having
from vigf_torch.campaign.stop_test import NOTE, StopTest, epoch_of
from vigf_torch.checks.findings import shown_by_values
from vigf_torch.emulator.emulator import Emulator
from vigf_torch.errors import NoRoomError
from vigf_torch.outputs.core import EmulatorCore
from vigf_torch.uses.claims import Claim, Goal, claim_of, is_surprised

# A test takes a run for each input without derivatives, and so many more.
EXTRA_RUNS = 6
# Folds are dear, so a goal that they find unmet is checked again when the runs have grown by this factor.
CHECK_GROWTH = 1.05
# A test that was passed counts until the runs have grown by this factor.
EXPIRY = 1.5


class Step(NamedTuple):
    """What a runner is to do: stop on a `claim`, make or await the `fresh` runs, or else go on as usual."""

    claim: Claim | None = None
    fresh: list[Run] | None = None


class Stopping:
    """The `planner` and the `emulator` give the campaign's present ones."""

    def __init__(
        self, ledger: Ledger, goal: Goal, planner: Callable[[], Planner], emulator: Callable[[], Emulator]
    ) -> None:
        self._ledger, self._goal, self._planner, self._emulator = ledger, goal, planner, emulator
        self._next_check = 0.0
        self._claimant: tuple[list[int], EmulatorCore] | None = None

    def step(self, seems_met: bool, most_runs: int, is_affordable: Callable[[], bool]) -> Step:
        """The emulator is asked only if the goal `seems_met`. Fresh runs are of the top level."""
        with self._ledger.current():
            return self._step(seems_met, most_runs, is_affordable)

    def has_a_test(self) -> bool:
        with self._ledger.current():
            return self._standing_test() is not None

    def _step(self, seems_met: bool, most_runs: int, is_affordable: Callable[[], bool]) -> Step:
        test = self._standing_test()
        if test and (fresh := self._more_of(test, most_runs, is_affordable)) is not None:
            return Step(fresh=fresh)
        done = len(self._ledger.data)
        has_just_passed = test is not None and not self._next_check
        if not (seems_met or has_just_passed) or done < self._next_check:
            return Step()
        self._next_check = CHECK_GROWTH * done
        emulator = self._emulator()
        claim = claim_of(emulator, self._goal, is_final=test is not None)
        if claim is None:
            return Step()
        if test:
            return self._stop(claim, test)

        size = len(shown_by_values(emulator.data.top)) + EXTRA_RUNS
        test = StopTest(self._subject(), emulator.data.ids.tolist(), size, [])
        self._claimant = test.known, emulator
        fresh = self._more_of(test, most_runs, is_affordable)
        return self._stop(claim, test) if fresh is None else Step(fresh=fresh)

    def _stop(self, claim: Claim, test: StopTest) -> Step:
        if test.stopped_at != len(self._ledger.runs):
            with self._ledger.writing():
                self._ledger.write_note(NOTE, test._replace(stopped_at=len(self._ledger.runs))._asdict())
        return Step(claim)

    def _standing_test(self) -> StopTest | None:
        """The latest, unless it was for something else, is outdated, or has met a surprise."""
        note = self._ledger.read_note(NOTE)
        if not note or (test := StopTest(**note)).subject != self._subject():
            return None
        data = self._ledger.data
        if len(data) > EXPIRY * (len(test.known) + test.size):
            return None
        if is_surprised(self._claimant_of(test), self._goal, data[np.isin(data.ids, test.fresh)]):
            self._next_check = CHECK_GROWTH * len(data)
            with self._ledger.writing():
                self._ledger.write_note(NOTE, None)
            return None
        return test

    def _more_of(self, test: StopTest, most_runs: int, is_affordable: Callable[[], bool]) -> list[Run] | None:
        """The next of its runs. There are none while the last are awaited, and None once it is over."""
        chosen = having(test.runs_in(self._ledger), "pending", "done")  # One that failed has tested nothing.
        is_awaited, runs = any(run.by_runner for run in having(chosen, "pending")), list[Run]()
        if len(chosen) >= test.size and not is_awaited:
            return None
        with self._ledger.writing():
            try:
                while len(runs) < min(most_runs, test.size - len(chosen)) and is_affordable():
                    x, level = self._planner().void_run(in_the_box=bool(self._goal.nrmse))
                    runs.append(self._ledger.open(x, level, by_runner=True))
            except NoRoomError:
                if not runs and not is_awaited:
                    return None
            self._ledger.write_note(
                NOTE, test._replace(fresh=[*test.fresh, *(run.id for run in runs)])._asdict()
            )
        self._next_check = 0.0
        return runs

    def _claimant_of(self, test: StopTest) -> EmulatorCore:
        """The emulator that made the claim."""
        if self._claimant is None or self._claimant[0] != test.known:
            data, settings = self._ledger.data, self._ledger.settings
            known = data[np.isin(data.ids, test.known)]
            self._claimant = test.known, EmulatorCore(known, settings.modelling, False, None, settings.aim)
        return self._claimant[1]

    def _subject(self) -> list[Any]:
        return [*self._goal, epoch_of(self._ledger)]
