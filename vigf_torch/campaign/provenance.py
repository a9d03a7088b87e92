"""Which simulator made a campaign's runs, as far as a change of it can be seen."""

from collections.abc import Mapping

from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.runs import having, results_of
from vigf_torch.errors import warn
from vigf_torch.support.words import some


def meet(ledger: Ledger, level: int, digests: Mapping[str, str], reading: str) -> bool:
    """Note the simulator that is about to run at a level. Say whether it, or its `reading`, has changed."""
    with ledger.writing():
        note = {"parts": dict(digests), "reading": reading}
        if (last := ledger.read_note(key := f"simulator {level}")) == note:
            return False
        ledger.write_note(key, note)
        known = last["parts"] if last else {}
        parts = [name for name in digests if known.get(name, digests[name]) != digests[name]]
        if parts and (older := [run.id for run in ledger.runs if run.level == level and results_of(run)]):
            change = {"level": level, "parts": parts, "made earlier": older}
            ledger.log("simulator", None, {}, change)
            warn(_in_words(ledger, change, older))
        return bool(parts or (last and last["reading"] != reading))


def caveats(ledger: Ledger) -> list[str]:
    """The changes of the simulator that have results in use on both sides."""
    found = []
    for change in (each.new for each in ledger.history if each.action == "simulator"):
        done = {run.id for run in having(ledger.runs, "done", level=change["level"])}
        if (older := sorted(done.intersection(change["made earlier"]))) and len(older) < len(done):
            found.append(_in_words(ledger, change, older))
    return found


def _in_words(ledger: Ledger, change: dict, older: list[int]) -> str:
    level = f" of level {change['level']}" * (ledger.settings.levels > 1)
    return (
        f"The simulator{level} has changed since run {older[-1]}, in {some(change['parts'])}. If that "
        "changes its results, then old and new runs do not belong together: exclude the old ones, or begin "
        "afresh."
    )
