"""The commands and their options."""

import json
import shlex
from pathlib import Path

import click

from vigf_torch import __version__
from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.runs import STATUSES
from vigf_torch.campaign.table import Columns
from vigf_torch.cli import adopting, changing, exchange, predicting, running
from vigf_torch.cli.arguments import (
    PATH,
    decimal_option,
    device_option,
    file_argument,
    sheet_option,
    split_names,
    study_argument,
)
from vigf_torch.cli.cache import cached
from vigf_torch.cli.console import console
from vigf_torch.cli.source import Source, emulator_of
from vigf_torch.cli.starter import write_starter
from vigf_torch.cli.status import in_words, status_of
from vigf_torch.cli.study import Study, holds_a_campaign
from vigf_torch.errors import InputError, say
from vigf_torch.options import MAX_WORKERS
from vigf_torch.tables.reader import Dialect
from vigf_torch.tables.writer import write_csv


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="vigf")
def main() -> None:
    """Build an accurate emulator of a costly simulator, from few runs.

    A STUDY is a TOML file, or a folder with a study.toml. Begin with `vigf init demo` and `vigf run demo`.
    For predict, status, report and export, it may also be a campaign's file or a saved emulator.
    """


for command in changing.COMMANDS:
    main.add_command(command)


@main.command()
@click.argument("folder", metavar="DIR", type=PATH)
@click.option(
    "--from", "table", type=PATH, metavar="TABLE", help="A table of old runs, or - for the standard input."
)
@click.option("--outputs", multiple=True, callback=split_names, metavar="A,B", help="Its columns to emulate.")
@click.option(
    "--inputs", multiple=True, callback=split_names, metavar="A,B", help="Its inputs (default: inferred)."
)
@click.option("--noisy", is_flag=True, help="The simulator is random, so rows that are alike are all kept.")
@click.option(
    "--gradients", multiple=True, metavar="A=DA", help="The numbered columns DA hold the derivatives of A."
)
@decimal_option
@sheet_option
def init(
    folder: Path,
    table: Path | None,
    outputs: list[str],
    inputs: list[str],
    noisy: bool,
    gradients: tuple[str, ...],
    decimal: str | None,
    sheet: str | None,
) -> None:
    """Write a study: one that runs as it is, or one for a table of old runs.

    With --from and --outputs, the inputs and their bounds come from TABLE, and its runs are recorded. TABLE
    may have any form that `vigf tell` reads. Nothing is ever overwritten.
    """
    with console():
        if table is not None:
            if not outputs:
                raise InputError(
                    "--from needs --outputs. Name the columns to emulate, as in --outputs lift,drag."
                )
            say(adopting.adopt(folder, table, outputs, inputs, Dialect(decimal, sheet), noisy, gradients))
            return
        if outputs or inputs or noisy or gradients or decimal or sheet:
            raise InputError(
                "--outputs, --inputs, --noisy, --gradients, --decimal and --sheet describe a table. "
                "Add --from TABLE."
            )
        path = write_starter(folder)
        say(f"Wrote {path}, with a stand-in simulator. Try: vigf run {shlex.quote(str(path))}")


@main.command()
@study_argument
@click.option("--workers", type=click.IntRange(1, MAX_WORKERS), metavar="N", help="Runs at a time.")
@device_option
def run(path: Path, workers: int | None, device: str | None) -> None:
    """Run or resume the campaign, here or on its cluster."""
    with console(if_interrupted="To resume, run the same again."):
        study = Study(path, device)
        campaign = running.run(study, workers)
        with cached(study.store, campaign):
            say("\n".join(in_words(status_of(campaign, study.running.get("budget")))))


@main.command(name="try")
@study_argument
@click.option("--level", type=int, metavar="N", help="Its fidelity level (default: the highest).")
def try_one(path: Path, level: int | None) -> None:
    """Make one run, show what was read, and keep the result."""
    with console(if_interrupted="The run stays pending.") as out:
        print(running.try_one(Study(path), level), file=out)


@main.command()
@study_argument
@click.option("-n", "count", type=click.IntRange(1), default=1, metavar="N", help="How many (default: 1).")
@device_option
def ask(path: Path, count: int, device: str | None) -> None:
    """Print the next runs as CSV, for you to make.

    They stay pending until you tell their results, or cancel them.
    """
    with console(if_interrupted="`vigf runs --status pending` lists the runs that are out.") as out:
        exchange.ask(Study(path, device), count, out)


