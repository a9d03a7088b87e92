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
from vigf_torch.support.waiting import in_steps

# Below this the Cholesky factor is rounding noise; above it, smooth simulators lose accuracy.
MIN_NUGGET = 1e-13
# Outputs are standardised, so this σ² is nothing but rounding. It keeps logarithms finite.
MIN_PROCESS_VARIANCE = 1e-30
# The work on a larger matrix than this goes by so many columns at a time.
PANEL = 1024
NOT_DEFINITE = "kernel: expected a finite, positive semi-definite matrix at the runs, but it gave none."


class Factor(NamedTuple):
    lower: Tensor
    nugget: float


class LeaveOneOut(NamedTuple):
    """For each run, its output less the prediction made without it, and the variance of that error."""

    error: Tensor
    variance: Tensor


class Within(NamedTuple):
    """What repeats add to the runs' number and, as their squared scatter over the nugget, to n σ̂²."""

    freedom: Tensor
    squares: Tensor


def cholesky(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Their factors, and which of those have failed. On CUDA, torch may report no failure for a NaN."""
    lower, info = cholesky_ex(matrices)
    return lower, (info > 0) | ~lower.diagonal(dim1=-2, dim2=-1).isfinite().all(dim=-1)


def factorise(correlation: Tensor, nugget: float, shape: Tensor | None = None) -> Factor:
    """L, from the lower triangle of `correlation`. The nugget grows tenfold until the matrix allows it.

    With a `shape`, each run has that multiple of the nugget as its noise, and only a jitter grows.
    """
    noise, nugget = (0.0, nugget) if shape is None else (nugget * shape, MIN_NUGGET)
    while nugget < 1e6:
        if (lower := _cholesky(correlation, noise + nugget)) is not None:
            return Factor(lower, nugget)
        nugget = max(10 * nugget, MIN_NUGGET)
    raise InputError(NOT_DEFINITE)


def _cholesky(correlation: Tensor, diagonal: Tensor | float) -> Tensor | None:
    """A large one is made in place, a panel of columns at a time. That saves memory, and shows progress."""
    lower = correlation.mT.clone(memory_format=torch.contiguous_format).mT  # LAPACK's order.
    lower.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    if (n := lower.shape[-1]) <= PANEL or lower.requires_grad or lower.ndim > 2:
        lower, failed = cholesky(lower)
        return None if failed.any() else lower
    for start in in_steps("Solving", range(0, n, PANEL)):
        own, size = slice(start, start + PANEL), min(PANEL, n - start)
        panel = lower[start:, own].addmm_(lower[start:, :start], lower[own, :start].T, alpha=-1)
        corner, failed = cholesky(panel[:size])
        if failed:
            return None
        lower[:start, own], panel[:size], panel[size:] = 0.0, corner, whiten(corner, panel[size:])
    return lower


def extend(factor: Factor, across: Tensor, among: Tensor) -> Factor | None:
    """L with q more runs, in O(n² q), or None if rounding forbids it.

    Args:
        across: `… x q x n`, the correlations of the new runs with the old.
        among: `… x q x q`, those of the new runs with each other.
    """
    left = whiten(factor.lower, across)
    remainder = among - left @ left.mT
    remainder.diagonal(dim1=-2, dim2=-1).add_(factor.nugget)
    corner, failed = cholesky(remainder)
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
        is_array: Whether `outputs` are `m x n`, the coordinates of one array. σ² and the LOO errors are then
            those of its length, and the mean has a column for each.
        count: `… x 1`, the number of runs, if the rest of the n are only there to fill a batch.
    """

    def __init__(
        self,
        factor: Factor,
        basis: Tensor,
        outputs: Tensor,
        variance: Tensor | None = None,
        inflation: float = 1.0,
        within: Within | None = None,
        is_array: bool = False,
        count: Tensor | None = None,
    ) -> None:
        self.factor, self._within, self._is_array = factor, within, is_array
        whitened = whiten(factor.lower, outputs if is_array else outputs.unsqueeze(-2))
        # L⁻¹F = QT, with orthonormal Q: FᵀR⁻¹F itself would square the condition number.
        self._q, self._t = _orthonormalise(whiten(factor.lower, basis.mT).mT)
        self._along = whitened @ self._q
        self._residual = (whitened - self._along @ self._q.mT).mT
        squares = (self._residual * self._residual).sum(dim=(-2, -1)).unsqueeze(-1)
        self._freedom: Tensor | float = outputs.shape[-1] if count is None else count
        if within:
            squares, self._freedom = squares + within.squares, self._freedom + within.freedom
        estimate = squares / self._freedom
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
        return mean if self._is_array else mean.squeeze(-1)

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

    def posterior_variance(self, prior: Tensor | float, explained: Tensor, unexplained: Tensor) -> Tensor:
        """s² = c(x, x), from k(x, x) and the `features`. Rounding may take it below 0."""
        return self.variance * (prior - (explained * explained).sum(-1) + (unexplained * unexplained).sum(-1))

    def loss(self, restricted: Tensor) -> Tensor:
        """Minus the profile log likelihood, up to a constant: ½ n log σ̂² + ½ log |R|, as `b x 1`.

        Where `restricted` is 1 and not 0, β is integrated out: it has n − p for n and adds ½ log |FᵀR⁻¹F|.
        """
        runs, trend = (
            each.diagonal(dim1=-2, dim2=-1).abs().log_().sum(dim=-1, keepdim=True)
            for each in (self.factor.lower, self._t)
        )
        loss = runs.addcmul_(self._left(restricted), self.variance.log(), value=0.5).addcmul_(
            restricted, trend
        )
        if within := self._within:
            loss.add_(within.freedom.xlogy(within.freedom / within.squares), alpha=0.5)
        return loss

    def loss_gradient(self, restricted: Tensor) -> tuple[Tensor, Tensor | float]:
        """∂loss/∂R = ½ (R⁻¹ − aaᵀ/σ̂²), and what repeats add to the gradient in the nugget's logarithm.

        The restricted one has the Q of `left_out_columns` for R⁻¹.
        """
        precision = self._left(restricted) / (self._freedom * self.variance)
        parts = [self._residual * precision.sqrt().unsqueeze(-1), self._q * restricted.unsqueeze(-1)]
        along = solve_triangular(self.factor.lower.mT, torch.cat(parts, dim=-1), upper=True)
        by_matrix = _inverse_of_product(self.factor.lower).baddbmm_(along, along.mT, beta=0.5, alpha=-0.5)
        return by_matrix, (
            self._within.freedom - precision * self._within.squares
        ) / 2 if self._within else 0.0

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
        return LeaveOneOut(errors.norm(dim=-1) if self._is_array else errors.squeeze(-1), variance)

    def left_out_columns(self, groups: Tensor | None) -> LeaveOneOut:
        """aᵢ / Qᵢᵢ, with a column for each output, and σ̂² / Qᵢᵢ, where Q = R⁻¹ − R⁻¹F(FᵀR⁻¹F)⁻¹FᵀR⁻¹.

        The runs that have one number in `groups` go together, with their block of Q.
        """
        return self._left_out_alone if groups is None else self._left_out(groups)

    @cached_property
    def _left_out_alone(self) -> LeaveOneOut:
        return self._left_out(None)

    def _left_out(self, groups: Tensor | None) -> LeaveOneOut:
        lower = self.factor.lower
        if (n := lower.shape[-1]) <= PANEL or lower.ndim > 2:
            return self._from_root(_inverse(lower, upper=False), self.weights, groups)
        errors, variance = (
            torch.empty_like(self.weights),
            self.weights.new_empty(*self.variance.shape[:-1], n),
        )
        runs = torch.arange(n, device=lower.device)
        firsts = (
            runs
            if groups is None
            else torch.full_like(runs, n).scatter_reduce(0, groups, runs, "amin")[groups]
        )
        # Groups stay whole. Their work grows with the square of the rows that go at once, so those are fewer.
        at_once = PANEL if groups is None else max(1, PANEL // 4)
        turns = torch.searchsorted(firsts.sort().values, firsts) // at_once
        for turn in in_steps("Leaving runs out", range(int(turns.max()) + 1)):
            if not len(rows := runs[turns == turn]):
                continue
            columns, own = _columns_of_inverse(lower, rows), None if groups is None else groups[rows]
            errors[..., rows, :], variance[..., rows] = self._from_root(
                columns, self.weights[..., rows, :], own
            )
        return LeaveOneOut(errors, variance)

    def _from_root(self, columns: Tensor, weights: Tensor, groups: Tensor | None) -> LeaveOneOut:
        """For the runs of some `columns` of L⁻¹. They give the G of Q = GᵀG, whose diagonal cannot cancel."""
        root = columns - self._q @ (self._q.mT @ columns)
        precision = (root * root).sum(dim=-2).clamp_min(1e-100)
        if groups is None:
            return LeaveOneOut(weights / precision.unsqueeze(-1), self.variance / precision)
        size = precision.sqrt().unsqueeze(-2)
        blocks = (root / size).mT @ (root / size) * (groups.unsqueeze(-1) == groups.unsqueeze(-2))
        inverse = _inverse_of_product(factorise(blocks, MIN_NUGGET).lower) / size / size.mT
        return LeaveOneOut(inverse @ weights, self.variance * inverse.diagonal(dim1=-2, dim2=-1))

    def _left(self, restricted: Tensor) -> Tensor:
        """The degrees of freedom."""
        return torch.sub(self._freedom, restricted, alpha=self._q.shape[-1])

    @cached_property
    @outside_inference()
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


def _inverse_of_product(lower: Tensor) -> Tensor:
    """(LLᵀ)⁻¹. On CUDA, `cholesky_inverse` takes a batch's matrices in turn, and makes the host wait."""
    if lower.device.type == "cpu":
        return torch.cholesky_inverse(lower).mT
    root = _inverse(lower, upper=False)
    return root.mT @ root


def _columns_of_inverse(lower: Tensor, wanted: Tensor) -> Tensor:
    """Some columns of L⁻¹, in rising order. Their zeros save two thirds of the work."""
    columns = lower.new_zeros(len(lower), len(wanted)).scatter_(0, wanted[None], 1.0)
    numbers = wanted.cpu().numpy()
    start = int(numbers[0])
    for row in range(start, len(lower), PANEL):
        own, begun = slice(row, row + PANEL), int(numbers.searchsorted(row + PANEL))
        known = lower[own, start:row] @ columns[start:row, :begun]
        columns[own, :begun] = solve_triangular(lower[own, own], columns[own, :begun] - known, upper=False)
    return columns


def _orthonormalise(columns: Tensor) -> tuple[Tensor, Tensor]:
    if columns.shape[-1] != 1:
        return torch.linalg.qr(columns)
    length = torch.linalg.vector_norm(columns, dim=-2, keepdim=True)
    return columns / length, length
