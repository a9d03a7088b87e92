"""Where a campaign stands: counts, spend and accuracy."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from vigf_torch import aims
from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.runs import USUAL, counts, having, tally
from vigf_torch.cli.source import emulator_of
from vigf_torch.outputs.validation import Validation
from vigf_torch.support.words import listed, rounded, told_apart

if TYPE_CHECKING:
    from vigf_torch.emulator.emulator import Emulator


def status_of(stored: "Campaign | Emulator", budget: float | None) -> dict[str, Any]:
    """What `--json` prints. What is not known is None, since JSON has no NaN."""
    if isinstance(stored, Campaign):
        settings, runs, caveats = stored.settings, stored.runs, stored.driver.caveats()
        stop = stored.driver.stop_in_words()
    else:
        from vigf_torch.analysis.evidence import as_campaign  # It loads torch.

        settings, runs = as_campaign(stored)
        caveats, stop = [], None
    failed = having(runs, "failed")
    has_an_answer = aims.has_the_runs(settings.aim, stored.data)
    return {
        "answer": _answer(emulator_of(stored)) if has_an_answer else None,
        "runs": len(runs),
        **counts(runs),
        "spent": settings.spend(runs),
        "budget": budget,
        "unit": "cost" if settings.costs else "runs",
        "levels": [{"cost": settings.cost(level), **counts(runs, level)} for level in range(settings.levels)],
        "outputs": {name: _accuracy(stored, name) for name in stored.data.outputs},
        "findings": [finding._asdict() for finding in stored.check()] if stored.data.top else [],
        "caveats": caveats,
        "stop": stop,
        "last_failure": {"id": failed[-1].id, "error": failed[-1].error} if failed else None,
    }


def in_words(status: dict[str, Any]) -> Iterator[str]:
    cautions = [finding["message"] for finding in status["findings"]]
    if answer := status["answer"]:
        yield answer["message"]
        for name, found in answer.get("inputs", {}).items():
            yield f"  {name}: {_range(found)}"
        if answer.get("design_point"):
            yield f"It is likeliest at {_shown(answer['design_point'])}."
        cautions = answer["caveats"]
    for message in [*cautions, *status["caveats"]]:
        yield f"Caution: {message}"
    if status["stop"]:
        yield status["stop"]
    yield f"Runs: {tally(status, USUAL)}"
    if len(status["levels"]) > 1:
        for level, own in enumerate(status["levels"]):
            yield f"  at level {level}, cost {own['cost']:g}: {tally(own, USUAL)}"
    of_budget = "" if status["budget"] is None else f" of {status['budget']:g}"
    yield f"Spent: {status['spent']:g}{of_budget} {'runs' if status['unit'] == 'runs' else 'in cost'}"
    for name, found in status["outputs"].items():
        if None in found.values():
            yield f"{name}: too few results to judge the emulator"
        else:
            yield f"{name}: cross-validated {Validation(**found).in_words()}"
    if failure := status["last_failure"]:
        yield f"Last failure, run {failure['id']}: {failure['error']}"


def _answer(emulator: "Emulator") -> dict[str, Any]:
    """That to its aim."""
    from vigf_torch.uses.answers import answer_of  # It loads torch.
    from vigf_torch.uses.calibration import Calibration

    found = answer_of(emulator)
    if isinstance(found, Calibration):
        return {
            "message": (
                f"The inputs that match the measured {aims.in_words(found.measurements)}, with a doubt ratio "
                f"of {rounded(found.doubt_ratio)}:"
            ),
            "inputs": {name: row.dropna().to_dict() for name, row in found.summary().iterrows()},
            "precision": found.doubt_ratio,
            "caveats": list(filter(None, [*found.caveats, found.advice])),
        }
    return {
        "message": f"{found}.",
        **found.probability._asdict(),
        "precision": found.precision if math.isfinite(found.precision) else None,
        "design_point": found.design_point,
        "caveats": list(found.caveats),
    }


def _range(summary: dict[str, float]) -> str:
    """The value of a category has only its probability."""
    if "std" not in summary:
        return f"{summary['mean']:.0%} likely"
    low, median, high = told_apart([summary[share] for share in ("5%", "50%", "95%")])
    return f"{median} ({low} to {high})"


def _shown(point: dict[str, Any]) -> str:
    values = {name: rounded(value, 4) if isinstance(value, float) else value for name, value in point.items()}
    return listed([f"{name} = {value}" for name, value in values.items()])


def _accuracy(stored: "Campaign | Emulator", output: str) -> dict[str, float | None]:
    if len(stored.data.of(output).top) < 2:
        return dict.fromkeys(Validation._fields)
    found = emulator_of(stored)[output].validation()._asdict()
    return {key: value if math.isfinite(value) else None for key, value in found.items()}
