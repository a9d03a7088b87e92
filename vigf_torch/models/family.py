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
        parent: The kernel from whose fit it starts. One that has none starts from fixed parameters.
    """

    name: str
    make: Callable[[int], Kernel]
    prior: Prior | None = None
    parent: str | None = None


# Stored models hold a kernel's place here, so no row is ever moved or removed, even if it is not `FITTED`.
FAMILY = (
    Recipe("unwarped rough", partial(AnovaKernel, "matern32")),
    Recipe("unwarped anova", partial(AnovaKernel, "matern52")),
    Recipe("unwarped smooth", partial(AnovaKernel, "rbf")),
    Recipe("exact anova", partial(AnovaKernel, "matern52", warped=True)),
    Recipe("smooth", partial(AnovaKernel, "rbf", warped=True), parent="anova"),
    Recipe("radial", RadialKernel, parent="few inputs"),
    Recipe("exact front", FrontKernel, parent="radial"),
    Recipe("few inputs", partial(RadialKernel, longest=ENDLESS), jointly_robust),
    Recipe("many inputs", partial(RadialKernel, longest=ENDLESS), alike),
    Recipe("grainy", partial(GrainyKernel, longest=ENDLESS), jointly_robust),
    Recipe("anova", partial(AnovaKernel, "matern52", warped=True), jointly_robust),
    Recipe("noisy smooth", partial(AnovaKernel, "rbf", warped=True), jointly_robust),
    Recipe("front", FrontKernel, jointly_robust, parent="few inputs"),
    Recipe("noisy product", partial(ProductKernel, "matern52", longest=ENDLESS), jointly_robust),
)
NUMBERS = {recipe.name: number for number, recipe in enumerate(FAMILY)}

FITTED = ("few inputs", "many inputs", "grainy", "anova", "front", "smooth", "radial")
# The grainy kernel always keeps a little roughness, so its doubt hardly falls however closely runs gather.
# Nor has it any derivatives.
FITTED_IF_SMOOTH = tuple(name for name in FITTED if name != "grainy")
# A lengthscale that the user holds has one meaning only where the inputs are not warped.
FITTED_IF_HELD = ("unwarped anova", "unwarped smooth", "unwarped rough")
# The quick kernel by which scales are compared, and with which wrong runs are sought.
SCOUT = NUMBERS["few inputs"]
