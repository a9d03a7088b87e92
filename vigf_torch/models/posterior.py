"""A predictor's answer as a BoTorch posterior."""

from functools import cached_property

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator, TriangularLinearOperator
from torch import Tensor

from vigf_torch.models.blend import Blend
from vigf_torch.models.solver import factorise


class Covariance(DenseLinearOperator):
    """GPyTorch mends rounding with a jitter of fixed size. This one follows the size of the matrix."""

    def _cholesky(self, upper: bool = False) -> TriangularLinearOperator:
        size = self.tensor.detach().diagonal(dim1=-2, dim2=-1).amax(dim=-1)[..., None, None].double()
        lower = (factorise(self.tensor.double() / size, 0.0).lower * size.sqrt()).to(self.dtype)
        return TriangularLinearOperator(lower.mT if upper else lower, upper=upper)


class KrigingNormal(MultivariateNormal):
    """GPyTorch raises variances to 1e-10 in the output's own units. This keeps them as they are."""

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).expand(self.mean.shape)


class KrigingPosterior(GPyTorchPosterior):
    """The Gaussian at `… x q x d` points. Its `q x q` covariance is formed only if something asks for it.

    Args:
        noise: A variance to add at each point, `… x q`.
    """

    _is_mt = False

    def __init__(self, predictor: Blend, X: Tensor, noise: Tensor | float = 0.0) -> None:
        self._predictor, self._noise = predictor, noise
        self._dtype = X.dtype if X.is_floating_point() else torch.float64
        self._at = predictor.project(X.double())

    @property
    def device(self) -> torch.device:
        return self._at.mean.device

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def mean(self) -> Tensor:
        return self._predictor.runs.restore(self._at.mean).unsqueeze(-1).to(self.dtype)

    @property
    def variance(self) -> Tensor:
        variance = self._at.variance.maximum(self._predictor.floor) * self._predictor.runs.scale**2
        return (variance + self._noise).unsqueeze(-1).to(self.dtype)

    @cached_property
    def distribution(self) -> KrigingNormal:
        covariance = self._predictor.covariance(self._at, self._at) * self._predictor.runs.scale**2
        covariance = covariance.to(self.dtype).diagonal_scatter(self.variance.squeeze(-1), dim1=-2, dim2=-1)
        return KrigingNormal(self.mean.squeeze(-1), Covariance(covariance))
