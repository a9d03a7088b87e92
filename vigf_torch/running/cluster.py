"""A Dask client from a few settings: for Slurm jobs of our own, or for a scheduler that is running."""

import inspect
import subprocess
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from vigf_torch.errors import CampaignError, InputError, needs_extra, one_of, warn

# Dask opens an HTTP port even with no dashboard, and by default on every interface.
HTTP_ADDRESS = "127.0.0.1:0"
RESUBMIT_SECONDS = 5
DASK_KEYS = ("address", "timeout", "scheduler_file")


@contextmanager
def connect(kind: str, options: Mapping[str, Any], workers: int | None) -> Iterator[tuple[Any, int]]:
    """A client, and the number of runs to keep in flight on it. Jobs that it submitted end with it."""
    with needs_extra("cluster"):
        from distributed import Client

    if kind == "dask":
        with _scheduler_client(Client, options) as client:
            yield client, workers or sum(client.nthreads().values()) or 1
        return
    keywords = dict(options)
    workers = workers or keywords.get("n_workers") or 1
    keywords.pop("n_workers", None)
    with _slurm_cluster(keywords) as cluster:
        _check_job(cluster.job_script())
        with Client(cluster, set_as_default=False) as client, kept_at(cluster, workers):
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


def _slurm_cluster(keywords: dict[str, Any]) -> Any:
    with needs_extra("cluster"):
        import dask
        from dask_jobqueue import SLURMCluster
        from dask_jobqueue.core import Job

    known = [
        name
        for owner in (SLURMCluster.job_cls, Job, SLURMCluster)
        for name, parameter in inspect.signature(owner).parameters.items()
        if parameter.kind != parameter.VAR_KEYWORD
    ]
    for key in keywords:
        one_of("key in [cluster]:", key, known)

    def setting(key: str) -> Any:
        return keywords.get(key, dask.config.get(f"jobqueue.slurm.{key}", None))

    for key, example in (("cores", "1"), ("memory", '"2GB"')):
        if setting(key) is None:
            raise InputError(f"cluster.{key} is missing. Give it for one job, as in {key} = {example}.")
    try:
        scheduler = {
            "dashboard": False,
            "dashboard_address": HTTP_ADDRESS,
            **(setting("scheduler_options") or {}),
        }
        if not setting("interface") and not {"host", "interface"} & set(scheduler):
            keywords["interface"] = "lo"
            warn(
                '[cluster] names no interface, so only jobs on this node can connect. Set one, such as "ib0".'
            )
        quiet = ["--no-dashboard", "--dashboard-address", HTTP_ADDRESS]
        keywords["worker_extra_args"] = [*quiet, *(setting("worker_extra_args") or [])]
        return SLURMCluster(**{**keywords, "scheduler_options": scheduler})
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"[cluster]: {error}") from None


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

    Dask replaces a job that has ended, at its time limit for example, only when it is told to scale. So this
    scales the cluster on entry, and again every five seconds from a background thread. Leaving the block
    stops that, and leaves the cluster and its workers running.

    Args:
        cluster: A Dask cluster with a `scale` method, such as a `SLURMCluster`.
        workers: The number of workers to keep.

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
    finished = threading.Event()

    def resubmit() -> None:
        while not finished.wait(RESUBMIT_SECONDS):
            cluster.scale(workers)

    cluster.scale(workers)
    threading.Thread(target=resubmit, daemon=True).start()
    try:
        yield
    finally:
        finished.set()
