"""Hands out runs for a person to make."""

from typing import IO

from vigf_torch.cli.status import spent
from vigf_torch.cli.study import Columns, Study
from vigf_torch.cli.tables.writer import write_csv
from vigf_torch.errors import warn
from vigf_torch.limits import MAX_RUNS, check_count


def ask(study: Study, count: int, out: IO[str]) -> None:
    check_count("runs", len(study.open().runs) + count, MAX_RUNS)
    options = study.for_proposing()
    if (
        not study.store.exists()
    ):  # A study that can give no run must not begin a file, which fixes its inputs.
        study.blank(**options).ask()
    campaign = study.open(create=True, **options)
    runs, own = campaign.ask(count), Columns.of(campaign)
    if (budget := study.running.get("budget")) and (total := spent(campaign)) > budget:
        warn(f"With these runs the campaign spends {total:g}, and its budget is {budget:g}.")
    header = [own.id, *filter(None, [own.level]), *study.inputs]
    write_csv(out, header, ([run.id, *[run.level] * bool(own.level), *run.inputs.values()] for run in runs))
