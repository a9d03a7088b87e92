"""A campaign's settings, checked."""

import secrets
import sys
from typing import Any

import numpy as np

from vigf_torch.errors import InputError, checked_costs, one_of, whole_number
from vigf_torch.names import CRITERIA, KERNELS
from vigf_torch.space import Inputs, Space

# The paper's starting designs, in runs for each input.
TOP_START, LOWER_START = 3, 10


class Settings:
    def __init__(
        self,
        inputs: Inputs,
        criterion: str,
        kernel: Any,
        initial: Any,
        levels: int,
        costs: Any,
        seed: int | None,
        device: Any,
    ) -> None:
        self.space = Space(inputs)
        self.criterion = one_of("criterion", criterion, CRITERIA)
        is_object = "gpytorch" in sys.modules and isinstance(kernel, sys.modules["gpytorch"].kernels.Kernel)
        self.kernel = kernel if is_object else one_of("kernel", kernel, KERNELS)
        self.levels = whole_number("levels", levels)
        self.costs = None if costs is None else checked_costs(costs, self.levels)
        self.initial = _starting_sizes(initial, self.levels, self.space.dim)
        self.device = "cpu" if device is None else _checked_device(device)
        self.seed = secrets.randbits(63) if seed is None else whole_number("seed", seed, least=0)

    def level(self, level: Any) -> int:
        """A level that exists. None is the highest."""
        if level is None:
            return self.levels - 1
        if isinstance(level, bool) or level not in range(self.levels):
            raise InputError(f"level: expected 0 (the cheapest) to {self.levels - 1}, got {level!r}.")
        return int(level)

    def cost(self, level: int) -> float:
        return 1.0 if self.costs is None else self.costs[level]


def _starting_sizes(initial: Any, levels: int, dim: int) -> list[int]:
    if initial is None:
        return [LOWER_START * dim] * (levels - 1) + [TOP_START * dim]
    sizes = list(initial) if isinstance(initial, list | tuple) or np.ndim(initial) else [initial] * levels
    if len(sizes) != levels:
        raise InputError(f"initial: expected one size for each of {levels} levels, got {initial!r}.")
    return [whole_number("initial", size, least=0) for size in sizes]


def _checked_device(device: Any) -> str:
    import torch

    try:
        found = torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(
            f'device: expected a name such as "cpu", "cuda" or "cuda:1", got {device!r}.'
        ) from None
    if found.type == "cuda" and (found.index or 0) >= (count := torch.cuda.device_count()):
        cause = f"finds {count} CUDA devices" if torch.version.cuda else "was built without CUDA"
        raise InputError(f'device: got "{found}", but torch {torch.__version__} {cause}. Use device="cpu".')
    try:
        torch.ones((), dtype=torch.float64, device=found).item()
    except Exception as error:  # Each backend fails in its own way.
        raise InputError(
            f'device: "{found}" cannot compute in float64: {str(error).splitlines()[0]}'
        ) from None
    return str(found)
