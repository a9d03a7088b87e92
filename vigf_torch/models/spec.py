"""What the arguments `kernel`, `lengthscale` and `nugget` ask for."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel

from vigf_torch.errors import InputError, is_number, one_of
from vigf_torch.models.family import FAMILY, Recipe
from vigf_torch.models.kernels import NativeKernel, ProductKernel
from vigf_torch.models.kernels.correlations import CORRELATIONS
from vigf_torch.models.kernels.foreign import Form, form_of, read_theta
from vigf_torch.models.noise import EXACT, UNKNOWN, Noise
from vigf_torch.models.tensors import HOST

# DiceKriging, which the paper used, stops its search at twice an input's range.
PAPER_LONGEST = 2.0
# With many parameters, the last few tenths of log likelihood take half the time and buy no accuracy.
NEGLIGIBLE_GAIN = 0.5
# For a named kernel: no test could detect a smaller gain.
UNDETECTABLE_GAIN = 0.05
# The ascents of a sketch end at a gain that is this many times larger.
SKETCH_HASTE = 4


class Template(NamedTuple):
    """A kernel, and what a fit reads of it: its θ, and which entries of that may move."""

    kernel: Kernel
    form: Form
    theta: np.ndarray
    movable: np.ndarray

    @classmethod
    def of(cls, kernel: Kernel) -> "Template":
        movable = [part.requires_grad for part in kernel.parameters() for _ in range(part.numel())]
        return cls(kernel, form_of(kernel), read_theta(kernel).cpu().numpy(), np.array(movable, bool))


class Member(NamedTuple):
    """A fitted kernel.

    Attributes:
        choice: Its place among the recipes of its `Spec`.
        theta: Its parameters, which stand in for the template's.
        inflation: A factor on σ̂², which sets the width of its bands.
        weight: Its share in a mixture.
    """

    choice: int
    template: Template
    theta: np.ndarray
    nugget: float
    inflation: float = 1.0
    weight: float = 1.0

    @property
    def form(self) -> Form:
        return self.template.form

    def record(self) -> dict[str, Any]:
        """In plain numbers, which `Spec.member` reads."""
        numbers = {"nugget": self.nugget, "inflation": self.inflation, "weight": self.weight}
        return {"kernel": self.choice, "theta": self.theta.tolist(), **numbers}


@dataclass(frozen=True)
class Spec:
    """The kernels that a model may have, and how they are fitted.

    Attributes:
        as_published: Whether outputs are taken as they are: exact, and on their own scale.
        lengthscale: One to hold fixed, as `noise` is if it is given.
        only: The places of the recipes to fit, if not all that have a chance.
        is_sketch: Whether the fit is only to choose runs over the box, and so may be rougher.
        runs_gather: Whether the runs are to gather closely, and make the model all but exact there.
        categories: For each column that is a category, the number of its values.
        has_derivatives: Whether the runs have some, so that each kernel has a parameter for their noise.
    """

    recipes: tuple[Recipe, ...]
    as_published: bool = False
    lengthscale: torch.Tensor | None = None
    noise: Noise | None = None
    only: tuple[int, ...] = ()
    is_sketch: bool = False
    runs_gather: bool = False
    categories: Mapping[int, int] = field(default_factory=dict)
    has_derivatives: bool = False

    @property
    def is_blend(self) -> bool:
        return len(self.recipes) > 1

    @property
    def negligible_gain(self) -> float:
        """In log likelihood. An ascent ends when it has all but stopped gaining so much."""
        gain = NEGLIGIBLE_GAIN if self.is_blend else UNDETECTABLE_GAIN
        return SKETCH_HASTE * gain if self.is_sketch else gain

    def new(self, choice: int, dim: int, device: torch.device) -> Kernel:
        """An unfitted kernel, by the place of its recipe."""
        with HOST:  # Whatever torch's default device is.
            kernel = self.recipes[choice].make(dim)
            if isinstance(kernel, NativeKernel) and not kernel.likeness:
                kernel.with_categories(self.categories)
            if self.has_derivatives:
                kernel.with_derivatives()
        if self.lengthscale is not None:
            _hold_lengthscale(kernel, self.lengthscale)
        return kernel.to(device)

    def template(self, choice: int, dim: int, device: torch.device) -> Template:
        """Of that kernel. All fits share the family's, which stay on the host."""
        if self.is_blend and self.lengthscale is None:
            return _of_the_family(choice, dim, tuple(self.categories.items()), self.has_derivatives)
        return Template.of(self.new(choice, dim, device))

    def member(self, record: Mapping[str, Any], dim: int, device: torch.device) -> Member:
        template = self.template(record["kernel"], dim, device)
        theta = np.array(record["theta"], dtype=float)
        if len(theta) != len(template.theta):
            raise InputError(
                f"kernel: it has {len(template.theta)} parameters, but {len(theta)} were stored."
            )
        numbers = {key: record[key] for key in ("nugget", "inflation", "weight") if key in record}
        return Member(record["kernel"], template, theta, **numbers)

    def unfitted(self, dim: int, device: torch.device, is_noisy: bool) -> Member:
        """The first kernel as it is made, for runs that say nothing of any."""
        template = self.template(0, dim, device)
        noise = self.noise or (UNKNOWN if is_noisy else EXACT)
        return Member(0, template, template.theta, noise.nugget)


PRESETS = {
    "auto": Spec(FAMILY),
    "paper": Spec(
        (Recipe("paper", partial(ProductKernel, "matern32", longest=PAPER_LONGEST)),), as_published=True
    ),
    **{name: Spec((Recipe(name, partial(ProductKernel, name)),)) for name in CORRELATIONS},
}


@lru_cache(maxsize=256)
def _of_the_family(
    choice: int, dim: int, categories: tuple[tuple[int, int], ...], has_derivatives: bool
) -> Template:
    spec = Spec(FAMILY, categories=dict(categories), has_derivatives=has_derivatives)
    return Template.of(spec.new(choice, dim, HOST))


def spec_of(kernel: str | Kernel, lengthscale: Any = None, nugget: Any = None, dim: int = 1) -> Spec:
    if not isinstance(kernel, Kernel):
        spec = PRESETS[one_of("kernel", kernel, PRESETS)]
    elif kernel.batch_shape:
        raise InputError(f"kernel: expected no batch shape, got {tuple(kernel.batch_shape)}.")
    else:
        spec = Spec((Recipe("custom", lambda _: deepcopy(kernel).double()),))
    if isinstance(nugget, torch.Tensor) and nugget.numel() == 1:
        nugget = nugget.item()
    if nugget is not None and not (is_number(nugget) and nugget >= 0):
        raise InputError(f"nugget: expected a fraction of σ² that is 0 or more, got {nugget!r}.")
    held = None if lengthscale is None else _checked_lengthscale(lengthscale, dim)
    return replace(spec, lengthscale=held, noise=None if nugget is None else Noise(float(nugget)))


def _checked_lengthscale(lengthscale: Any, dim: int) -> torch.Tensor:
    problem = InputError(f"lengthscale: expected one positive number, or {dim} of them, got {lengthscale!r}.")
    try:
        values = torch.as_tensor(lengthscale, dtype=torch.float64, device=HOST).detach().flatten()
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
