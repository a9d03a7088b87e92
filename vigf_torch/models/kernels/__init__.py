"""The kernels, each with its own gradient."""

from vigf_torch.models.kernels.base import NativeKernel
from vigf_torch.models.kernels.product import AnovaKernel, ProductKernel
from vigf_torch.models.kernels.radial import FrontKernel, GrainyKernel, RadialKernel

__all__ = ["AnovaKernel", "FrontKernel", "GrainyKernel", "NativeKernel", "ProductKernel", "RadialKernel"]
