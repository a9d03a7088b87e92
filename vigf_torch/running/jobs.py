"""Keeps a dask-jobqueue cluster's Slurm jobs alive, by asking Slurm which of them still are.

Dask itself notices only a job of one process that has connected and then ended.
"""

import math
import os
import re
import subprocess
from itertools import count
from pathlib import Path
from typing import Any

from vigf_torch.running.readout import tail
from vigf_torch.support.words import counted, some

# So many more jobs than are wanted may end without connecting, while no other works, before we give up.
SPARE_JOBS = 3
SHOWN_LINES, SLURM_SECONDS = 10, 60
# By the id of their cluster, those that are being kept, so that a runner with its client can find them.
KEPT: dict[int, "Jobs"] = {}
_NUMBERS = count()


class Jobs:
    """Enough jobs of a `SLURMCluster` for so many Dask workers.

    Attributes:
        lack: The jobs that have yet to connect, in words.
        failure: Why no job will ever connect, once that is clear.
    """

    def __init__(self, cluster: Any, workers: int) -> None:
        self._cluster, self.lack, self.failure = cluster, "", ""
        job = example_job(cluster)
        self._wanted = math.ceil(workers / job.worker_processes)
        found = re.findall(r"^#SBATCH (?:-t |--time[= ])(\S+)", job.job_header, re.MULTILINE)
        self.walltime = f" of {found[-1]}" if found else ""
        others = re.findall(r"^#SBATCH (?:-M ?|--clusters?[= ])(\S+)", job.job_header, re.MULTILINE)
        self._where = [f"--clusters={name}" for name in others[-1:]]
        self._seen: set[str] = set()
        self._stillborn, self._cause = 0, ""

    def note_connected(self) -> set[str]:
        """The names of the jobs that have a worker now. A job of several numbers them after its own name."""
        names = {str(each["name"]) for each in list(self._cluster.scheduler_info["workers"].values())}
        connected = (names | {name.rpartition("-")[0] for name in names}) & set(self._cluster.worker_spec)
        if connected - self._seen:
            self._seen, self._stillborn = self._seen | connected, 0
        return connected

    def replenish(self) -> None:
        cluster, jobs = self._cluster, dict(self._cluster.workers)
        queue, connected = _queue(self._where), self.note_connected()
        if queue is None:  # That says nothing of the jobs.
            queue = {job.job_id: "squeue does not answer" for job in jobs.values() if job.job_id}
        for name, job in jobs.items():
            if job.job_id not in queue and name not in connected and cluster.worker_spec.pop(name, None):
                self._stillborn += name not in self._seen
                self._cause = (
                    _log_of(job.job_id, self._where) if job.job_id and name not in self._seen else self._cause
                )
        if self._stillborn >= self._wanted + SPARE_JOBS and not connected:
            self.failure = f"{counted(self._stillborn, 'Slurm job')} in a row gave no worker. {self._cause}"
            return
        waiting = [
            f"{job.job_id} ({queue[job.job_id]})"
            for name, job in jobs.items()
            if job.job_id in queue and name not in connected
        ]
        self.lack = f"Slurm job{'s' * (len(waiting) > 1)} {some(waiting, 3)}" if waiting else ""
        # Each gets a name that was never used. Dask would cancel a job whose namesake it had lost.
        while len(cluster.worker_spec) < self._wanted:
            cluster.worker_spec[f"{cluster.name}-job{next(_NUMBERS)}"] = cluster.new_spec
        try:
            cluster.sync(_submit, cluster)
        except (OSError, RuntimeError, ValueError) as error:
            self._cause = f"sbatch said: {str(error).rpartition('stderr:')[2].strip()}"


def example_job(cluster: Any) -> Any:
    """One of the cluster's jobs, with all of its defaults filled in. It is never submitted."""
    return cluster.job_cls("tcp://example", name="example", **cluster.new_spec["options"])


async def _submit(cluster: Any) -> None:
    await cluster


def _queue(where: list[str]) -> dict[str, str] | None:
    """The state of each of the user's jobs that has not ended."""
    if (
        listing := _ask_slurm(
            "squeue", *where, f"--user={os.getuid()}", "--all", "--noheader", "--format=%i|%T|%r"
        )
    ) is None:
        return None
    rows = (line.split("|", 2) for line in listing.splitlines() if line.count("|") >= 2)
    return {
        job: state.lower()
        + (f": {reason}" if reason != "None" else ", but not connected yet" * (state == "RUNNING"))
        for job, state, reason in rows
    }


def _log_of(job: str, where: list[str]) -> str:
    details = _ask_slurm("scontrol", *where, "show", "job", job) or ""
    ending = " and ".join(re.findall(r"\b(?:JobState|ExitCode)=\S+", details)) or "no record"
    if not (found := re.search(r"StdErr=(.+)", details)):
        return f"Job {job} ended with {ending}."
    log = Path(re.sub("%[jJ]", job, found[1].strip()))
    lines = tail(log)[-SHOWN_LINES:] if log.is_file() else []
    return f"Job {job} ended with {ending}. Its log, {log}, " + "\n".join(
        ["ends:", *lines] if lines else ["is empty."]
    )


def _ask_slurm(*command: str) -> str | None:
    # These variables would narrow the listing.
    environment = {key: value for key, value in os.environ.items() if not key.startswith("SQUEUE_")}
    try:
        return subprocess.run(
            command, env=environment, capture_output=True, check=True, timeout=SLURM_SECONDS
        ).stdout.decode(errors="replace")
    except (OSError, subprocess.SubprocessError):
        return None
