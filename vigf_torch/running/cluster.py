"""A Dask client from a few settings: for Slurm jobs of our own, or for a scheduler that is running."""

import math
import subprocess
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from vigf_torch.errors import CampaignError, InputError, needs_extra, one_of
from vigf_torch.outcomes import describe
from vigf_torch.running.jobs import KEPT, Jobs, example_job
from vigf_torch.running.slurm import slurm_cluster

RESUBMIT_SECONDS, WATCH_SECONDS = 5, 0.25
DASK_KEYS = ("address", "timeout", "scheduler_file")


@contextmanager
def connect(
    kind: str, options: Mapping[str, Any], workers: int | None, home: Path
) -> Iterator[tuple[Any, int]]:
    """A client, and the number of runs to keep in flight on it. Jobs that it submitted end with it.

    Their keys are kept in a private folder inside `home`, which the jobs must see.
    """
    with needs_extra("cluster"):
        from distributed import Client

    if kind == "dask":
        with _scheduler_client(Client, options) as client:
            yield client, workers or sum(client.nthreads().values()) or 1
        return
    keywords = dict(options)
    workers = workers or keywords.get("n_workers") or 1
    keywords.pop("n_workers", None)
    with slurm_cluster(**{"shared_temp_directory": home, **keywords}) as cluster:
        _check_job(cluster.job_script())
        processes = math.ceil(workers / example_job(cluster).worker_process_threads)
        with Client(cluster, set_as_default=False) as client, kept_at(cluster, processes):
            yield client, workers


def _scheduler_client(make: Any, options: Mapping[str, Any]) -> Any:
    for key in options:
        one_of("key in [cluster]:", key, DASK_KEYS)
    if not (where := options.get("address") or options.get("scheduler_file")):
        raise InputError(
            'cluster.address is missing. Give the scheduler\'s, as in address = "tcp://head:8786".'
        )
    try:
        return make(**options, set_as_default=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"[cluster]: {error}") from None
    except OSError as error:
        raise CampaignError(f"No Dask scheduler answers at {where}: {error}") from None


def _check_job(script: str) -> None:
    """Dask only logs a job that sbatch refuses, and the campaign would wait for it for ever."""
    try:
        trial = subprocess.run(["sbatch", "--test-only"], input=script.encode(), capture_output=True)
    except OSError as error:
        raise CampaignError(f"Could not run sbatch: {error.strerror}. Run this where Slurm is.") from None
    if trial.returncode:
        cause = " ".join(trial.stderr.decode(errors="replace").split())
        raise CampaignError(f"Slurm refuses the job that [cluster] describes. {cause}")


@contextmanager
def kept_at(cluster: Any, workers: int) -> Iterator[None]:
    """Keep a Dask cluster at a number of workers, for the length of a `with` block.

    Dask does not replace a job that has ended, at its time limit for example. So this does, every five
    seconds from a background thread. On Slurm it also replaces jobs that end before they connect. If a few do
    so in a row, `emulate` stops and shows a job's log. Leaving the block leaves the cluster and its workers
    running.

    Args:
        cluster: A Dask cluster with a `scale` method, such as a `SLURMCluster`.
        workers: The number of Dask's worker processes to keep.

    Example:
        >>> from distributed import LocalCluster
        >>> from vigf_torch.running.cluster import kept_at
        >>> loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        >>> cluster = LocalCluster(0, processes=False, scheduler_kwargs={"dashboard": False}, **loopback)
        >>> with cluster, kept_at(cluster, 1):
        ...     cluster.wait_for_workers(1, timeout=30)
        ...     print(len(cluster.worker_spec))
        1
    """
    finished, is_slurm = (
        threading.Event(),
        getattr(getattr(cluster, "job_cls", None), "config_name", "") == "slurm",
    )
    jobs = Jobs(cluster, workers) if is_slurm else None
    replenish = jobs.replenish if jobs else partial(cluster.scale, workers)

    def watch() -> None:
        for tick in count(1):
            if finished.wait(WATCH_SECONDS) or (jobs and jobs.failure):
                return
            try:
                if jobs:
                    jobs.note_connected()
                if not tick % round(RESUBMIT_SECONDS / WATCH_SECONDS):
                    replenish()
            except Exception as error:  # With nobody to replace them, the jobs would be awaited for ever.
                if not jobs:
                    raise
                jobs.failure = f"The Slurm jobs can no longer be kept: {describe(error)}"

    replenish()
    KEPT.update({id(cluster): jobs} if jobs else {})
    (thread := threading.Thread(target=watch, daemon=True)).start()
    try:
        yield
    finally:
        finished.set()
        thread.join()  # Or it might submit a job after the cluster has cancelled the others.
        KEPT.pop(id(cluster), None)
