"""Finds the run that a row of results speaks of, though a spreadsheet may have rounded its numbers."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from vigf_torch.campaign import changes
from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.results import Told
from vigf_torch.campaign.runs import Run, having, results_of
from vigf_torch.errors import InputError, warn
from vigf_torch.options import MAX_RUNS, check_count
from vigf_torch.outcomes import Outcome, Outputs
from vigf_torch.support.arrays import are_equal
from vigf_torch.support.words import counted

# A program may hold its inputs in single precision, and a spreadsheet cuts any number to 15 digits.
SINGLE, FIFTEEN_DIGITS = 2.0**-23, 1e-14
# With no id to go by, a run that is farther than this in the unit cube is another run: 0.5 is not 0.53.
FARTHEST, FARTHEST_WITH_THREE_DIGITS = 0.01, 0.05
# The most by which rounding to three digits changes a number. Beyond it, an output is another: 2 is not 1.6.
THREE_DIGITS = 0.00501


def by_id(ledger: Ledger, told: Told) -> Run:
    """The run with the row's id, if the row's other columns agree with it."""
    assert told.id is not None
    advice = "If the ids are not from `vigf ask`, remove their column, or pass --ignore-ids."
    try:
        run = ledger.find(told.id)
    except InputError as error:
        raise InputError(f"{error} {advice}") from None
    if told.level not in (None, run.level):
        raise InputError(f"level is {told.level}, but run {run.id} is at level {run.level}. {advice}")
    for column in np.flatnonzero(_differences(told, run)):
        name, value = (
            ledger.space.names[column],
            ledger.space.inputs[column].plain(told.x.values.item(column)),
        )
        raise InputError(f"{name} is {value}, but run {run.id} has {run.inputs[name]}. {advice}")
    return run


def differing(told: Told, results: Outputs) -> list[str]:
    """The outputs for which the row has another value than these results, beyond its rounding."""
    assert told.y is not None
    found = []
    for name, (values, slack) in told.y.items():
        tolerance, had = (
            np.minimum(slack, THREE_DIGITS * abs(values)) + FIFTEEN_DIGITS * abs(values),
            results.get(name, values),
        )
        has_the_same_places = are_equal(np.isnan(values), np.isnan(had).ravel())
        if not has_the_same_places or (abs(values - np.ravel(had)) > tolerance).any():
            found.append(name)
    return found


class Finder:
    """Finds runs by their inputs. Those that the same file added are found only by the very same inputs.

    Two runs of a stochastic simulator may be alike in every way, so there each run is `taken` by one row.
    """

    def __init__(self, ledger: Ledger, amend: bool) -> None:
        self._space, self._amend = ledger.space, amend
        self._is_noisy = ledger.settings.modelling.noisy
        self._taken: set[int] = set()
        self._superseded = {} if amend else changes.superseded(ledger)
        self._sorted = sorted(ledger.runs, key=lambda run: run.x[0])
        self._points = ledger.points(self._sorted)
        self._firsts = self._points[:, 0].copy()
        self._exact: dict[tuple[float, ...], list[Run]] = {}
        for run in ledger.runs:
            self.remember(run)

    def remember(self, run: Run) -> None:
        self._exact.setdefault(tuple(run.x), []).append(run)

    def take(self, run: Run) -> None:
        if self._is_noisy:
            self._taken.add(run.id)

    def exact(self, told: Told) -> list[Run]:
        return self._free(told, self._exact.get(tuple(told.x.values), []))

    def is_stale(self, told: Told, run: Run) -> bool:
        """Whether the row has a value that was corrected since, as the file that it came from still does."""
        if run.status == "pending":  # It was retried, and may well give that value again.
            return False
        return told.y is not None and any(
            not differing(told, old) for old in self._superseded.get(run.id, [])
        )

    def agrees(self, told: Told, run: Run) -> bool:
        """Whether the row says nothing against what the run gave."""
        if told.y is None or not results_of(run):
            return told.y is None and run.status in ("failed", "excluded") and not results_of(run)
        return not differing(told, run.outputs)

    def find(self, told: Told) -> Run | None:
        """The run that has or awaits this result. None if it is a new one."""
        for runs in (self.exact(told), self.near(told)):
            if known := [run for run in runs if self.agrees(told, run) or self.is_stale(told, run)]:
                return known[0]
            waiting = [run for run in runs if run.status == "pending"]
            waiting = waiting or [run for run in runs if self._amend or not results_of(run)]
            are_repeats = self._is_noisy and len({(*run.x, run.level, run.status) for run in waiting}) == 1
            if len(waiting) > 1 and not (are_repeats and not self._amend):
                raise InputError(f"Its inputs fit runs {waiting[0].id} and {waiting[1].id}. Give its id.")
            if waiting:
                return waiting[0]
        # A failure says nothing new of a point that has a result.
        return next(iter(self.exact(told) or runs), None) if told.y is None else None

    def near(self, told: Told) -> list[Run]:
        x, tolerance, to_unit = told.x.values, _tolerance(told), self._space.cube.to_unit
        start = np.searchsorted(self._firsts, x[0] - tolerance[0], side="left")
        points = self._points[start : np.searchsorted(self._firsts, x[0] + tolerance[0], side="right")]
        farthest = np.where(told.x.slack <= THREE_DIGITS * abs(x), FARTHEST_WITH_THREE_DIGITS, FARTHEST)
        close = (abs(points - x) <= tolerance) & (abs(to_unit(points) - to_unit(x)) <= farthest)
        runs = (self._sorted[start + index] for index in np.flatnonzero(close.all(axis=1)))
        return self._free(told, runs)

    def _free(self, told: Told, runs: Iterable[Run]) -> list[Run]:
        return [run for run in runs if told.level in (None, run.level) and run.id not in self._taken]


def _differences(told: Told, run: Run) -> np.ndarray:
    return abs(told.x.values - run.x) > _tolerance(told)


def _tolerance(told: Told) -> np.ndarray:
    return told.x.slack + SINGLE * abs(told.x.values)


class Telling:
    """Records rows of results: all of them or none, and never twice."""

    def __init__(self, ledger: Ledger, rows: list[Told], amend: bool) -> None:
        self._ledger, self._rows, self._amend = ledger, rows, amend
        self._counts: Counter[str] = Counter()
        self._added: list[tuple[Told, Run]] = []
        self._replicates: list[str] = []
        self._incomplete = [told.place for told in rows if told.is_incomplete]
        self._has_own_ids = False

    def record(self) -> None:
        with self._ledger.writing():
            finder = Finder(self._ledger, self._amend)
            # A row that is surely of some run comes first, so that a rounded one cannot take its place.
            rows = sorted(
                self._with_our_ids(finder), key=lambda told: (told.id is None, not finder.exact(told))
            )
            mended = {told.id for told in rows if told.y is not None}
            for told in rows:
                try:
                    if told.id is None:
                        self._without_id(told, finder)
                    else:
                        self._close(told, by_id(self._ledger, told), finder, told.id in mended)
                except InputError as error:
                    raise InputError(f"{told.place}: {error}") from None
            check_count("runs", len(self._ledger.runs), MAX_RUNS)

    def summary(self) -> str:
        counts = self._counts
        parts = [f"{counts['done']} done", f"{counts['failed']} failed"]
        notes = {
            "of them made elsewhere": len(self._added),
            "amended": counts["amended"],
            "given a further output": counts["filled"],
            "known already": counts["known"],
            "left without a result": counts["empty"],
        }
        parts += [f"{count} {note}" for note, count in notes.items() if count]
        return f"Recorded {', '.join(parts)}. Still pending: {len(having(self._ledger.runs, 'pending'))}."

    def warn_of_doubts(self) -> None:
        self._ledger.space.warn_if_outside(
            self._ledger.points([run for _, run in self._added]), are_runs=True
        )
        if self._ledger.settings.levels > 1 and any(told.level is None for told, _ in self._added):
            warn("Runs with no id and no level were added at the highest level.")
        if self._has_own_ids and self._added:
            warn("The table's ids are not this study's, so its rows were matched by their inputs.")
        if self._replicates:
            warn(self._replicates[0])
        if self._incomplete:
            warn(
                f"Nothing was recorded from {counted(len(self._incomplete), 'row')} with only some of the "
                f"outputs. The first is {self._incomplete[0]}. Fill in the rest, or write NaN if the run "
                "failed. To correct a part of a finished run, pass --amend."
            )

    def _with_our_ids(self, finder: Finder) -> list[Told]:
        """The rows, less the ids that are the table's own. A row needs all of its inputs to do without one.

        An id beyond our runs is the table's own. So are all, if most name runs with other inputs. But where
        those runs await results and the inputs fit no other, the inputs are likelier to be wrong.
        """
        runs = self._ledger.runs
        whole = [told for told in self._rows if told.id is not None and not np.isnan(told.x.values).any()]
        known = [(told, runs[told.id]) for told in whole if told.id is not None and told.id < len(runs)]
        wrong = [(told, run) for told, run in known if _differences(told, run).any()]
        awaited = len(known) == len(whole) and all(
            run.status == "pending" and not finder.near(told) for told, run in wrong
        )
        ours = set() if 2 * len(wrong) > len(known) and not awaited else {told.place for told, _ in known}
        foreign = {told.place for told in whole} - ours
        self._has_own_ids = bool(wrong) and not ours
        rows = [told._replace(id=None) if told.place in foreign else told for told in self._rows]
        return [self._by_seed(told, finder) if told.id is None else told for told in rows]

    def _by_seed(self, told: Told, finder: Finder) -> Told:
        """A seed that `vigf ask` gave tells one repeat from another, as its id would."""
        own = [] if np.isnan(told.seed) else [run for run in finder.near(told) if run.seed == told.seed]
        return told._replace(id=own[0].id) if own else told

    def _without_id(self, told: Told, finder: Finder) -> None:
        if told.outcome is None:
            self._counts["empty"] += 1
            return
        if (run := finder.find(told)) is None:
            if self._amend and self._is_partial(told.outcome):
                self._leave_out(told)
                return
            if self._is_partial(told.outcome):
                raise InputError("It fits no finished run, and has too few outputs to be a new one.")
            if (earlier := finder.exact(told)) and not self._ledger.settings.modelling.noisy:
                self._replicates.append(
                    f"{told.place} has the inputs of run {earlier[0].id} but another result. Both are kept."
                )
            run = self._ledger.open(
                told.x.values, self._ledger.settings.levels - 1 if told.level is None else told.level
            )
            finder.remember(run)
            self._added.append((told, run))
        self._close(told, run, finder, mended=bool(results_of(run)) and not self._amend)

    def _close(self, told: Told, run: Run, finder: Finder, mended: bool) -> None:
        """The failure of a run that is `mended` is old news."""
        outcome, had = told.outcome, results_of(run)
        finder.take(run)
        if outcome and not outcome.failed and self._amend:
            self._ledger.check_shapes(run, outcome.outputs)
            if run.status == "failed" and self._is_partial(outcome):
                outcome = outcome._replace(outputs=changes.known_values(self._ledger, run) | outcome.outputs)
        if outcome is None:
            self._counts["empty"] += 1
        elif not had and self._is_partial(outcome):
            self._leave_out(told)
        elif (outcome.failed and mended) or (finder.is_stale(told, run) and not finder.agrees(told, run)):
            self._counts["known"] += 1
        elif finder.agrees(told, run):
            self._ledger.close(run, outcome._replace(outputs=outcome.outputs | had))
            self._counts["known" if are_equal(results_of(run), had) else "filled"] += 1
        elif had and self._amend:
            # The values that were only rounded keep their digits.
            news = {name: outcome.outputs[name] for name in differing(told, had)} if told.y else {}
            if news:
                outcome = outcome._replace(outputs=outcome.outputs | had | news)
            changes.amend(self._ledger, run, outcome)
            self._counts["amended"] += 1
        else:
            self._ledger.close(run, outcome)
            self._counts[run.status] += 1

    def _leave_out(self, told: Told) -> None:
        self._counts["empty"] += 1
        self._incomplete.append(told.place)

    def _is_partial(self, outcome: Outcome) -> bool:
        """Whether it has too few outputs to be a run's whole result."""
        return bool(outcome.outputs) and not set(self._ledger.expected.required) <= set(outcome.outputs)
