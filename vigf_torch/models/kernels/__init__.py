"""The kernels, and the family among which `kernel="auto"` searches."""

from collections.abc import Callable
from functools import partial

from vigf_torch.models.kernels.base import NativeKernel
from vigf_torch.models.kernels.product import AnovaKernel, ProductKernel
from vigf_torch.models.kernels.radial import FrontKernel, RadialKernel

__all__ = ["FAMILY", "AnovaKernel", "FrontKernel", "NativeKernel", "ProductKernel", "RadialKernel"]

# Each takes the number of inputs. Stored models hold a kernel's place here, so new ones go at the end.
FAMILY: dict[str, Callable[[int], NativeKernel]] = {
    "rough": partial(AnovaKernel, "matern32"),
    "plain": partial(AnovaKernel, "matern52"),
    "smooth": partial(AnovaKernel, "rbf"),
    "warped": partial(AnovaKernel, "matern52", warped=True),
    "warped smooth": partial(AnovaKernel, "rbf", warped=True),
    "radial": RadialKernel,
    "front": FrontKernel,
}
