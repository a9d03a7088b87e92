"""A Slurm cluster with safe defaults."""

import inspect
import os
import shlex
import weakref
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any

from vigf_torch.errors import InputError, needs_extra, one_of, warn
from vigf_torch.running import gpus

# Dask opens an HTTP port even with no dashboard, and by default on every interface. Ours serves no page.
HTTP_ADDRESS = "127.0.0.1:0"
# Dask sets each of these to 1 in a worker, unless it has a value.
THREADS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def slurm_cluster(**keywords: Any) -> Any:
    """Make a dask-jobqueue `SLURMCluster` that accepts only its own workers and client.

    Its connections use TLS, with keys that are made for it alone. Until this process ends they are kept in a
    folder that only you can read, inside `shared_temp_directory`, which is the current folder by default. A
    run may use `job_cpu / cores` threads, and gets its share of the job's GPUs. No job is submitted until
    the cluster is scaled, as by `kept_at`.

    Args:
        **keywords: Those of `SLURMCluster`. `cores` and `memory` are needed, and so is an `interface` if the
            jobs are on other nodes. `security=False` turns TLS off.

    Raises:
        InputError: If a keyword is unknown, or its value is not valid.

    Example:
        >>> from vigf_torch.running.cluster import slurm_cluster
        >>> with slurm_cluster(cores=1, memory="2GB", interface="lo") as cluster:
        ...     print(cluster.scheduler_address)
        tls://127.0.0.1:...
    """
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
    shared = Path(os.path.expandvars(setting("shared_temp_directory") or "")).expanduser().absolute()
    try:
        keys = TemporaryDirectory(prefix=".vigf-keys-", dir=shared)
    except OSError as error:
        raise InputError(
            f"Cannot keep the cluster's keys in {shared}: {error.strerror}. Set shared_temp_directory."
        ) from None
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
        threads = max(1, (setting("job_cpu") or 0) // setting("cores"))
        variables = [
            *(f"{name}={threads}" for name in THREADS),
            f"{gpus.WORKERS}={setting('cores')}",
            "DASK_DISTRIBUTED__WORKER__HTTP__ROUTES='[]'",
        ]
        prologue = setting("job_script_prologue") or setting("env_extra") or []
        keywords |= {
            "scheduler_options": scheduler,
            "worker_extra_args": [
                "--no-dashboard",
                "--dashboard-address",
                HTTP_ADDRESS,
                *(setting("worker_extra_args") or []),
            ],
            "job_script_prologue": [
                f"export {' '.join(variables)}",
                *([prologue] if isinstance(prologue, str) else prologue),
            ],
            "security": _security(
                keywords.get("security", True), keywords.get("protocol") or "tls", Path(keys.name)
            ),
        }
        with dask.config.set({} if scheduler["dashboard"] else {"distributed.scheduler.http.routes": []}):
            cluster = SLURMCluster(**{"job_cls": _quoting(SLURMCluster.job_cls), **keywords})
    except (TypeError, ValueError, RuntimeError, ZeroDivisionError) as error:
        keys.cleanup()
        raise InputError(f"[cluster]: {error}") from None
    weakref.finalize(cluster, keys.cleanup)
    return cluster


def _security(given: Any, protocol: str, folder: Path) -> Any:
    from distributed import Security

    if not isinstance(given, bool | Security | None):
        raise ValueError(f"security must be true or false, got {given!r}.")
    if not given or not protocol.startswith("tls"):
        warn("The cluster does not use TLS, so whoever can reach its ports can run code as you.")
        return None
    if given is not True:
        return given
    with needs_extra("cluster"):
        import cryptography  # noqa: F401

    made = Security.temporary()
    key, certificate = folder / "key.pem", folder / "certificate.pem"
    for path, text in ((key, made.tls_worker_key), (certificate, made.tls_worker_cert)):
        path.touch(0o600)
        path.write_text(text)
    files = {"key": str(key), "cert": str(certificate)}
    own = {f"tls_{role}_{kind}": files[kind] for role in ("scheduler", "worker", "client") for kind in files}
    return Security(require_encryption=True, tls_ca_file=str(certificate), **own)  # It signs itself.


def _quoting(job: type) -> type:
    """dask-jobqueue puts the paths of the keys into a shell command as they are, spaces and all."""

    class QuotingJob(job):
        def __init__(self, *arguments: Any, security: Any = None, **keywords: Any) -> None:
            files = security.get_tls_config_for_role("worker") if security else {}
            quoted = {key: shlex.quote(path) for key, path in files.items() if path}
            stand_in = SimpleNamespace(get_tls_config_for_role=lambda role: quoted)
            super().__init__(*arguments, security=security and stand_in, **keywords)

    return QuotingJob
