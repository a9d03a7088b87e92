"""A campaign's settings, checked."""

import secrets
import sys
from typing import Any

from vigf_torch.errors import one_of, whole_number
from vigf_torch.names import CRITERIA, KERNELS
from vigf_torch.space import Inputs, Space

INITIAL_RUNS_PER_INPUT = 3


class Settings:
    def __init__(
        self, inputs: Inputs, criterion: str, kernel: Any, initial: int | None, seed: int | None
    ) -> None:
        self.space = Space(inputs)
        self.criterion = one_of("criterion", criterion, CRITERIA)
        is_object = "gpytorch" in sys.modules and isinstance(kernel, sys.modules["gpytorch"].kernels.Kernel)
        self.kernel = kernel if is_object else one_of("kernel", kernel, KERNELS)
        default = INITIAL_RUNS_PER_INPUT * self.space.dim
        self.initial = default if initial is None else whole_number("initial", initial, least=0)
        self.seed = secrets.randbits(63) if seed is None else whole_number("seed", seed, least=0)
