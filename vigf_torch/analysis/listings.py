"""The report's tables: failures and settings."""

from collections import defaultdict
from collections.abc import Iterator

from vigf_torch.analysis.page import Html, table, tag
from vigf_torch.analysis.words import counted
from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.records import Run
from vigf_torch.campaign.summary import extent, tally

MOST_REASONS, MOST_IDS, MOST_INPUTS, LONGEST_REASON = 20, 10, 8, 800


def failures(campaign: Campaign) -> Iterator[Html]:
    """Failed runs by reason, the commonest first."""
    by_reason = defaultdict(list)
    for run in campaign.runs:
        if run.status == "failed":
            by_reason[run.error or "No reason was given."].append(run)
    if not by_reason:
        return
    reasons = sorted(by_reason, key=lambda reason: -len(by_reason[reason]))
    yield tag("h2", "Failures")
    yield tag(
        "p",
        f"{counted(sum(map(len, by_reason.values())), 'run')} failed. "
        "A failed run gives the emulator no data, so its predictions near one are unchecked.",
    )
    yield table(
        ["Runs", "Reason"], (_failure(reason, by_reason[reason]) for reason in reasons[:MOST_REASONS])
    )
    if rest := reasons[MOST_REASONS:]:
        yield tag("p", f"And {counted(len(rest), 'other reason')}, which vigf runs lists.", kind="quiet")


def settings(campaign: Campaign) -> Iterator[Html]:
    yield tag("h2", "Settings")
    yield tag("div", *_setting_tables(campaign), kind="tables")


def _setting_tables(campaign: Campaign) -> Iterator[Html]:
    chosen, runs = campaign._settings, campaign.runs
    yield table(["Input", "Range"], ([each.name, extent(each)] for each in chosen.space.inputs))
    if chosen.levels > 1:
        rows = (
            [str(level), f"{chosen.cost(level):g}", tally([run for run in runs if run.level == level])]
            for level in range(chosen.levels)
        )
        yield table(["Level", "Cost", "Runs"], rows)
    record = {**chosen.record(), "file": campaign.path and campaign.path.name}
    shown = {key: value for key, value in record.items() if key not in ("inputs", "named", "levels", "costs")}
    yield table(["Setting", "Value"], ([key, _setting(value)] for key, value in shown.items()))


def _failure(reason: str, runs: list[Run]) -> list[str]:
    if len(reason) > LONGEST_REASON:  # The exit code comes first, and a traceback's cause last.
        reason = f"{reason[: LONGEST_REASON // 4]}\n…\n{reason[-3 * LONGEST_REASON // 4 :]}"
    ids = _first([str(run.id) for run in runs], MOST_IDS)
    inputs = _first([f"{name} = {value:.6g}" for name, value in runs[0].inputs.items()], MOST_INPUTS)
    where = tag("div", f"Run {runs[0].id} had {inputs}.", kind="quiet")
    return [ids, tag("div", tag("pre", reason), where)]


def _first(items: list[str], most: int) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def _setting(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(map(str, value))
    return "none" if value is None else str(value)
