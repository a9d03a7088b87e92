"""Hierarchical kriging: the trend of a level is the emulator of the level below."""

from collections.abc import Callable, Sequence

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from vigf_torch.errors import InputError
from vigf_torch.models.blend import Blend, Mixture
from vigf_torch.models.conditioned import Conditioned
from vigf_torch.models.kriging import Kriging
from vigf_torch.models.trends import CONSTANT, Basis, Trend

# A lower emulator that varies less than this over the runs, for its size, says nothing about them.
LEAST_VARIATION = 1e-8


class HierarchicalTrend(Trend):
    """h = m̃, the mean of the `lower` emulator, or h = (1, m̃) if `affine`. A useless m̃ is left out."""

    def __init__(self, lower: Kriging, affine: bool) -> None:
        super().__init__()
        self.lower, self.affine = lower, affine

    def source(self) -> Blend:
        return self.lower.predictor()

    def basis(self, train_X: Tensor) -> Basis:
        lower = self.source()
        offset = 0.0 if self.affine else lower.runs.centre / lower.runs.scale

        def columns(X: Tensor) -> Tensor:
            mean = (lower.mean(X) + offset).unsqueeze(-1)
            return torch.cat([torch.ones_like(mean), mean], dim=-1) if self.affine else mean

        at_runs = columns(train_X.detach())[..., -1]
        if self.affine:
            # Two runs would fix both coefficients, and leave nothing from which to estimate σ².
            useful = at_runs.shape[-1] > 2 and at_runs.max() - at_runs.min() > LEAST_VARIATION
        else:
            useful = at_runs.abs().max() > LEAST_VARIATION
        return Basis(columns, has_constant=self.affine) if useful else CONSTANT


class HierarchicalKriging(Kriging):
    """Kriging of a costly level whose trend is β m̃(x), the scaled mean of a cheaper level's emulator.

    With `kernel="auto"` the trend also has a constant, so the cheaper level may have another offset. The
    two designs need not be nested. `fit` leaves `lower` alone, and later changes to `lower` are followed.

    Args:
        lower: The fitted emulator of the level below, which may itself be hierarchical.
        bounds: By default, those of `lower`, as are `log_inputs` and the categories. The other arguments
            are those of `Kriging`.

    Example:
        >>> import torch, vigf_torch as vt
        >>> X = torch.linspace(0, 3, 10, dtype=torch.float64)[:, None]
        >>> model = vt.Kriging(X, X.sin(), kernel="matern52").fit()
        >>> fine = vt.HierarchicalKriging(X[::3], 2 * X[::3].sin() + 1, lower=model).fit()
        >>> fine.posterior(torch.tensor([[1.5]])).mean.round(decimals=1)
        tensor([[3.]])
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        lower: Kriging,
        bounds: Tensor | None = None,
        kernel: str | Kernel = "auto",
        lengthscale: float | Sequence[float] | Tensor | None = None,
        nugget: float | None = None,
        log_inputs: Sequence[int] | None = None,
        noisy: bool = False,
    ) -> None:
        if not isinstance(lower, Kriging) or lower.batch_shape:
            raise InputError(
                f"lower: expected one Kriging or HierarchicalKriging, got {type(lower).__name__}."
            )
        if isinstance(train_X, Tensor) and (train_X.shape[-1], train_X.device) != (
            lower.dim,
            lower.bounds.device,
        ):
            raise InputError(
                f"train_X: expected {lower.dim} inputs on {lower.bounds.device}, as for lower, "
                f"got {train_X.shape[-1]} on {train_X.device}."
            )
        super().__init__(
            train_X,
            train_Y,
            train_Yvar,
            bounds=lower.bounds if bounds is None and (lower.has_bounds or lower.spec.categories) else bounds,
            kernel=kernel,
            lengthscale=lengthscale,
            nugget=nugget,
            log_inputs=lower.log_inputs if log_inputs is None else log_inputs,
            cat_dims=list(lower.spec.categories),
            noisy=noisy,
        )
        self._stand_on(lower)

    @property
    def lower(self) -> Kriging:
        return self.mean_module.lower

    def _stand_on(self, *lower: Kriging) -> None:
        self.mean_module: HierarchicalTrend = HierarchicalTrend(lower[0], affine=self.spec.searches)
        self.eval()


def levels_of(model: Kriging) -> list[Kriging]:
    """The emulators under and including `model`, cheapest first."""
    return [*levels_of(model.lower), model] if isinstance(model, HierarchicalKriging) else [model]


def gains(predictors: Sequence[Blend]) -> list[Tensor]:
    """For each level, the product of the β̂² above it: what its standardised variance adds at the top."""
    found = [torch.ones_like(predictors[-1].runs.scale)]
    for upper in predictors[:0:-1]:
        found.append(found[-1] * upper.average([_slope(part) for part in upper.parts]).square())
    return found[::-1]


def inherited_variance(predictors: Sequence[Blend]) -> Callable[[Tensor, Mixture], Tensor]:
    """What the lower levels' doubt adds to the top's standardised variance, at points and their mixture.

    The top's mean is β m̃(x) + λᵀ(y − β m̃(X)). So an error e of m̃ reaches it as β (e(x) − λᵀe(X)), which is 0
    at the top's own runs X.
    """
    *below, top = predictors
    if not below:
        return lambda X, at: torch.zeros_like(at.mean)
    lower, deeper, slopes = below[-1], inherited_variance(below), [_slope(part) for part in top.parts]
    at_runs = lower.project(top.runs.distinct)
    among, slope = lower.covariance(at_runs, at_runs), top.average(slopes)

    def variance(X: Tensor, at: Mixture) -> Tensor:
        here, own = lower.project(X), zip(slopes, top.parts, at.parts, strict=True)
        pull = top.average([by * part.solution.influence(p.explained, p.unexplained) for by, part, p in own])
        mended = (pull * (2 * slope * lower.covariance(here, at_runs) - pull @ among)).sum(dim=-1)
        return (slope**2 * here.variance - mended).clamp_min(0) + slope**2 * deeper(X, here)

    return variance


def _slope(part: Conditioned) -> Tensor:
    """β̂ of the level below."""
    return part.solution.beta[-1, 0] * (part.basis is not CONSTANT)
