"""Runs a study's campaign, on this machine or on its cluster."""

import threading
from contextlib import nullcontext

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.cli.simulators import simulators_of
from vigf_torch.cli.study import Study
from vigf_torch.errors import InputError
from vigf_torch.running.budget import Budget
from vigf_torch.running.cluster import connect
from vigf_torch.running.emulate import emulate

# Any timeout gives runs a process of their own, which can crash alone and is stopped with all it started.
NEVER = min(1e9, threading.TIMEOUT_MAX)


def run(study: Study, workers: int | None) -> Campaign:
    """All that can be checked is checked before a job is submitted or a file is begun."""
    campaign = study.open()
    simulators, options = simulators_of(study, campaign), {"timeout": NEVER, **study.for_emulating()}
    with study.blamed():
        if "budget" not in options:
            raise InputError("campaign.budget is missing. Add the most runs to make, as in budget = 50.")
        Budget(options["budget"], campaign)
    workers, cluster = workers or options.get("workers"), study.file.cluster
    place = (
        connect(cluster.kind, cluster.model_extra or {}, workers)
        if cluster
        else nullcontext((None, workers or 1))
    )
    with place as (executor, count):
        options.update(executor=executor, workers=count)
        return emulate(simulators, study.inputs, **options)
