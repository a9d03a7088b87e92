"""Makes a study's runs, on this machine or on its cluster, and reads the kept ones again."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.runs import PLACED, Run, having
from vigf_torch.cli.simulators import simulators_of
from vigf_torch.cli.study import Study
from vigf_torch.errors import CampaignError, InputError, quietly, warn
from vigf_torch.options import MAX_RUNS
from vigf_torch.outcomes import in_words
from vigf_torch.running import troubles
from vigf_torch.running.budget import Budget
from vigf_torch.running.cluster import connect
from vigf_torch.running.edits import version_of
from vigf_torch.running.emulate import drive, emulate
from vigf_torch.running.runner import Policy
from vigf_torch.running.signals import orderly_termination
from vigf_torch.running.workers import workers_for
from vigf_torch.support.words import counted, listed

# Any timeout gives runs a process of their own, which can crash alone and is stopped with all it started.
NEVER = min(1e9, threading.TIMEOUT_MAX)


@orderly_termination()
def run(study: Study, workers: int | None) -> Campaign:
    """All that can be checked is checked before a job is submitted or a file is begun."""
    campaign = study.open()
    simulators, options = simulators_of(study, campaign), {"timeout": NEVER, **study.for_emulating()}
    with study.blamed():
        if "budget" not in options:
            raise InputError("campaign.budget is missing. Add the most runs to make, as in budget = 50.")
        Budget(options["budget"], campaign)
    with _place(study, workers or options.get("workers")) as (executor, count):
        options.update(executor=executor, workers=count)
        return emulate(simulators, study.inputs, **options)


@orderly_termination()
def try_one(study: Study, level: int | None) -> str:
    """Make one run, whatever the budget, and say what was read."""
    simulators, options = simulators_of(study, trial := study.open()), study.for_proposing()
    policy, timeout = Policy(trial_level=trial.settings.level(level)), study.running.get("timeout", NEVER)
    with _place(study, 1) as (executor, _), closing(workers_for(simulators, 1, executor, timeout)) as pool:
        campaign = study.open(create=True, **options)
        try:
            runs = drive(
                campaign,
                simulators,
                Budget(MAX_RUNS * max(campaign.settings.costs or [1]), campaign),
                policy,
                pool,
                progress=False,
            )
        except CampaignError as error:
            vars(error).pop("__notes__", None)  # There is nothing to resume.
            raise
    if runs[-1].status == "failed":
        raise CampaignError(f"Run {runs[-1].id} failed. {runs[-1].error}")
    return "\n".join(_in_words(each, campaign.settings.units) for each in runs)


def accept(study: Study) -> str:
    """Take the user's word that the edits of the simulator leave its results as they were."""
    campaign, edited = study.open(), []
    with quietly():
        simulators = simulators_of(study, campaign, to_run=False)
    with campaign.driver.transaction():
        for level, simulator in enumerate(simulators):
            version = version_of(campaign, level, simulator)
            if parts := version.edited_parts():
                version.accept("by the user's word")
                edited += parts
    if not edited:
        return "The simulator has not been edited."
    return f"The edit of {listed(list(dict.fromkeys(edited)))} is taken as harmless."


def reread(study: Study) -> str:
    """Read the outputs of all runs again from their folders. A result that can no longer be read is kept."""
    campaign, found = study.open(), Counter[str]()
    with quietly():
        simulators = simulators_of(study, campaign, to_run=False)
    with campaign.driver.transaction():
        for run, outcome, _ in troubles.reread(campaign, simulators, having(campaign.runs, *PLACED), False):
            if outcome.failed and not found["could not be read"]:
                warn(f"Run {run.id} is left as it is. {outcome.error}")
            is_news = not outcome.failed and campaign.driver.reread(run, outcome)
            found["could not be read" if outcome.failed else "changed" if is_news else "unchanged"] += 1
    if not found:
        return f"No run has a folder in {study.run_folders} whose program ended well."
    parts = ", ".join(f"{count} {key}" for key, count in found.items() if count)
    return f"Read {counted(found.total(), 'folder')} again: {parts}."


@contextmanager
def _place(study: Study, workers: int | None) -> Iterator[tuple[Any, int]]:
    if (cluster := study.file.cluster) is None:
        yield None, workers or 1
        return
    with connect(cluster.kind, cluster.model_extra or {}, workers, study.home) as place:
        yield place


def _in_words(run: Run, units: dict[str, str]) -> str:
    inputs, outputs = (
        listed([f"{name} = {_shown(value)} {units.get(name, '')}".rstrip() for name, value in each.items()])
        for each in (run.inputs, run.outputs)
    )
    return f"Run {run.id}, with {inputs}, gave {outputs}. The result is kept."


def _shown(value: Any) -> str:
    if np.ndim(value):
        return f"{in_words(value.shape)}, from {value.min():.6g} to {value.max():.6g}"
    return str(value) if isinstance(value, str | bool) else f"{value:.10g}"
