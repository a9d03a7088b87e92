"""A campaign's runs as rows and columns."""

import math
from typing import Any

from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.records import Run


def header(ledger: Ledger) -> list[str]:
    """Inputs keep their names. Any other column whose name is taken gains an underscore."""
    taken = list(ledger.space.names)

    def free(name: str) -> str:
        while name in taken:
            name += "_"
        taken.append(name)
        return name

    outputs = [free(name) for name in ledger.output_names]
    level = [free("level")] if ledger.levels > 1 else []
    return [free("id"), free("status"), *level, *ledger.space.names, *outputs, free("error")]


def row(ledger: Ledger, run: Run) -> list[Any]:
    outputs = [run.outputs.get(name, math.nan) for name in ledger.output_names]
    return [run.id, run.status, *[run.level] * (ledger.levels > 1), *run.inputs.values(), *outputs, run.error]
