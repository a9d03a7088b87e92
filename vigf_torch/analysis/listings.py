"""The report's tables: failures and settings."""

from collections import defaultdict
from collections.abc import Iterator

from vigf_torch import aims, marginals
from vigf_torch.analysis.cuts import anchor
from vigf_torch.analysis.evidence import Evidence
from vigf_torch.analysis.page import Html, table, tag
from vigf_torch.campaign.runs import Run, counts, tally
from vigf_torch.support.words import counted

MOST_REASONS, MOST_IDS, MOST_INPUTS, LONGEST_REASON = 20, 10, 8, 800


def failures(evidence: Evidence) -> Iterator[Html]:
    """Failed runs by reason, the commonest first."""
    by_reason = defaultdict(list)
    for run in evidence.runs:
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


def settings(evidence: Evidence) -> Iterator[Html]:
    yield tag("h2", "Settings")
    yield tag("div", *_setting_tables(evidence), kind="tables")


def _setting_tables(evidence: Evidence) -> Iterator[Html]:
    chosen, runs, space = evidence.settings, evidence.runs, evidence.space
    pairs = zip(space.inputs, anchor(space), strict=True)
    stated = {name: marginals.in_words(record) for name, record in space.distributions.items()}
    columns = {
        "Input": space.names,
        "Range": [str(each) for each in space.inputs],
        "Distribution": [stated.get(name, "uniform" if stated else "") for name in space.names],
        "Typical" if stated else "Middle": [each.shown(middle) for each, middle in pairs],
        "Unit": [chosen.units.get(name, "") for name in space.names],
    }
    filled = {heading: cells for heading, cells in columns.items() if any(cells)}
    yield table(list(filled), zip(*filled.values(), strict=True))
    if chosen.levels > 1:
        rows = (
            [str(level), f"{chosen.cost(level):g}", tally(counts(runs, level))]
            for level in range(chosen.levels)
        )
        yield table(["Level", "Cost", "Runs"], rows)
    record, campaign = chosen.record() | {"criterion": chosen.criterion_in_use}, evidence.campaign
    keys = (
        ("criterion", "kernel", "transform", "noisy", "initial", "seed", "constrained")
        if campaign
        else ("kernel", "transform", "noisy")
    )
    values = {key: record[key] for key in keys} | (
        {"file": campaign.path and campaign.path.name} if campaign else {}
    )
    for name, bounds in chosen.modelling.bounds.items():
        values[f"bounds of {name}"] = str(bounds)
    for name, source in chosen.modelling.gradients.items():
        values[f"derivatives of {name}"] = source
    if chosen.aim:
        values["aim"] = aims.question(chosen.aim)
    yield table(["Setting", "Value"], ([key, _setting(value)] for key, value in values.items()))


def _failure(reason: str, runs: list[Run]) -> list[str]:
    if len(reason) > LONGEST_REASON:  # The exit code comes first, and a traceback's cause last.
        reason = f"{reason[: LONGEST_REASON // 4]}\n…\n{reason[-3 * LONGEST_REASON // 4 :]}"
    ids = _first([str(run.id) for run in runs], MOST_IDS)
    inputs = _first(
        [
            f"{name} = {value if isinstance(value, str | bool) else format(value, '.6g')}"
            for name, value in runs[0].inputs.items()
        ],
        MOST_INPUTS,
    )
    where = tag("div", f"Run {runs[0].id} had {inputs}.", kind="quiet")
    return [ids, tag("div", tag("pre", reason), where)]


def _first(items: list[str], most: int) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def _setting(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, dict):
        return ", ".join(f"{name} ± {error}" for name, error in value.items())
    if isinstance(value, list):
        return ", ".join(map(str, value))
    return "none" if value is None else str(value)
