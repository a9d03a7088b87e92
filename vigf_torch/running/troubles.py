"""When a runner must stop, because further runs would be wasted, and what it then says."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.runs import Run, having, results_of
from vigf_torch.errors import CampaignError, InputError, say
from vigf_torch.outcomes import OTHER_SHAPE, Outcome, failure, named, outcome_of
from vigf_torch.running.outage import Watch
from vigf_torch.running.task import Result, Standalone
from vigf_torch.support.words import counted, some

# So many runs of another shape, if the runs in use are fewer, show that those are the odd ones.
MISSHAPEN = 3
ADVICE = {
    "unusable": "Mend the simulator or how it is read, and run again. Kept folders are then read again.",
    "lost": "Raise the limit, and run again.",
}


def outcome_for(campaign: Campaign, result: Result) -> tuple[Outcome, Result]:
    """A result with other outputs than the campaign's is an unusable one."""
    expected = campaign.driver.expected
    try:
        return outcome_of(result.value, result.error, expected), result
    except InputError as error:
        outcome = failure(f"{error} It gave {result.value}.", named(result.value, expected))
        return outcome, result._replace(fault="unusable")


def reread(
    campaign: Campaign, simulators: Sequence[Callable[..., Any]], runs: Sequence[Run], unchanged: bool
) -> Iterator[tuple[Run, Outcome, Result]]:
    """What those of the runs that have kept their files say now."""
    for run in runs:
        if isinstance(own := simulators[run.level], Standalone) and (result := own.reread(run, unchanged)):
            yield run, *outcome_for(campaign, result)


class Troubles:
    def __init__(
        self, campaign: Campaign, simulators: Sequence[Callable[..., Any]], changed: Collection[int]
    ) -> None:
        """The simulators of the `changed` levels are not the last runner's."""
        self._campaign, self._simulators, self._settings = campaign, simulators, campaign.settings
        self._outputs, self._watches = campaign.outputs, [Watch(level) for level in range(len(simulators))]
        # For each level, a reason to stop. A success takes it back.
        self._doubts: dict[int, str] = {}
        self._reason, self._misshapen = "", 0
        # The levels whose next result is to show that the simulator works. After a stop for that, the same
        # call again gets further, since the run may have failed in its own right.
        tried = {run.level for run in having(campaign.runs, "done", "failed", "excluded") if run.by_runner}
        self._untried = {level for level in range(len(simulators)) if level in changed or level not in tried}

    @property
    def halted(self) -> bool:
        """Whether no further run should begin. Those in flight go on to their end."""
        now = self._campaign.settings
        if now.space.names != self._settings.space.names or set(now.outputs.names) - set(
            self._outputs or now.outputs.names
        ):
            self._reason = "The campaign was given other inputs or outputs while it ran. Run it again."
        return bool(self._reason or self._doubts) or any(watch.is_down for watch in self._watches)

    def recover(self, levels: Collection[int]) -> list[Run]:
        """Take the results that an earlier runner left in its runs' folders, and the runs to make again."""
        campaign, driver, found, unreadable = self._campaign, self._campaign.driver, [], {}
        left = [run for run in having(campaign.runs, "pending", "failed") if run.by_runner]
        with driver.transaction():
            for run, outcome, result in reread(campaign, self._simulators, left, unchanged=True):
                if not outcome.failed:
                    found += [run] * driver.reread(run, outcome)
                elif run.status == "failed" and result.fault:
                    unreadable[run.id] = run.level
                    if driver.reread(run, outcome):  # It is read in a new way, and no better.
                        self._doubt(run, result, outcome)
            driver.reclaim(levels, besides=unreadable)
        working = {run.level for run in campaign.runs if run.by_runner and results_of(run)}
        self._doubts = {level: doubt for level, doubt in self._doubts.items() if level not in working}
        self._untried |= set(unreadable.values()) - working
        if found:
            say(f"Read {counted(len(found), 'result')} from the folders of earlier runs.")
        return found

    def stops_at(self, run: Run, result: Result) -> bool:
        return bool(result.fault) and run.level in self._untried

    def note(self, order: int, run: Run, result: Result, outcome: Outcome, is_repeat: bool) -> None:
        is_misshapen = OTHER_SHAPE in str(outcome.error)
        if not (is_misshapen and is_repeat):  # A simulator that gives another shape is not down.
            self._watches[run.level].note(order, run, outcome.error, is_repeat)
        if is_misshapen:
            self._note_shape(outcome, is_repeat)
        if outcome.failed:
            if self.stops_at(run, result):
                self._doubt(run, result, outcome)
            return
        self._untried.discard(run.level)
        self._doubts.pop(run.level, None)
        given = result.value if isinstance(result.value, dict) else outcome.outputs
        if lacks := [name for name in self._outputs if name not in given]:
            self._reason = f"Run {run.id} gave no {some(lacks)}. Mend the simulator, or drop that output."

    def to_repeat(self) -> Run | None:
        runs = self._campaign.runs if any(watch.streak for watch in self._watches) else []
        return next(filter(None, (watch.to_repeat(runs) for watch in self._watches)), None)

    def is_hopeless(self) -> bool:
        """Whether some level's starting design is out, and has given nothing but failures so far."""
        barren, sizes = self._barren().items(), self._settings.initial
        return any(having(runs, "failed") and len(runs) >= max(sizes[level], 2) for level, runs in barren)

    def conclude(self) -> None:
        """Raise the reason for having stopped, if there is one. The failures of an outage are taken back."""
        for watch in (watch for watch in self._watches if watch.is_down):
            runs = self._campaign.retry(having(watch.streak.values(), "failed"))
            repeated, error = watch.failed_repeats[-1]
            raise CampaignError(
                f"The simulator seems to be down. {counted(len(runs), 'run')} failed in a row, and so did a "
                f"repeat of run {repeated.id}, which had succeeded. They are pending again, and no part of "
                f"the box is blamed. The repeat said: {error}\n"
            )
        if reason := self._reason or next(iter(self._doubts.values()), ""):
            raise CampaignError(reason)
        for level, runs in self._barren().items():
            if failed := having(runs, "failed"):
                where = f" at level {level}" if self._settings.levels > 1 else ""
                which = (
                    f"All {len(failed)} runs{where} failed. The first"
                    if failed[1:]
                    else f"Run {failed[0].id} failed. It"
                )
                raise CampaignError(f"{which} said: {failed[0].error}")

    def _note_shape(self, outcome: Outcome, is_repeat: bool) -> None:
        self._misshapen += 1
        in_use = [str(run.id) for run in having(self._campaign.runs, "done")]
        if is_repeat or (self._misshapen >= MISSHAPEN and self._misshapen > len(in_use)):
            self._reason = (
                f"The runs keep failing for their shape. {outcome.error} Give all runs one shape. If the "
                f"first are the odd ones, exclude them ({some(in_use)}), and the other results come back."
            )

    def _doubt(self, run: Run, result: Result, outcome: Outcome) -> None:
        way_on = "run again as it is" if self._campaign.path else "have the simulator return None there"
        self._doubts.setdefault(
            run.level,
            f"The campaign stopped at run {run.id}, since every run may end as it did. {outcome.error}\n"
            f"{ADVICE[result.fault or 'unusable']} If only this run is at fault, {way_on}.",
        )

    def _barren(self) -> dict[int, list[Run]]:
        """For each level that has no result, the runs that a runner has tried there."""
        runs = self._campaign.runs
        return {
            level: [run for run in having(runs, "failed", "pending", level=level) if run.by_runner]
            for level in range(self._settings.levels)
            if not any(results_of(run) for run in runs if run.level == level)
        }
