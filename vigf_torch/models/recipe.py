"""What the arguments `kernel`, `lengthscale` and `nugget` ask for."""

from copy import deepcopy
from typing import Any

import torch
from gpytorch.kernels import Kernel

from vigf_torch.errors import InputError, is_number, one_of
from vigf_torch.models.family import FAMILY
from vigf_torch.models.kernels import ProductKernel
from vigf_torch.names import KERNELS

# DiceKriging, which the paper used, stops its search at twice an input's range.
PAPER_LONGEST = 2.0


class Recipe:
    """The kernels among which a model may choose, and what it must hold fixed."""

    def __init__(self, kernel: str | Kernel, lengthscale: Any, nugget: float | None, dim: int) -> None:
        self.dim = dim
        self.name = "custom" if isinstance(kernel, Kernel) else one_of("kernel", kernel, KERNELS)
        self._custom = deepcopy(kernel).double() if isinstance(kernel, Kernel) else None
        if self._custom is not None and self._custom.batch_shape:
            raise InputError(f"kernel: expected no batch shape, got {tuple(self._custom.batch_shape)}.")
        self._lengthscale = None if lengthscale is None else _checked_lengthscale(lengthscale, dim)
        if isinstance(nugget, torch.Tensor) and nugget.numel() == 1:
            nugget = nugget.item()
        if nugget is not None and not (is_number(nugget) and nugget >= 0):
            raise InputError(f"nugget: expected a fraction of σ² that is 0 or more, got {nugget!r}.")
        self.nugget = None if nugget is None else float(nugget)
        self.size = len(FAMILY) if self.name == "auto" else 1
        self.holds_lengthscale = lengthscale is not None

    def kernel(self, choice: int, device: torch.device) -> Kernel:
        """A new kernel, unfitted. Stored models hold `choice`, so a kernel's number never changes."""
        if self._custom is not None:
            kernel = deepcopy(self._custom)
        elif self.name == "auto":
            kernel = FAMILY[choice](self.dim)
        elif self.name == "paper":
            kernel = ProductKernel("matern32", self.dim, longest=PAPER_LONGEST)
        else:
            kernel = ProductKernel(self.name, self.dim)
        if self._lengthscale is not None:
            _hold_lengthscale(kernel, self._lengthscale)
        return kernel.to(device)


def _checked_lengthscale(lengthscale: Any, dim: int) -> torch.Tensor:
    problem = InputError(f"lengthscale: expected one positive number, or {dim} of them, got {lengthscale!r}.")
    try:
        values = torch.as_tensor(lengthscale, dtype=torch.float64).detach().cpu().flatten()
    except (TypeError, ValueError, RuntimeError):
        raise problem from None
    if len(values) not in (1, dim) or not (values.isfinite() & (values > 0)).all():
        raise problem
    return values


def _hold_lengthscale(kernel: Kernel, lengthscale: torch.Tensor) -> None:
    owners = [part for part in kernel.modules() if getattr(part, "has_lengthscale", False)]
    if len(owners) != 1 or len(lengthscale) not in (1, owners[0].raw_lengthscale.numel()):
        raise InputError(
            f"lengthscale: the kernel does not have one set of {len(lengthscale)} lengthscales. "
            "Set them on the kernel itself, and hold them with requires_grad_(False)."
        )
    owners[0].lengthscale = lengthscale.to(owners[0].raw_lengthscale)
    owners[0].raw_lengthscale.requires_grad_(False)
