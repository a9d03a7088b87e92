"""Records a file of results: all of it or none, and never twice."""

from collections import Counter
from pathlib import Path

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.records import Run
from vigf_torch.cli import matching
from vigf_torch.cli.results import Told, read_results
from vigf_torch.cli.study import Study
from vigf_torch.cli.tables.reader import Dialect
from vigf_torch.errors import InputError, warn
from vigf_torch.limits import MAX_RUNS, check_count


def tell(study: Study, path: Path, dialect: Dialect) -> str:
    """Returns a summary."""
    campaign = study.open()
    rows = read_results(path, campaign, dialect)
    if campaign.path is None:  # A file that is refused must not begin a campaign, which fixes its inputs.
        trial = Telling(campaign, rows)
        trial.record()
        if not campaign.runs:
            return trial.summary()
        campaign = study.open(create=True)
    telling = Telling(campaign, rows)
    telling.record()
    for doubt in telling.doubts():
        warn(doubt)
    return telling.summary()


class Telling:
    def __init__(self, campaign: Campaign, rows: list[Told]) -> None:
        self._ledger, self._settings, self._rows = campaign._ledger, campaign._settings, rows
        self._counts: Counter[str] = Counter()
        self._added: list[tuple[Told, Run]] = []
        self._replicates: list[str] = []

    def record(self) -> None:
        with self._ledger.writing():
            finder = matching.Finder(self._ledger)
            # A row that is surely of some run comes first, so that a rounded one cannot take its place.
            rows = sorted(self._rows, key=lambda told: (told.id is None, not finder.exact(told)))
            mended = {told.id for told in rows if told.y is not None}
            for told in rows:
                try:
                    if told.id is None:
                        self._without_id(told, finder)
                    else:
                        self._close(told, matching.by_id(self._ledger, told), told.id in mended)
                except InputError as error:
                    raise InputError(f"{told.place}: {error}") from None
            check_count("runs", len(self._ledger.runs), MAX_RUNS)

    def summary(self) -> str:
        counts = self._counts
        parts = [f"{counts['done']} done", f"{counts['failed']} failed"]
        notes = {
            "of them made elsewhere": len(self._added),
            "known already": counts["known"],
            "left without a result": counts["empty"],
        }
        parts += [f"{count} {note}" for note, count in notes.items() if count]
        return f"Recorded {', '.join(parts)}. Still pending: {len(self._ledger.having('pending'))}."

    def doubts(self) -> list[str]:
        doubts = []
        if outside := self._ledger.space.outside(self._ledger.points([run for _, run in self._added])):
            doubts.append(f"Some runs lie outside the bounds of {', '.join(outside)}. They are used anyway.")
        if self._ledger.levels > 1 and any(told.level is None for told, _ in self._added):
            doubts.append("Runs with no id and no level were added at the highest level.")
        return doubts + self._replicates[:1]

    def _without_id(self, told: Told, finder: matching.Finder) -> None:
        if told.outcome is None:
            self._counts["empty"] += 1
            return
        if (run := finder.find(told)) is None:
            if earlier := finder.exact(told):
                self._replicates.append(
                    f"{told.place} has the inputs of run {earlier[0].id} but another result. Both are kept."
                )
            run = self._ledger.open(told.x.values, self._settings.level(told.level))
            finder.remember(run)
            self._added.append((told, run))
        self._close(told, run, mended=run.status == "done")

    def _close(self, told: Told, run: Run, mended: bool) -> None:
        """The failure of a run that is `mended` is old news."""
        if told.outcome is None:
            self._counts["empty"] += 1
        elif matching.repeats(told, run) or (told.outcome.failed and mended):
            self._counts["known"] += 1
        else:
            self._ledger.close(run, told.outcome)
            self._counts[run.status] += 1
