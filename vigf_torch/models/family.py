"""The kernels that `kernel="auto"` blends, with a row for each."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from gpytorch.kernels import Kernel

from vigf_torch.models.kernels import AnovaKernel, FrontKernel, GrainyKernel, ProductKernel, RadialKernel
from vigf_torch.models.priors import Prior, alike, jointly_robust

# A fit with a prior seldom switches an input off. It gives it a lengthscale that is all but endless.
ENDLESS = 1000.0


class Recipe(NamedTuple):
    """A kernel, and how it is fitted.

    Attributes:
        make: Makes the kernel for a number of inputs.
        prior: That of its parameters. A kernel that has one has a nugget too, and any other is exact.
    """

    name: str
    make: Callable[[int], Kernel]
    prior: Prior | None = None


# Stored models hold a kernel's place here, so no row is ever moved or removed.
FAMILY = (
    Recipe("rough", partial(AnovaKernel, "matern32")),
    Recipe("plain", partial(AnovaKernel, "matern52")),
    Recipe("smooth", partial(AnovaKernel, "rbf")),
    Recipe("warped", partial(AnovaKernel, "matern52", warped=True)),
    Recipe("warped smooth", partial(AnovaKernel, "rbf", warped=True)),
    Recipe("radial", RadialKernel),
    Recipe("front", FrontKernel),
    Recipe("sparse", partial(RadialKernel, longest=ENDLESS), jointly_robust),
    Recipe("pooled", partial(RadialKernel, longest=ENDLESS), alike),
    Recipe("grainy", partial(GrainyKernel, longest=ENDLESS), jointly_robust),
    Recipe("additive", partial(AnovaKernel, "matern52", warped=True), jointly_robust),
    Recipe("noisy smooth", partial(AnovaKernel, "rbf", warped=True), jointly_robust),
    Recipe("noisy front", FrontKernel, jointly_robust),
    Recipe("product", partial(ProductKernel, "matern52", longest=ENDLESS), jointly_robust),
)
NUMBERS = {recipe.name: number for number, recipe in enumerate(FAMILY)}
# The quick kernel by which scales are compared, and with which noise and wrong runs are sought.
SCOUT = NUMBERS["sparse"]
