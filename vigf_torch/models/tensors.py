"""Checks of the tensors that users give, and small operations on them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vigf_torch.errors import InputError
from vigf_torch.options import MAX_CHOICES, check_count

HOST = torch.device("cpu")
# As the `places` of an array.
ALL = slice(None)
# Autograd keeps some dozens of numbers for each input of each pair of a point and a run.
PAIRS_AT_ONCE = 2**20


def on_host(values: Any) -> Tensor:
    """A copy of an array as a tensor on the CPU, whatever torch's default device is."""
    return torch.tensor(values, device=HOST)


def sent(arrays: Sequence[np.ndarray], device: torch.device) -> list[Tensor]:
    """Float64 arrays as tensors on a device. Each copy stalls a GPU, so they go in one."""
    if device.type == "cpu":
        return [torch.from_numpy(each) for each in arrays]
    numbers = torch.from_numpy(np.concatenate([each.ravel() for each in arrays])).to(device)
    parts = numbers.split([each.size for each in arrays])
    return [part.view(each.shape) for part, each in zip(parts, arrays, strict=True)]


@contextmanager
def outside_inference() -> Iterator[None]:
    """Around what makes tensors that are kept, or needs autograd. Those of inference mode allow neither."""
    if not torch.is_inference_mode_enabled():
        yield
        return
    wants_gradients = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(wants_gradients):
        yield


def without_autograd(device: torch.device) -> AbstractContextManager[Any]:
    """Around our own arithmetic, if no gradient of it is wanted. Small steps on a CPU are then quicker."""
    return torch.inference_mode() if device.type == "cpu" else torch.no_grad()


def check_device(name: str, tensor: Tensor) -> None:
    if tensor.device.type == "mps":
        raise InputError(
            f"{name}: it is on Apple's MPS, which lacks the float64 that kriging needs. Move it with .cpu()."
        )


def checked_runs(X: Any, Y: Any, names: tuple[str, str] = ("train_X", "train_Y")) -> tuple[Tensor, Tensor]:
    """Float64 copies of `… x n x d` inputs and, without their last axis, of `… x n x 1` outputs."""
    for name, tensor in zip(names, (X, Y), strict=True):
        if not isinstance(tensor, Tensor):
            raise InputError(f"{name}: expected a torch tensor, got {type(tensor).__name__}.")
        check_device(name, tensor)
        if not tensor.isfinite().all():
            place = tuple((~tensor.isfinite()).nonzero()[0].tolist())
            raise InputError(f"{name}: expected finite numbers, got {tensor[place]} at {list(place)}.")
    if X.ndim < 2 or not X.numel():
        raise InputError(f"{names[0]}: expected shape n x d with n, d ≥ 1, got {tuple(X.shape)}.")
    if Y.shape[-2:] != (X.shape[-2], 1):
        raise InputError(
            f"{names[1]}: expected shape {X.shape[-2]} x 1, got {tuple(Y.shape)}. "
            "Give a row for each run, and use a model for each output."
        )
    if X.device != Y.device:
        raise InputError(f"Expected {names[0]} and {names[1]} on one device, got {X.device} and {Y.device}.")
    return X.to(torch.float64, copy=True), Y.to(torch.float64, copy=True).squeeze(-1)


def checked_bounds(bounds: Any, dim: int, device: torch.device, allow_fixed: bool = False) -> Tensor:
    """A float64 copy of `2 x d` bounds."""
    try:
        bounds = torch.as_tensor(bounds, dtype=torch.float64, device=device).detach().clone()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"bounds: expected a 2 x {dim} tensor, got {bounds!r}.") from None
    if bounds.shape != (2, dim):
        raise InputError(f"bounds: expected shape 2 x {dim} (lows, then highs), got {tuple(bounds.shape)}.")
    low, high = bounds
    if not (bounds.isfinite().all() & (low <= high if allow_fixed else low < high).all()):
        raise InputError(
            f"bounds: expected finite lows below their highs, got {low.tolist()} and {high.tolist()}."
        )
    return bounds


def checked_log_inputs(columns: Sequence[int], X: Tensor) -> tuple[int, ...]:
    for column in columns:
        if column not in range(X.shape[-1]):
            raise InputError(f"log_inputs: expected columns from 0 to {X.shape[-1] - 1}, got {column!r}.")
        if X[:, column].min() <= 0:
            raise InputError(f"log_inputs: column {column} must be above 0, got {X[:, column].min()}.")
    return tuple(columns)


def checked_categories(columns: Sequence[int], X: Tensor, bounds: Tensor) -> dict[int, int]:
    """The number of values in each of these columns, which is that of the whole numbers in its bounds."""
    for column in columns:
        if column not in range(X.shape[-1]):
            raise InputError(f"cat_dims: expected columns from 0 to {X.shape[-1] - 1}, got {column!r}.")
        values, (low, high) = torch.cat([X, bounds])[:, column], bounds[:, column]
        if not ((values == values.round()) & (low <= values) & (values <= high)).all():
            raise InputError(f"cat_dims: column {column} must hold whole numbers within its bounds.")
        check_count(f"values in column {column}", float(high - low + 1), MAX_CHOICES)
    return {int(column): int(bounds[1, column] - bounds[0, column]) + 1 for column in sorted(columns)}