@main.command()
@study_argument
@file_argument
@decimal_option
@sheet_option
@click.option("--ignore-ids", is_flag=True, help="Go by the inputs: the ids are not from `vigf ask`.")
@click.option("--amend", is_flag=True, help="Correct the finished runs that the table has other results for.")
def tell(
    path: Path, file: Path, decimal: str | None, sheet: str | None, ignore_ids: bool, amend: bool
) -> None:
    """Record the results in a table: all of them, or none.

    FILE is CSV, TSV, whitespace columns or xlsx, or - for the standard input. It has a column for each
    output, and either the id from `vigf ask` or the inputs. NaN, NA or "failed" marks a failed run, and an
    empty cell leaves it pending.
    """
    with console(if_interrupted="It is safe to tell the same file again."):
        say(exchange.tell(Study(path), file, Dialect(decimal, sheet), not ignore_ids, amend))


@main.command()
@study_argument
@click.option("--status", "statuses", type=click.Choice(STATUSES), multiple=True, help="Only these runs.")
def runs(path: Path, statuses: tuple[str, ...]) -> None:
    """Print all runs as CSV."""
    with console() as out:
        campaign = Campaign.load(path) if holds_a_campaign(path) else Study(path).read()
        chosen = [run for run in campaign.runs if run.status in (statuses or STATUSES)]
        columns = Columns(campaign.settings, campaign.driver.expected)
        write_csv(out, *columns.flat(chosen))


@main.command()
@study_argument
@file_argument
@decimal_option
@sheet_option
@click.option(
    "--outputs", multiple=True, callback=split_names, metavar="A,B", help="Only these (default: all)."
)
@click.option("--noise", is_flag=True, help="Give the std of one new run of a random simulator.")
@device_option
def predict(
    path: Path,
    file: Path,
    decimal: str | None,
    sheet: str | None,
    outputs: list[str],
    noise: bool,
    device: str | None,
) -> None:
    """Print predictions at the points in a table, as CSV.

    FILE has a column for each input, in any form that `vigf tell` reads. Each output gets the columns NAME
    and NAME_std. An array gets NAME_0, NAME_1, … and then NAME_std_0, NAME_std_1, ….
    """
    with console() as out:
        predicting.predict(Source(path, device), file, outputs, Dialect(decimal, sheet), noise, out)


@main.command()
@study_argument
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@device_option
def status(path: Path, as_json: bool, device: str | None) -> None:
    """Print the answer to the aim, any reason for distrust, the counts, the spend and the accuracy."""
    with console() as out:
        source = Source(path, device)
        with source.opened() as stored:
            found = status_of(stored, source.budget)
        text = json.dumps(found, indent=2, ensure_ascii=False) if as_json else "\n".join(in_words(found))
        print(text, file=out)


@main.command()
@study_argument
@click.option("-o", "--output", type=PATH, metavar="FILE", help="By default, .html beside the study.")
@click.option("--title", help="By default, the study's name.")
@device_option
def report(path: Path, output: Path | None, title: str | None, device: str | None) -> None:
    """Write one HTML page that says how good the emulator is."""
    with console():
        source = Source(path, device)
        output = source.beside(output, ".html")
        with source.opened() as stored:
            from vigf_torch.analysis.report import write_report  # It loads torch and matplotlib.

            say(f"Wrote {write_report(stored, output, title=title or source.title)}.")


@main.command()
@study_argument
@click.option("-o", "--output", type=PATH, metavar="FILE", help="By default, .onnx beside the study.")
@device_option
def export(path: Path, output: Path | None, device: str | None) -> None:
    """Write the emulator as an ONNX model, to use in other programs.

    If FILE ends in .vigf, it is saved for `Emulator.load` instead.
    """
    from vigf_torch.checks.findings import warn_of_findings

    with console():
        source = Source(path, device)
        output = source.beside(output, ".onnx")
        with source.opened() as stored:
            emulator = emulator_of(stored)
            warn_of_findings(emulator, emulator.outputs)
            say(f"Wrote {(emulator.save if output.suffix.lower() == '.vigf' else emulator.export)(output)}.")
