"""Which simulator made a campaign's runs, as far as a change of it can be seen."""

from collections.abc import Mapping

from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.runs import having
from vigf_torch.errors import warn
from vigf_torch.words import some

KEY = "simulator"


def meet(ledger: Ledger, level: int, digests: Mapping[str, str]) -> None:
    """Note the simulator that is about to run at a level, and warn if earlier results came from another."""
    with ledger.writing():
        note = ledger.read_note(KEY) or {"digests": {}, "changes": []}
        if (known := note["digests"].get(str(level), {})) == digests:
            return
        parts = [name for name in digests if known.get(name, digests[name]) != digests[name]]
        if parts and (older := [run.id for run in having(ledger.runs, "done", level=level)]):
            change = {"level": level, "parts": parts, "older": older}
            note = note | {"changes": [*note["changes"], change]}
            warn(_in_words(ledger, change, older))
        ledger.write_note(KEY, note | {"digests": note["digests"] | {str(level): dict(digests)}})


def caveats(ledger: Ledger) -> list[str]:
    """The changes of the simulator that have results in use on both sides."""
    found = []
    for change in (ledger.read_note(KEY) or {}).get("changes", []):
        done = {run.id for run in having(ledger.runs, "done", level=change["level"])}
        if (older := sorted(done.intersection(change["older"]))) and len(older) < len(done):
            found.append(_in_words(ledger, change, older))
    return found


def _in_words(ledger: Ledger, change: dict, older: list[int]) -> str:
    level = f" of level {change['level']}" * (ledger.levels > 1)
    return (
        f"The simulator{level} has changed since run {older[-1]}, in {some(change['parts'])}. If that "
        "changes its results, then old and new runs do not belong together: exclude the old ones, or begin "
        "afresh."
    )
