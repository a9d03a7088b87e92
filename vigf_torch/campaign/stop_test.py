"""The record of the fresh runs that test a stop, and what they have shown. It loads no torch."""

from typing import Any, NamedTuple

from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.runs import Run, having
from vigf_torch.support.words import counted, percent

NOTE = "test of a stop"
# Runs that were spread at random would miss a feature of the stated size this often.
CHANCE = 0.05


class StopTest(NamedTuple):
    """It is stored, so that a campaign that is resumed goes on with it, or stays stopped.

    Attributes:
        subject: The targets, and the time of the last change to the campaign, for which it was begun.
        known: The ids of the runs from which the claim was made, and from which the fresh ones are predicted.
        size: How many fresh runs it takes. `fresh` has the ids of those that have been chosen.
        stopped_at: The number of runs at which the campaign stopped, if it has.
    """

    subject: list[Any]
    known: list[int]
    size: int
    fresh: list[int]
    stopped_at: int | None = None

    def runs_in(self, ledger: Ledger) -> list[Run]:
        return [ledger.runs[number] for number in self.fresh]


def epoch_of(ledger: Ledger) -> str | None:
    return ledger.epoch and ledger.epoch.time.isoformat()


def stop_in_words(ledger: Ledger) -> str | None:
    """What the test has shown and what it has not, if the campaign stands where that stopped it."""
    note = ledger.read_note(NOTE)
    test = note and StopTest(**note)
    if not test or test.stopped_at != len(ledger.runs) or test.subject[-1] != epoch_of(ledger):
        return None
    if not (fresh := having(test.runs_in(ledger), "done")):
        return "The target is met, and no gap is left in which to test that."
    hidden_share = 1 - CHANCE ** (1 / len(ledger.data.top))
    return (
        f"The target is met, and {counted(len(fresh), 'fresh run')} in the largest gaps held no "
        f"surprise. A feature that covers under about {percent(hidden_share)} of the region searched may "
        "still lie between the runs."
    )
