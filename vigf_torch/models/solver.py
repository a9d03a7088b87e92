"""The linear algebra of kriging with a trend of p columns. Leading batch dimensions broadcast.

R is the runs' correlation matrix with the nugget on its diagonal, L its Cholesky factor, F the trend's
columns at the runs and y their outputs. "Whitened" means multiplied by L⁻¹.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from vigf_torch.errors import InputError
from vigf_torch.models.tensors import outside_inference
from vigf_torch.models.tracing import is_tracing

# Below this the Cholesky factor is rounding noise; above it, smooth simulators lose accuracy.
MIN_NUGGET = 1e-13
# Outputs are standardised, so this σ² is nothing but rounding. It keeps logarithms finite.
MIN_PROCESS_VARIANCE = 1e-30


class Factor(NamedTuple):
    lower: Tensor
    nugget: float


class LeaveOneOut(NamedTuple):
    """For each run, its output less the prediction made without it, and the variance of that error."""

    error: Tensor
    variance: Tensor


class Within(NamedTuple):
    """What repeats add to the runs' number and, as their squared scatter over the nugget, to n σ̂²."""

    freedom: float
    squares: Tensor


def factorise(correlation: Tensor, nugget: float, shape: Tensor | None = None) -> Factor:
    """L, from the lower triangle of `correlation`. The nugget grows tenfold until the matrix allows it.

    With a `shape`, each run has that multiple of the nugget as its noise, and only a jitter grows.
    """
    if shape is not None:
        return factorise(correlation + torch.diag_embed(nugget * shape), MIN_NUGGET)
    while nugget < 1e6:
        matrix = correlation.clone()
        matrix.diagonal(dim1=-2, dim2=-1).add_(nugget)
        lower, failed = cholesky_ex(matrix)
        if not failed.any():
            return Factor(lower, nugget)
        nugget = max(10 * nugget, MIN_NUGGET)
    raise InputError(
        "kernel: expected a finite, positive semi-definite matrix at the runs, but it gave none."
    )


def extend(factor: Factor, across: Tensor, among: Tensor) -> Factor | None:
    """L with q more runs, in O(n² q), or None if rounding forbids it.

    Args:
        across: `… x q x n`, the correlations of the new runs with the old.
        among: `… x q x q`, those of the new runs with each other.
    """
    left = whiten(factor.lower, across)
    remainder = among - left @ left.mT
    remainder.diagonal(dim1=-2, dim2=-1).add_(factor.nugget)
    corner, failed = cholesky_ex(remainder)
    if failed.any():
        return None
    q, n = left.shape[-2:]
    lower = left.new_zeros(*left.shape[:-2], n + q, n + q).mT  # LAPACK's order, so that solves copy nothing.
    lower[..., :n, :n], lower[..., n:, :n], lower[..., n:, n:] = factor.lower, left, corner
    return Factor(lower, factor.nugget)


def whiten(lower: Tensor, rows: Tensor) -> Tensor:
    """L⁻¹k for each row k of `rows` (`… x n`)."""
    if lower.ndim == 2 and rows.ndim > 2:  # One solve, where broadcasting would copy L for each batch.
        return whiten(lower, rows.flatten(end_dim=-2)).reshape(rows.shape)
    return solve_triangular(lower, rows.mT, upper=False).mT


