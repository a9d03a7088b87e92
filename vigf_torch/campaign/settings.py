"""A campaign's settings, checked."""

import secrets
import sys
from typing import Any

from vigf_torch.errors import InputError, one_of, whole_number
from vigf_torch.names import CRITERIA, KERNELS
from vigf_torch.space import Inputs, Space

INITIAL_RUNS_PER_INPUT = 3


class Settings:
    def __init__(
        self, inputs: Inputs, criterion: str, kernel: Any, initial: int | None, seed: int | None, device: Any
    ) -> None:
        self.space = Space(inputs)
        self.criterion = one_of("criterion", criterion, CRITERIA)
        is_object = "gpytorch" in sys.modules and isinstance(kernel, sys.modules["gpytorch"].kernels.Kernel)
        self.kernel = kernel if is_object else one_of("kernel", kernel, KERNELS)
        default = INITIAL_RUNS_PER_INPUT * self.space.dim
        self.initial = default if initial is None else whole_number("initial", initial, least=0)
        self.device = "cpu" if device is None else _checked_device(device)
        self.seed = secrets.randbits(63) if seed is None else whole_number("seed", seed, least=0)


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
