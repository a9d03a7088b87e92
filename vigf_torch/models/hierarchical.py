"""Hierarchical kriging: the trend of a level is the emulator of the level below."""

from collections.abc import Sequence
from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from vigf_torch import legacy
from vigf_torch.errors import InputError
from vigf_torch.models.kriging import Kriging
from vigf_torch.models.levels import basis_on
from vigf_torch.models.mixture import Mixture
from vigf_torch.models.trends import Basis, Trend


class HierarchicalTrend(Trend):
    """A multiple of the mean of the `lower` emulator and, if it is `affine`, a constant."""

    def __init__(self, lower: Kriging, affine: bool) -> None:
        super().__init__()
        self.lower, self.affine = lower, affine

    def basis(self, train_X: Tensor) -> Basis:
        return basis_on(self.lower.mixture(), train_X, self.affine)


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
        train_gradients: Tensor | None = None,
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
            train_gradients=train_gradients,
        )
        self.add_module("mean_module", HierarchicalTrend(lower, affine=self.spec.is_blend))
        self.eval()

    @property
    def lower(self) -> Kriging:
        return self.mean_module.lower

    def _lower_mixture(self) -> Mixture:
        return self.lower.mixture()

    def _take_mean(self, mean: Any) -> None:
        raise InputError(
            "mean_module: the trend of a HierarchicalKriging is its lower level, and cannot be replaced."
        )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {
            "trend": [self.lower],
            "affine": self.mean_module.affine,
            "mean": None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = legacy.kriging_state(state)
        super().__setstate__(state)
        (lower,) = state["trend"]
        self.add_module("mean_module", HierarchicalTrend(lower, state.get("affine", self.spec.is_blend)))
        self.eval()
