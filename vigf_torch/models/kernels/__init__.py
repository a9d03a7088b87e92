"""The kernels, and the family that `kernel="auto"` blends."""

from collections.abc import Callable
from functools import partial

from vigf_torch.models.kernels.base import NativeKernel
from vigf_torch.models.kernels.product import AnovaKernel, ProductKernel
from vigf_torch.models.kernels.radial import FrontKernel, GrainyKernel, RadialKernel

__all__ = [
    "FAMILY",
    "AnovaKernel",
    "FrontKernel",
    "GrainyKernel",
    "NativeKernel",
    "ProductKernel",
    "RadialKernel",
]

# A penalised fit seldom switches an input off. It gives it a lengthscale that is all but endless.
PENALISED_LONGEST = 1000.0

# Each takes the number of inputs. Stored models hold a kernel's place here, so new ones go at the end.
FAMILY: dict[str, Callable[[int], NativeKernel]] = {
    "rough": partial(AnovaKernel, "matern32"),
    "plain": partial(AnovaKernel, "matern52"),
    "smooth": partial(AnovaKernel, "rbf"),
    "warped": partial(AnovaKernel, "matern52", warped=True),
    "warped smooth": partial(AnovaKernel, "rbf", warped=True),
    "radial": RadialKernel,
    "front": FrontKernel,
    "sparse": partial(RadialKernel, longest=PENALISED_LONGEST),
    "pooled": partial(RadialKernel, longest=PENALISED_LONGEST),
    "grainy": partial(GrainyKernel, longest=PENALISED_LONGEST),
    "additive": partial(AnovaKernel, "matern52", warped=True),
    "noisy smooth": partial(AnovaKernel, "rbf", warped=True),
    "noisy front": FrontKernel,
    "product": partial(ProductKernel, "matern52", longest=PENALISED_LONGEST),
}
