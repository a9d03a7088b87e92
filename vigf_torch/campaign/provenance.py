"""Which simulator made a campaign's runs, and whether an edit of it has changed their results."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import takewhile
from typing import Any, Literal

import numpy as np

from vigf_torch.campaign import changes
from vigf_torch.campaign.history import Change
from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.runs import Run, having, results_of
from vigf_torch.errors import InputError, warn
from vigf_torch.outcomes import Outputs, in_words, outcome_of
from vigf_torch.support.words import some

# A sum in another order, as on a GPU, may move a result by this share of the output's range, or of its size.
ROUNDING_OF_RANGE, ROUNDING_OF_SIZE = 1e-6, 1e-12


class Version:
    """A level's simulator as it is now. The campaign notes it only once it may add to the runs in use.

    Args:
        parts: A digest of each of its parts, by name.
        reading: What says how its outputs are read.
    """

    def __init__(self, ledger: Ledger, level: int, parts: Mapping[str, str], reading: str) -> None:
        self._ledger, self.level, self.parts = ledger, level, dict(parts)
        self._key, self._note = f"simulator {level}", {"parts": self.parts, "reading": reading}

    def edited_parts(self) -> list[str]:
        """Those that differ from the version that the campaign has noted."""
        noted = self._noted()["parts"]
        return [name for name, digest in self.parts.items() if noted.get(name, digest) != digest]

    def is_changed(self) -> bool:
        """Whether it was edited, or is read in another way."""
        return bool(self.edited_parts()) or self._noted()["reading"] != self._note["reading"]

    def run_to_repeat(self) -> Run | None:
        """A run in use whose repeat would show what an edit does, if there was an edit."""
        with self._ledger.current():
            if not self.edited_parts():
                return None
            history = self._ledger.history
            amended = {change.run for change in history if change.action == "amend"}
            last_edit = next(filter(self._is_own_edit, reversed(history)), None)
            outdated = set(last_edit.new["made earlier"] if last_edit else ())
            done = having(self._ledger.runs, "done", level=self.level)

            def drawbacks(run: Run) -> tuple[bool, bool, bool, int]:
                """A zero hides a change of scale, and so may a bound, where the later runs often lie."""
                has_zero = not all(map(np.any, run.outputs.values()))
                return not changes.is_inside(self._ledger, run), run.id in outdated, has_zero, run.id

            made = (run for run in done if run.by_runner and run.outputs and run.id not in amended)
            return min(made, key=drawbacks, default=None)

    def difference(self, run: Run, repeat: Outputs) -> str:
        """In words, how a repeat differs from the run by more than rounding. It is empty if it does not."""
        with self._ledger.current():
            done = having(self._ledger.runs, "done", level=self.level)
        for name, old in run.outputs.items():
            if name not in repeat:
                return f"no {name}"
            old, new = np.asarray(old), np.asarray(repeat[name])
            if new.shape != old.shape:
                return f"{name} as {in_words(new.shape)}, in place of {in_words(old.shape)}"
            values = np.array([other.outputs[name] for other in (run, *done) if name in other.outputs])
            ranges = np.fmax.reduce(values) - np.fmin.reduce(values)
            tolerance = ROUNDING_OF_RANGE * np.max(ranges, where=np.isfinite(ranges), initial=0)
            is_same = np.isclose(new, old, rtol=ROUNDING_OF_SIZE, atol=tolerance, equal_nan=True)
            if not is_same.all():
                index = np.unravel_index(np.argmin(is_same), old.shape)
                where = list(map(int, index)) or ""
                return f"{name}{where} = {new[index]:.13g}, in place of {old[index]:.13g}"
        return ""

    def keep_repeat(self, run: Run, repeat: Outputs) -> None:
        """Write a repeat that differs to the history, so that it need never be made again."""
        with self._ledger.writing():
            self._ledger.log("repeat", run.id, {}, {"simulator": self._note, "gave": repeat})

    def kept_repeats(self) -> dict[int, Outputs]:
        """By the id of their run, the repeats that this version has made while it was not accepted."""
        with self._ledger.current():
            recent = takewhile(lambda change: not self._is_own_edit(change), reversed(self._ledger.history))
            return {
                change.run: change.new["gave"]
                for change in recent
                if change.action == "repeat"
                and change.run is not None
                and change.new["simulator"] == self._note
                and self._ledger.runs[change.run].level == self.level
            }

    def accept(self, harmless: Literal["by a repeat", "by the user's word"] | None = None) -> None:
        """Note that this version makes the runs from now on, and how an edit is known to be `harmless`."""
        ledger = self._ledger
        with ledger.writing():
            if ledger.read_note(self._key) == self._note:
                return
            parts, repeats = self.edited_parts(), self.kept_repeats()
            ledger.write_note(self._key, self._note)
            older = [run for run in ledger.runs if run.level == self.level and results_of(run)]
            if not parts or not older:
                return
            edit = {"level": self.level, "parts": parts, "made earlier": [run.id for run in older]}
            ledger.log("simulator", None, {}, edit | {"harmless": harmless})
            if in_use := having(older, "done"):
                if not harmless:
                    warn(_in_words(ledger, edit, [run.id for run in in_use]))
                return
            for run_id, repeat in repeats.items():
                self._add_as_a_run(ledger.runs[run_id], repeat)

    def _add_as_a_run(self, repeated: Run, repeat: Outputs) -> None:
        """Unless the settings have been revised in a way that it no longer fits."""
        with suppress(InputError):
            outcome = outcome_of(repeat, expected=self._ledger.expected)
            self._ledger.close(self._ledger.open(repeated.x, self.level), outcome)

    def _noted(self) -> dict[str, Any]:
        with self._ledger.current():
            return self._ledger.read_note(self._key) or self._note

    def _is_own_edit(self, change: Change) -> bool:
        return change.action == "simulator" and change.new["level"] == self.level


def caveats(ledger: Ledger) -> list[str]:
    """The edits of the simulator that are not known to be harmless, and have results in use on both sides."""
    sentences = []
    for edit in (change.new for change in ledger.history if change.action == "simulator"):
        done = {run.id for run in having(ledger.runs, "done", level=edit["level"])}
        older = sorted(done.intersection(edit["made earlier"]))
        if 0 < len(older) < len(done) and not edit.get("harmless"):
            sentences.append(_in_words(ledger, edit, older))
    return sentences


def simulator_name(level: int, levels: int) -> str:
    return f"The simulator of level {level}" if levels > 1 else "The simulator"


def _in_words(ledger: Ledger, edit: dict[str, Any], older: list[int]) -> str:
    return (
        f"{simulator_name(edit['level'], ledger.settings.levels)} has changed since run {older[-1]}, in "
        f"{some(edit['parts'])}. If that changes its results, then old and new runs do not belong together: "
        "exclude the old ones, or begin afresh."
    )
