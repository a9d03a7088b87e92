"""Points from a table, checked against the inputs' scales."""

from vigf_torch.cli.tables.reader import Row, Table
from vigf_torch.space import Input


def input_numeral(table: Table, row: Row, of: Input, whole: bool = False) -> str:
    """The cell of an input. `whole` checks an integer too."""
    numeral = table.finite(row, of.name)
    if of.scale == "log" and float(numeral) <= 0:
        raise table.error(row, of.name, f"a log scale needs values above 0, got {row.cells[of.name]}.")
    if whole and of.scale == "int" and not float(numeral).is_integer():
        raise table.error(row, of.name, f"expected a whole number, got {row.cells[of.name]}.")
    return numeral
