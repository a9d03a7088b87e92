"""Hands out runs for a person to make, and takes back their results.

A campaign's file fixes its inputs. So a first call is tried in memory, and a refusal leaves no file.
"""

from pathlib import Path
from typing import IO

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.results import Told, read_results
from vigf_torch.campaign.table import Columns
from vigf_torch.cli.study import Study
from vigf_torch.errors import quietly, warn
from vigf_torch.options import MAX_RUNS, check_count
from vigf_torch.tables.reader import Dialect
from vigf_torch.tables.writer import write_csv


def ask(study: Study, count: int, out: IO[str]) -> None:
    check_count("runs", len(study.open().runs) + count, MAX_RUNS)
    options = study.for_proposing()
    if not study.store.exists():
        study.blank(**options).ask()
    campaign = study.open(create=True, **options)
    runs, own = campaign.ask(count), Columns(campaign.settings, campaign.driver.expected)
    if (budget := study.running.get("budget")) and (total := campaign.settings.spend(campaign.runs)) > budget:
        warn(f"With these runs the campaign spends {total:g}, and its budget is {budget:g}.")
    header = [own.id, *filter(None, [own.level]), *study.inputs, *filter(None, [own.seed])]
    rows = (
        [run.id, *[run.level] * bool(own.level), *run.inputs.values(), *[run.seed] * bool(own.seed)]
        for run in runs
    )
    write_csv(out, header, rows)


def tell(study: Study, path: Path, dialect: Dialect, ids: bool, amend: bool) -> str:
    """Returns a summary."""
    campaign = study.open()
    rows = results_in(path, campaign, dialect, ids, amend)
    if campaign.path is None:
        with quietly():
            campaign.driver.record(rows, amend=amend)
        campaign = study.open(create=bool(campaign.runs))
    return campaign.driver.record(rows, amend=amend)


def results_in(
    path: Path, campaign: Campaign, dialect: Dialect, ids: bool = True, amend: bool = False
) -> list[Told]:
    return read_results(path, Columns(campaign.settings, campaign.driver.expected), dialect, ids, amend)
