"""Notices that a simulator was edited, and lets it go on only if it repeats a finished run's result."""

import uuid
from collections.abc import Callable, Collection, Sequence
from typing import Any

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.provenance import Version, simulator_name
from vigf_torch.campaign.runs import Run
from vigf_torch.outcomes import OTHER_SHAPE, Outcome, Outputs
from vigf_torch.running.identity import of_function
from vigf_torch.running.task import Standalone
from vigf_torch.support.words import some

IF_HARMLESS = "If the edit is harmless, say so with harmless_edit=True, or `vigf accept`."
IF_RANDOM = "A random simulator repeats a result only if it uses its seed."


def version_of(campaign: Campaign, level: int, simulator: Callable[..., Any]) -> Version:
    if isinstance(simulator, Standalone):
        return campaign.driver.version(level, simulator.digests(), simulator.reading())
    return campaign.driver.version(level, of_function(simulator), "")


class Edits:
    """Of the simulators at the `levels` that a runner uses.

    Attributes:
        changed: The levels whose simulator is not the last runner's, or is read in another way.
        session: It differs between runners, and after each edit, so that no process keeps old code.
        refusal: Why the campaign cannot go on, if it cannot.
    """

    def __init__(
        self,
        campaign: Campaign,
        simulators: Sequence[Callable[..., Any]],
        levels: Collection[int],
        are_harmless: bool,
    ) -> None:
        self._campaign, self._simulators, self._are_harmless = campaign, simulators, are_harmless
        self._versions = {level: version_of(campaign, level, simulators[level]) for level in levels}
        self._unseen, self._untested = set(levels), set[int]()
        # The files that changed during a repeat. The runs themselves write those.
        self._restless: set[str] = set()
        self.changed = {level for level, version in self._versions.items() if version.is_changed()}
        self.session, self.refusal = uuid.uuid4().hex, ""

    @property
    def are_untested(self) -> bool:
        """Whether some edit has yet to be judged."""
        return bool(self._unseen or self._untested)

    def new_repeats(self, are_runs_out: bool) -> list[Run]:
        """The runs to repeat for the edits since the last call. A file may be edited at any time.

        Runs that are out began before the edit, so if there is no other to repeat, they are awaited.
        """
        for level in self._versions.keys() - self._untested:
            if self._moved_parts(level) - self._restless:
                self._versions[level] = version_of(self._campaign, level, self._simulators[level])
                self._unseen.add(level)
                self.session = uuid.uuid4().hex
        versions = [self._versions[level] for level in sorted(self._unseen)]
        if are_runs_out and not all(version.run_to_repeat() for version in versions):
            return []
        self._unseen.clear()
        return [run for version in versions if (run := self._repeat_for(version))]

    def judge(self, run: Run, outcome: Outcome) -> None:
        """Take the outcome of a run's repeat."""
        version = self._versions[run.level]
        self._untested.discard(run.level)
        self._restless |= self._moved_parts(run.level)
        if outcome.failed and OTHER_SHAPE not in str(outcome.error):
            self._refuse(version, run, f"failed: {outcome.error}\nMend the simulator, and run again.")
            return
        repeat = {**outcome.rejected, **outcome.outputs}
        if version.difference(run, repeat):
            version.keep_repeat(run, repeat)
        self._compare(version, run, repeat)

    def _repeat_for(self, version: Version) -> Run | None:
        if self._are_harmless:
            version.accept("by the user's word")
        elif (run := version.run_to_repeat()) is None:
            version.accept()
        elif repeat := version.kept_repeats().get(run.id):
            self._compare(version, run, repeat)
        else:
            self._untested.add(version.level)
            return run
        return None

    def _compare(self, version: Version, run: Run, repeat: Outputs) -> None:
        if not (difference := version.difference(run, repeat)):
            version.accept("by a repeat")
            return
        verdict = (
            f"gave {difference}. That result is kept in the history. Old and new runs do not belong "
            "together, so undo the edit, exclude the old runs, or begin afresh."
        )
        is_random = self._campaign.settings.modelling.noisy
        self._refuse(version, run, f"{verdict} {IF_RANDOM}" if is_random else verdict)

    def _refuse(self, version: Version, run: Run, verdict: str) -> None:
        name = simulator_name(version.level, len(self._simulators))
        self.refusal = self.refusal or (
            f"{name} has changed, in {some(version.edited_parts())}, and a repeat of run {run.id} {verdict} "
            f"{IF_HARMLESS}"
        )

    def _moved_parts(self, level: int) -> set[str]:
        """Those that have changed on the disk. A function that is in memory stays as it is."""
        if not isinstance(simulator := self._simulators[level], Standalone):
            return set()
        return {name for name, _ in simulator.digests().items() - self._versions[level].parts.items()}