def checked_variances(name: str, variances: Any, y: Tensor) -> Tensor:
    """A float64 copy of `… x n x 1` variances of the outputs `y`, without their last axis."""
    if not isinstance(variances, Tensor) or variances.shape[-2:] != (y.shape[-1], 1):
        came = tuple(variances.shape) if isinstance(variances, Tensor) else type(variances).__name__
        raise InputError(f"{name}: expected a tensor of shape {y.shape[-1]} x 1, got {came}.")
    if not (variances.isfinite() & (variances >= 0)).all():
        raise InputError(
            f"{name}: expected finite variances of 0 or more, got {variances.min():g} among them."
        )
    return variances.detach().to(y, copy=True).squeeze(-1)


def checked_gradients(name: str, gradients: Any, X: Tensor) -> Tensor:
    """A float64 copy of the `n x d` derivatives at these points. NaN stands for one that is lacking."""
    if not isinstance(gradients, Tensor) or gradients.shape != X.shape[-2:]:
        came = tuple(gradients.shape) if isinstance(gradients, Tensor) else type(gradients).__name__
        raise InputError(f"{name}: expected a tensor of shape {X.shape[-2]} x {X.shape[-1]}, got {came}.")
    return gradients.detach().to(X, copy=True)


def check_points(X: Any, dim: int) -> None:
    if not isinstance(X, Tensor) or X.shape[-1:] != (dim,):
        came = tuple(X.shape) if isinstance(X, Tensor) else type(X).__name__
        raise InputError(f"X: expected a tensor of shape … x q x {dim}, got {came}.")
    check_device("X", X)


def totals(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """The sums of `… x n` values within each of `count` groups. On CUDA, `index_add` would not repeat."""
    by_row = values.movedim(-1, 0)
    sums = by_row.new_zeros(count, *by_row.shape[1:]).index_put((groups,), by_row, accumulate=True)
    return sums.movedim(0, -1)


def append(old: Tensor, new: Tensor, dim: int) -> Tensor:
    """Join along the axis of runs, broadcasting the batch dimensions before it."""
    batch = torch.broadcast_shapes(old.shape[:dim], new.shape[:dim])
    return torch.cat([part.expand(*batch, *part.shape[dim:]) for part in (old, new)], dim=dim)


def begins_with(rows: Tensor, first: Tensor) -> bool:
    head = rows[..., : first.shape[-2], :]
    return head.shape[-first.ndim :] == first.shape and bool((head == first).all())


def in_blocks(function: Callable[[Tensor], Tensor], points: Any, size: int, device: torch.device) -> Any:
    """`function` of an array's rows, `size` at a time on the `device`, so that the memory stays flat.

    A tensor is taken whole and gives a tensor, since its graph is being recorded.
    """
    if isinstance(points, Tensor):
        return function(points.to(device)).to(points.device)
    X = torch.from_numpy(np.require(points, requirements=["C", "W"]))
    with without_autograd(device):
        first = function(X[:size].to(device))
        if len(X) <= size:
            return first.cpu().numpy()
        # Small results kept between large temporaries would fragment the heap.
        results = X.new_empty(len(X), *first.shape[1:])
        results[:size] = first
        for start in range(size, len(X), size):
            results[start : start + size] = function(X[start : start + size].to(device))
    return results.numpy()


def span(X: Tensor) -> Tensor:
    """The `2 x d` bounds of the rows of `… x d` points."""
    return torch.stack(X.flatten(end_dim=-2).aminmax(dim=0))


def standardisation(y: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
    """The centre and scale that put outputs in [−1, 1]. They are exact for constants, at any size."""
    low, high = y.detach().aminmax()
    centre = low / 2 + high / 2 if centred else torch.zeros_like(low)
    scale = torch.maximum(high - centre, centre - low)
    return centre, torch.where(scale > 0, scale, torch.where(centre != 0, centre.abs(), 1.0))


def distances(a: Tensor, b: Tensor) -> Tensor:
    """Euclidean distances, without the matrix product that gives 3e-8 for identical points."""
    return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")


def jacobian(function: Callable[[Any], Any], points: np.ndarray, runs: int) -> np.ndarray:
    """`q x k x d`, for a model of so many `runs` that maps each of `q x d` points to k numbers."""
    block = max(1, PAIRS_AT_ONCE // (runs * points.shape[1]))
    found = []
    with outside_inference(), torch.enable_grad():
        for X in on_host(points).split(block):
            values = function(X.requires_grad_()) + 0 * X[:, :1]  # It may not depend on them at all.
            slopes = [torch.autograd.grad(each.sum(), X, retain_graph=True)[0] for each in values.T]
            found.append(torch.stack(slopes, dim=1) if slopes else X.new_zeros(len(X), 0, X.shape[1]))
    return torch.cat(found).numpy()


def joined(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    """`torch.cat`, without its copy of a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim=dim)
