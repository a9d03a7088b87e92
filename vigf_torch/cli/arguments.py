"""The arguments and options that several commands share."""

import csv
from pathlib import Path

import click

from vigf_torch.tables.numerals import COMMA, POINT

PATH = click.Path(path_type=Path, allow_dash=True, readable=False)
MARKS = {"point": POINT, "comma": COMMA}

study_argument = click.argument("path", metavar="STUDY", type=PATH)
file_argument = click.argument("file", type=PATH)
device_option = click.option("--device", help="Fit here, such as cpu or cuda, whatever the study says.")
sheet_option = click.option("--sheet", help="The sheet to read, if several in a workbook fit.")
decimal_option = click.option(
    "--decimal",
    type=click.Choice(list(MARKS)),
    callback=lambda _context, _option, name: MARKS.get(name),
    help="The decimal mark, if the file leaves a number such as 1,234 in doubt.",
)


def split_names(_context: click.Context, _option: click.Parameter, lists: tuple[str, ...]) -> list[str]:
    """Each is a row of CSV, so that a name with a comma can be given in double quotes."""
    rows = csv.reader((" ".join(each.splitlines()) for each in lists), skipinitialspace=True)
    names = [name.strip() for row in rows for name in row if name.strip()]
    if lists and not names:
        raise click.BadParameter("expected the names of columns, as in a,b.")
    return names
