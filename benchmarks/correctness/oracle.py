"""Ordinary kriging by libKriging, which shares no code with this package."""

from typing import NamedTuple

import numpy as np
import pylibkriging

KERNELS = {"matern32": "matern3_2", "matern52": "matern5_2", "rbf": "gauss"}


class Reference(NamedTuple):
    """The posterior at m points, the leave-one-out results at n runs, and the estimates β̂ and σ̂²."""

    mean: np.ndarray
    variance: np.ndarray
    covariance: np.ndarray
    loo_error: np.ndarray
    loo_variance: np.ndarray
    beta: float
    sigma2: float


def libkriging(
    X: np.ndarray, Y: np.ndarray, lengthscale: np.ndarray, points: np.ndarray, kernel: str = "matern32"
) -> Reference:
    """Krige with a product kernel, a constant trend and no nugget.

    Args:
        X: `n x d` runs.
        Y: Their outputs, `n` or `n x 1`.
        lengthscale: `d` lengthscales, in the units of `X`.
        points: `m x d` points at which to predict.
        kernel: A key of `KERNELS`.
    """
    y = np.array(Y, dtype=float).ravel()
    parameters = {"theta": _matrix(lengthscale), "is_theta_estim": False}
    model = pylibkriging.Kriging(y, _matrix(X), KERNELS[kernel], optim="none", parameters=parameters)
    mean, std, covariance, *_ = model.predict(_matrix(points), True, True, False)
    loo_mean, loo_std = model.leaveOneOutVec(np.array(lengthscale, dtype=float))
    return Reference(
        mean=mean.ravel(),
        variance=std.ravel() ** 2,
        covariance=covariance,
        loo_error=y - loo_mean.ravel(),
        loo_variance=loo_std.ravel() ** 2,
        beta=model.beta().item(),
        sigma2=model.sigma2(),
    )


def _matrix(values: np.ndarray) -> np.ndarray:
    """A column-major copy, which Armadillo is free to take over."""
    return np.array(values, dtype=float, order="F", ndmin=2)
