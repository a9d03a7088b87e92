"""Shares a node's GPUs among its workers, through the environment of each one's process."""

import os
import subprocess
from collections.abc import Sequence
from contextlib import suppress

VISIBLE = "CUDA_VISIBLE_DEVICES"
# A worker's number from 0, and how many workers share the GPUs that it sees.
WORKER, WORKERS = "VIGF_WORKER", "VIGF_WORKERS"
DRIVER_SECONDS = 30


def environment_of(worker: int, workers: int | None, gpus: Sequence[str]) -> dict[str, str]:
    """The variables that give a worker its number, and an equal share of the GPUs.

    If the number of `workers` is unknown, so is the share. It then keeps them all, with its own first.
    """
    environment = {WORKER: str(worker)}
    if len(gpus) < 2 or workers == 1:
        return environment
    share = max(1, len(gpus) // workers) if workers else 1
    first = worker * share % len(gpus)
    own_first = [*gpus[first:], *gpus[:first]]
    environment[VISIBLE] = ",".join(own_first[:share] if workers else own_first)
    return environment


def visible() -> list[str]:
    """The GPUs that this process may use, by the names that CUDA takes."""
    if VISIBLE not in os.environ:
        return [str(index) for index in range(_installed())]
    gpus = []
    for gpu in map(str.strip, os.environ[VISIBLE].split(",")):
        if not gpu or gpu.startswith("-"):  # CUDA ignores all that follows an invalid entry, such as -1.
            break
        gpus.append(gpu)
    return gpus


def _installed() -> int:
    """Torch could count them too, but a worker does not load it."""
    with suppress(OSError, subprocess.SubprocessError):
        listing = subprocess.check_output(
            ["nvidia-smi", "--list-gpus"], stderr=subprocess.DEVNULL, timeout=DRIVER_SECONDS
        )
        return sum(line.startswith(b"GPU ") for line in listing.splitlines())
    return 0
