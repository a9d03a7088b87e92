"""A mixture's answer as a BoTorch posterior."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import ModelListGP
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DenseLinearOperator, TriangularLinearOperator
from torch import Tensor

from vigf_torch.bounds import UNBOUNDED, Bounds
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.selection import Z_95
from vigf_torch.models.solver import factorise

# A band that lies wholly beyond a bound keeps this share of its width, since BoTorch divides by it.
LEAST_SHARE = 1e-3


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


class _BoundedDraws(GPyTorchPosterior):
    """A Gaussian whose draws are cut off at each output's bounds."""

    def __init__(self, distribution: MultivariateNormal, bounds: Sequence[Bounds]) -> None:
        super().__init__(distribution)
        self._bounds = bounds

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        return self._clipped(super().rsample(sample_shape))

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        return self._clipped(super().rsample_from_base_samples(sample_shape, base_samples))

    def quantile(self, value: Tensor) -> Tensor:
        return self._clipped(super().quantile(value))

    def _clipped(self, values: Tensor) -> Tensor:
        if all(bounds == UNBOUNDED for bounds in self._bounds):
            return values
        return values.clamp(*values.new_tensor(self._bounds).T)


class KrigingPosterior(_BoundedDraws):
    """The Gaussian at `… x q x d` points. Its `q x q` covariance is formed only if something asks for it.

    Args:
        noise: A variance to add at each point, `… x q`.
        bounds: As in an emulator, they cut off the mean and the 95% band, and the variance follows the band.
    """

    _is_mt = False

    def __init__(
        self, mixture: Mixture, X: Tensor, noise: Tensor | float = 0.0, bounds: Bounds = UNBOUNDED
    ) -> None:
        self._bounds = [bounds]
        self._mixture, self._noise = mixture, noise
        self._dtype = X.dtype if X.is_floating_point() else torch.float64
        self._at = mixture.project(X.double(), precise=True)

    @property
    def device(self) -> torch.device:
        return self._at.mean.device

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def mean(self) -> Tensor:
        return self._clipped(self._free_mean.unsqueeze(-1)).to(self.dtype)

    @property
    def variance(self) -> Tensor:
        return (self._free_variance * self._share_of_band**2).unsqueeze(-1).to(self.dtype)

    @property
    def _free_mean(self) -> Tensor:
        return self._mixture.training.restore(self._at.mean)

    @property
    def _free_variance(self) -> Tensor:
        variance = self._at.variance.maximum(self._mixture.floor) * self._mixture.training.scale**2
        # Fantasies share their inputs, and so their variance, but each has a mean of its own.
        return torch.broadcast_tensors(variance + self._noise, self._at.mean)[0]

    @cached_property
    def _share_of_band(self) -> Tensor | float:
        """`… x q`, how much of it lies within the bounds."""
        (bounds,) = self._bounds
        if bounds == UNBOUNDED:
            return 1.0
        mean, reach = self._free_mean, Z_95 * self._free_variance.clamp_min(1e-300).sqrt()
        excess = sum((end - bounds.clip(end)) * side for side, end in ((-1, mean - reach), (1, mean + reach)))
        return (1 - excess / (2 * reach)).clamp_min(LEAST_SHARE)

    @cached_property
    def distribution(self) -> KrigingNormal:
        covariance = self._mixture.covariance(self._at, self._at) * self._mixture.training.scale**2
        if isinstance(share := self._share_of_band, Tensor):
            covariance = covariance * share.unsqueeze(-1) * share.unsqueeze(-2)
        variance = self.variance.squeeze(-1)
        covariance = (
            covariance.to(self.dtype).expand(*variance.shape, -1).diagonal_scatter(variance, dim1=-2, dim2=-1)
        )
        return KrigingNormal(self.mean.squeeze(-1), Covariance(covariance))


class MixtureModel(Model):
    """A mixture as a BoTorch model that never changes. It is far quicker to make than a `Kriging`."""

    num_outputs = 1

    def __init__(self, mixture: Mixture) -> None:
        super().__init__()
        self._mixture = mixture
        self.train_targets = mixture.training.y

    def mixture(self) -> Mixture:
        return self._mixture

    def posterior(self, X: Tensor, *_: Any, **__: Any) -> Posterior:
        return KrigingPosterior(self._mixture, X)


class _KrigingNormals(MultitaskMultivariateNormal):
    """As `KrigingNormal`, for independent outputs whose covariance has one block for each."""

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        return diagonal.unflatten(-1, (self.num_tasks, -1)).mT.expand(self.mean.shape).contiguous()


class KrigingList(ModelListGP):
    """A `ModelListGP` whose variances are those of its models, however small the outputs' units."""

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        found = super().posterior(X, output_indices, observation_noise)
        if isinstance(joint := found.distribution, MultitaskMultivariateNormal):
            joint = _KrigingNormals(joint.mean, joint.lazy_covariance_matrix, interleaved=False)
        models = [self.models[index] for index in output_indices or range(len(self.models))]
        found = _BoundedDraws(joint, [Bounds(*model.output_bounds) for model in models])
        return found if posterior_transform is None else posterior_transform(posterior=found, X=X)