class Solution:
    """Generalised least squares: β̂ = (FᵀR⁻¹F)⁻¹FᵀR⁻¹y and σ̂² = (y − Fβ̂)ᵀR⁻¹(y − Fβ̂) / n.

    Args:
        basis: F, `… x n x p`.
        outputs: y, `… x n`.
        variance: A σ² to use in place of σ̂².
        inflation: A factor on σ̂².
        within: The evidence of repeats, if `outputs` are their means.
        pooled: Whether `outputs` are `m x n`, the coordinates of one array. σ² and the LOO errors are then
            those of its length, and the mean has a column for each.
    """

    def __init__(
        self,
        factor: Factor,
        basis: Tensor,
        outputs: Tensor,
        variance: Tensor | None = None,
        inflation: float = 1.0,
        within: Within | None = None,
        pooled: bool = False,
    ) -> None:
        self.factor, self._within, self._pooled = factor, within, pooled
        whitened = whiten(factor.lower, outputs if pooled else outputs.unsqueeze(-2))
        # L⁻¹F = QT, with orthonormal Q: FᵀR⁻¹F itself would square the condition number.
        self._q, self._t = _orthonormalise(whiten(factor.lower, basis.mT).mT)
        self._along = whitened @ self._q
        self._residual = (whitened - self._along @ self._q.mT).mT
        estimate = self._residual.square().mean(dim=-2)
        estimate = estimate.sum(dim=-1, keepdim=True) if pooled else estimate
        if within:
            estimate = (outputs.shape[-1] * estimate + within.squares) / self._freedom(False)
        estimate = estimate.clamp_min(MIN_PROCESS_VARIANCE)
        self.variance = estimate * inflation if variance is None else variance  # … x 1

    @cached_property
    @outside_inference()
    def beta(self) -> Tensor:
        """β̂, `… x p x 1`."""
        return solve_triangular(self._t, self._along.mT, upper=True)

    @cached_property
    @outside_inference()
    def weights(self) -> Tensor:
        """a = R⁻¹(y − Fβ̂), `… x n x 1`."""
        return solve_triangular(self.factor.lower.mT, self._residual, upper=True)

    def mean(self, across: Tensor, basis: Tensor) -> Tensor:
        """m = hᵀβ̂ + kᵀa, for rows k of `across` (`… x q x n`) and h of `basis` (`… x q x p`)."""
        mean = basis @ self.beta + across @ self.weights
        return mean if self._pooled else mean.squeeze(-1)

    @cached_property
    def size(self) -> float:
        """‖a‖, by which the mean magnifies the rounding of the correlations."""
        return float(self.weights.detach().norm())

    def features(self, across: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """v and u such that c(x, x′) = σ²(k(x, x′) − vᵀv′ + uᵀu′). The last term is the doubt about β̂."""
        explained = (
            _divided(across, self.factor.lower.mT, self._kept_inverse.mT)
            if is_tracing()
            else whiten(self.factor.lower, across)
        )
        return explained, basis @ self._t_inverse - explained @ self._q

    def loss(self, restricted: bool = False) -> Tensor:
        """Minus the profile log likelihood, up to a constant: ½ n log σ̂² + ½ log |R|.

        The `restricted` one, with β integrated out, has n − p for n and adds ½ log |FᵀR⁻¹F|.
        """
        diagonal, trend = (each.diagonal(dim1=-2, dim2=-1) for each in (self.factor.lower, self._t))
        loss = 0.5 * self._freedom(restricted) * self.variance[..., 0].log() + diagonal.log().sum(dim=-1)
        if (within := self._within) and within.freedom:
            loss = loss + 0.5 * within.freedom * (within.freedom / within.squares).log()
        return loss + trend.abs().log().sum(dim=-1) if restricted else loss

    def loss_gradient(self, restricted: bool = False) -> Tensor:
        """∂loss/∂R = ½ (R⁻¹ − aaᵀ/σ̂²). The restricted one has the Q of `loo` for R⁻¹."""
        inverse = torch.cholesky_inverse(self.factor.lower).mT
        share = self._freedom(restricted) / self._freedom(False)
        if restricted:
            along = solve_triangular(self.factor.lower.mT, self._q, upper=True)
            inverse.addmm_(along, along.mT, alpha=-1)
        return inverse.addmm_(self.weights / self.variance, self.weights.mT, beta=0.5, alpha=-0.5 * share)

    def repeats_gradient(self, restricted: bool = False) -> Tensor | float:
        """What the repeats add to the loss's gradient in the nugget's logarithm."""
        if not self._within:
            return 0.0
        share = self._freedom(restricted) / self._freedom(False)
        return (self._within.freedom - share * self._within.squares / self.variance[0]) / 2

    def influence(self, explained: Tensor, unexplained: Tensor) -> Tensor:
        """The λ for which m = λᵀy, from the `features` of `q x n` points."""
        whitened = explained + unexplained @ self._q.mT
        if is_tracing():
            return _divided(whitened, self.factor.lower, self._kept_inverse)
        return solve_triangular(self.factor.lower.mT, whitened.mT, upper=True).mT

    @cached_property
    def loo(self) -> LeaveOneOut:
        return self.left_out_together(None)

    def left_out_together(self, groups: Tensor | None) -> LeaveOneOut:
        errors, variance = self.left_out_columns(groups)
        return LeaveOneOut(errors.norm(dim=-1) if self._pooled else errors.squeeze(-1), variance)

    def left_out_columns(self, groups: Tensor | None) -> LeaveOneOut:
        """aᵢ / Qᵢᵢ, with a column for each output, and σ̂² / Qᵢᵢ, where Q = R⁻¹ − R⁻¹F(FᵀR⁻¹F)⁻¹FᵀR⁻¹.

        The runs that have one number in `groups` go together, with their block of Q.
        """
        if groups is None:
            return LeaveOneOut(self.weights / self._precision.unsqueeze(-1), self.variance / self._precision)
        size = (root := self._root()).norm(dim=-2).clamp_min(1e-50)
        blocks = (root / size).mT @ (root / size) * (groups[:, None] == groups)
        inverse = torch.cholesky_inverse(factorise(blocks, MIN_NUGGET).lower) / size / size[:, None]
        return LeaveOneOut(inverse @ self.weights, self.variance * inverse.diagonal())

    @cached_property
    def _precision(self) -> Tensor:
        return self._root().square().sum(dim=-2).clamp_min(1e-100)

    def _root(self) -> Tensor:
        """The G for which Q = GᵀG, so that Q's diagonal is a sum of squares."""
        root = _inverse(self.factor.lower, upper=False)
        return root - self._q @ (self._q.mT @ root)

    def _freedom(self, restricted: bool) -> float:
        return (
            self._q.shape[-2] - restricted * self._q.shape[-1] + (self._within.freedom if self._within else 0)
        )

    @cached_property
    def _t_inverse(self) -> Tensor:
        return _inverse(self._t, upper=True)

    @cached_property
    def _kept_inverse(self) -> Tensor:
        """L⁻¹, for a graph that has no triangular solve."""
        return _inverse(self.factor.lower, upper=False)


def _divided(rows: Tensor, matrix: Tensor, inverse: Tensor) -> Tensor:
    """`rows` times the `inverse`. One step of refinement brings that near the accuracy of a solve."""
    first = rows @ inverse
    return first + (rows - first @ matrix) @ inverse


def _inverse(triangle: Tensor, upper: bool) -> Tensor:
    identity = torch.eye(triangle.shape[-1], dtype=triangle.dtype, device=triangle.device)
    return solve_triangular(triangle, identity, upper=upper)


def _orthonormalise(columns: Tensor) -> tuple[Tensor, Tensor]:
    if columns.shape[-1] > 1:
        return torch.linalg.qr(columns)
    length = torch.linalg.vector_norm(columns, dim=-2, keepdim=True)
    return columns / length, length
