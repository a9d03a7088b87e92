"""Where a campaign stands: counts, spend and accuracy."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.records import PLACED, Run, Validation
from vigf_torch.cli.study import Study

STATUSES = ("done", "pending", "failed", "cancelled")
LEAST_TO_VALIDATE = 2


def spent(campaign: Campaign) -> float:
    return math.fsum(campaign._settings.cost(run.level) for run in campaign._ledger.having(*PLACED))


def status_of(study: Study, campaign: Campaign) -> dict[str, Any]:
    """What `--json` prints. What is not known is None, since JSON has no NaN."""
    runs, settings, ledger = campaign.runs, campaign._settings, campaign._ledger
    failed = ledger.having("failed")
    return {
        "runs": len(runs),
        **_counts(runs),
        "spent": spent(campaign),
        "budget": study.running.get("budget"),
        "unit": "cost" if settings.costs else "runs",
        "levels": [
            {"cost": settings.cost(level), **_counts([run for run in runs if run.level == level])}
            for level in range(settings.levels)
        ],
        "outputs": {name: _accuracy(campaign, name) for name in ledger.output_names},
        "last_failure": {"id": failed[-1].id, "error": failed[-1].error} if failed else None,
    }


def in_words(status: dict[str, Any]) -> Iterator[str]:
    yield f"Runs: {_tally(status)}"
    if len(status["levels"]) > 1:
        for level, counts in enumerate(status["levels"]):
            yield f"  at level {level}, cost {counts['cost']:g}: {_tally(counts)}"
    of_budget = "" if status["budget"] is None else f" of {status['budget']:g}"
    yield f"Spent: {status['spent']:g}{of_budget} {'runs' if status['unit'] == 'runs' else 'in cost'}"
    for name, found in status["outputs"].items():
        if None in found.values():
            yield f"{name}: too few results to judge the emulator"
        else:
            yield (
                f"{name}: leave-one-out NRMSE {found['nrmse']:.2g}, Q² {found['q2']:.4f}, "
                f"{found['coverage']:.0%} of runs inside their 95% interval"
            )
    if failure := status["last_failure"]:
        yield f"Last failure, run {failure['id']}: {failure['error']}"


def _counts(runs: Sequence[Run]) -> dict[str, int]:
    counts = Counter[str](run.status for run in runs)
    return {status: counts[status] for status in STATUSES}


def _tally(counts: dict[str, int]) -> str:
    return ", ".join(f"{counts[each]} {each}" for each in STATUSES if counts[each] or each != "cancelled")


def _accuracy(campaign: Campaign, output: str) -> dict[str, float | None]:
    ledger = campaign._ledger
    if len(ledger.having("done", level=ledger.levels - 1)) < LEAST_TO_VALIDATE:
        return dict.fromkeys(Validation._fields)
    found = campaign.validate(output)._asdict()
    return {key: value if math.isfinite(value) else None for key, value in found.items()}
