"""The likelihoods of a batch of fits, and what else a search asks of them, computed on the device.

Each fit is a point: its θ, then zeros up to the longest θ in the batch, then the logarithm of its nugget.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, groupby, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import cholesky_ex

from vigf_torch.models.derivatives import Derivatives, with_their_runs
from vigf_torch.models.kernels import NativeKernel
from vigf_torch.models.kernels.foreign import ForeignKernel, Form
from vigf_torch.models.kernels.joint import Joint, linearise_jointly
from vigf_torch.models.kernels.pairs import Pairs, Pullback, block_size
from vigf_torch.models.noise import Noise, Scatter
from vigf_torch.models.priors import Prior, precisions
from vigf_torch.models.sample import Sample
from vigf_torch.models.solver import MIN_NUGGET, Factor, Solution, cholesky, factorise
from vigf_torch.models.tensors import joined, sent

# A run that only pads a sample has this much noise, and so no effect but a known one on log |R|.
ABSENT = 1e40


@dataclass(frozen=True, eq=False)
class Candidate:
    """A kernel at some θ and noise, to be judged on a sample.

    Attributes:
        prior: That of θ and the nugget. With one, the likelihood is the restricted one.
        jitter: What rounding needs on the diagonal, beyond the noise.
    """

    sample: Sample
    form: Form
    prior: Prior | None
    theta: np.ndarray
    noise: Noise
    jitter: float

    @cached_property
    def arrays(self) -> dict[str, Any]:
        """What a `Batch` stacks."""
        sample, form = self.sample, self.form
        shape, freedom, squares = sample.scatter or (np.ones(sample.n), None, None)
        return {
            "precisions": precisions(form, self.prior) if isinstance(form, NativeKernel) else np.zeros(0),
            "points": sample.points,
            "basis": sample.basis,
            "outputs": sample.outputs,
            "shape": shape,
            "freedom": freedom,
            "squares": squares,
            "numbers": np.array([sample.n, sample.information, self.prior is not None, self.jitter]),
        }

    def point(self, size: int) -> np.ndarray:
        point = np.zeros(size)
        point[: len(self.theta)], point[-1] = self.theta, math.log(max(self.noise.nugget, 1e-300))
        return point


class Diagnostics(NamedTuple):
    """What a fit says of its standardised outputs, on the host.

    Attributes:
        process_variance: σ̂².
        loo_error: For each run, with its twins, the error when it is left out. For an array, its length.
        loo_variance: What the fit expects of the square of that.
        probe_mean: At each of the design's probes. For an array, that of its first coordinate.
        probe_variance: The variance there.
    """

    process_variance: float
    loo_error: np.ndarray
    loo_variance: np.ndarray
    probe_mean: np.ndarray
    probe_variance: np.ndarray


class Batch:
    """Likelihoods whose samples are of one kind. It is quickest if those of one formula are adjacent."""

    def __init__(self, fits: Sequence[Candidate], size: int | None = None) -> None:
        self._fits, self._device = fits, fits[0].sample.device
        self._size = size or size_of(fits)
        priors = list(dict.fromkeys(fit.prior for fit in fits if fit.prior))
        precisions = _stacked([fit.arrays["precisions"] for fit in fits], self._size)
        own = [
            _stacked([fit.point(self._size) for fit in fits]),
            _stacked([[fit.sample.n] for fit in fits]),
            precisions,
            *(_stacked([[fit.prior is prior] for fit in fits]) for prior in priors),
        ]
        blocks = list(_in_blocks(fits))
        of_blocks = [_Block.arrays(block) for block in blocks]
        arrived = iter(sent([*own, *chain.from_iterable(of_blocks)], self._device))

        self._points, self._count, on_device, *applying = islice(arrived, len(own))
        self._precisions = on_device if precisions.any() else None
        self._priors = dict(zip(priors, applying, strict=True))
        self._blocks = [
            _Block(block, list(islice(arrived, len(arrays))))
            for block, arrays in zip(blocks, of_blocks, strict=True)
        ]

    def __call__(self, x: Tensor, with_gradient: bool = True) -> tuple[Tensor, Tensor]:
        """`b x 1` values of minus the log likelihood and log prior, and their gradients.

        Where rounding leaves R without a Cholesky factor, the value is infinite.
        """
        found = [block.evaluate(own, with_gradient) for block, own in self._with_rows(x)]
        loss, gradient = (joined(each) for each in zip(*found, strict=True))
        if self._precisions is not None:
            gradient += (pull := self._precisions * x)
            loss.add_((pull * x).sum(dim=1, keepdim=True), alpha=0.5)
        dim = self._fits[0].sample.dim
        for prior, applies in self._priors.items():
            value, by_lengths, by_nugget = prior(x[:, :dim], x[:, -1:].exp(), self._count)
            loss.addcmul_(value, applies)
            gradient[:, :dim].addcmul_(by_lengths, applies)
            gradient[:, -1:].addcmul_(by_nugget, applies)
        return loss.nan_to_num_(math.inf, math.inf, math.inf), gradient.nan_to_num_(0.0, 0.0, 0.0)

    def losses(self) -> list[float]:
        return self(self.points(), with_gradient=False)[0][:, 0].tolist()

    def diagnostics(self) -> list[Diagnostics]:
        found = self._on_host([block.diagnostics(own) for block, own in self._with_rows(self.points())])
        return [
            Diagnostics(
                float(variance[0]), error[: fit.sample.n], spread[: fit.sample.n], mean, probe_variance
            )
            for fit, (variance, error, spread, mean, probe_variance) in zip(self._fits, found, strict=True)
        ]

    def slopes(self) -> list[np.ndarray]:
        """For each, the `n x d` gradient of its mean at the runs, without the trend's."""
        found = self._on_host([[block.slopes(own)] for block, own in self._with_rows(self.points())])
        return [
            own.reshape(-1, fit.sample.dim)[: fit.sample.n]
            for fit, (own,) in zip(self._fits, found, strict=True)
        ]

    def points(self) -> Tensor:
        return self._points

    def _with_rows(self, x: Tensor) -> Iterator[tuple["_Block", Tensor]]:
        rows = x.split([len(block.fits) for block in self._blocks]) if len(self._blocks) > 1 else [x]
        return zip(self._blocks, rows, strict=True)

    def _on_host(self, blocks: Sequence[Sequence[Tensor]]) -> Iterator[list[np.ndarray]]:
        """Each fit's row of each of its block's tensors, in one transfer."""
        tables = [torch.cat([part.flatten(1) for part in parts], dim=1) for parts in blocks]
        numbers = joined([table.flatten() for table in tables]).cpu().numpy()
        for parts, own in zip(
            blocks, np.split(numbers, np.cumsum([each.numel() for each in tables])), strict=False
        ):
            ends = np.cumsum([part.numel() // len(part) for part in parts])[:-1]
            yield from zip(*np.split(own.reshape(len(parts[0]), -1), ends, axis=1), strict=True)


class _Part(NamedTuple):
    """The rows of a block that have one formula, whose θ has this `size`."""

    form: Form
    rows: slice
    size: int
    pairs: Pairs
    derivatives: Derivatives | None

    def linearise(self, x: Tensor) -> tuple[Tensor, Pullback]:
        theta = x[self.rows, : self.size]
        if not (own := self.derivatives):
            return self.form.linearise(theta, self.pairs)
        return linearise_jointly(self.form, theta, self.pairs, own.rows, own.shape)

    def across(self, x: Tensor, points: Tensor) -> Tensor:
        """The correlations of some points with the rows of its equations."""
        theta = x[self.rows, : self.size]
        features, correlate = self.form.at(theta)
        correlations = correlate(at := features(points), features(self.pairs.points))
        if not (own := self.derivatives):
            return correlations
        return Joint(self.form, theta, self.pairs.points, own.rows).across(at, correlations)

    def variances(self, x: Tensor, points: Tensor) -> Tensor:
        """k(x, x) at some points."""
        if isinstance(self.form, NativeKernel):
            return torch.ones_like(points[..., 0])
        features, correlate = self.form.at(x[self.rows, : self.size])
        return correlate(at := features(points), at).diagonal(dim1=1, dim2=2)


class _Block:
    """As many likelihoods as are worth computing at once. The `tensors` are their `arrays`, on the device."""

    def __init__(self, fits: Sequence[Candidate], tensors: Sequence[Tensor]) -> None:
        self.fits, self._device = fits, fits[0].sample.device
        self._points, self._basis, self._outputs, self._shape, numbers, *repeats = tensors
        self._count, self._information, self._restricted, jitter = numbers.split(1, dim=1)
        self._scatter = Scatter(self._shape, *repeats) if repeats else None
        self._diagonal = torch.where(self._shape > 0, jitter + MIN_NUGGET * bool(self._scatter), ABSENT)
        self._derivatives = self._append_derivatives(jitter) if fits[0].sample.derivatives else None
        self._padding = (self._shape.shape[1] - self._count) * (math.log(ABSENT) / 2)
        self._parts, start = list[_Part](), 0
        for _, alike in groupby(fits, key=lambda fit: fit.form.formula):
            first, *others = alike
            rows = slice(start, start := start + 1 + len(others))
            own = self._derivatives and Derivatives(*(each[rows] for each in self._derivatives))
            self._parts.append(_Part(first.form, rows, len(first.theta), Pairs(self._points[rows]), own))

    @staticmethod
    def arrays(fits: Sequence[Candidate]) -> list[np.ndarray]:
        names = ["points", "basis", "outputs", "shape", "numbers"]
        names += ["freedom", "squares"] if fits[0].sample.scatter else []
        return [_stacked([fit.arrays[name] for fit in fits]) for name in names]

    def evaluate(self, x: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor]:
        found, nugget = [part.linearise(x) for part in self._parts], x[:, -1:].exp()
        matrices, noise = joined([matrix for matrix, _ in found]), nugget * self._shape
        matrices.diagonal(dim1=1, dim2=2).add_(noise + self._diagonal)
        lower, failed = cholesky_ex(matrices)
        if self._device.type != "cpu" or failed.any():  # A pivot of 0 would be an error in the inverse.
            lower.diagonal(dim1=1, dim2=2).masked_fill_(failed.unsqueeze(1) > 0, math.nan)
        solution, gradient = self._solution(lower, nugget), torch.zeros_like(x)
        loss = solution.loss(self._restricted) - self._padding
        if with_gradient:
            by_matrix, by_repeats = solution.loss_gradient(self._restricted)
            gradient[:, -1:] = (by_matrix.diagonal(dim1=1, dim2=2) * noise).sum(
                dim=1, keepdim=True
            ) + by_repeats
            for part, (_, pullback) in zip(self._parts, found, strict=True):
                gradient[part.rows, : part.size] = pullback(by_matrix[part.rows])
        for part in self._parts:
            if isinstance(part.form, ForeignKernel):
                priors, by_priors = part.form.prior(x[part.rows, : part.size])
                loss[part.rows, 0] += priors
                gradient[part.rows, : part.size] += by_priors
        return loss.mul_(self._information), gradient.mul_(self._information)

    def diagnostics(self, x: Tensor) -> list[Tensor]:
        solution, designs = self._solved(x), [fit.sample.design for fit in self.fits]
        on_host = [_stacked([each.probes for each in designs])]
        on_host += [_stacked([fit.sample.probe_basis for fit in self.fits])]
        probes, basis = sent(on_host, self._device)
        across = joined([part.across(x, probes[part.rows]) for part in self._parts])
        own = joined([part.variances(x, probes[part.rows]) for part in self._parts])
        probe_variance = solution.posterior_variance(own, *solution.features(across, basis))
        mean = solution.mean(across, basis)[..., 0]
        errors, variances = solution.left_out_columns(self._groups())
        error = errors[..., 0] if errors.shape[-1] == 1 else errors.norm(dim=-1)
        return [
            solution.variance,
            error,
            variances,
            mean,
            probe_variance.maximum(MIN_NUGGET * solution.variance),
        ]

    def slopes(self, x: Tensor) -> Tensor:
        weights, slopes = self._solved(x).weights[..., :1], list[Tensor]()
        for part in self._parts:
            with torch.enable_grad():
                moved = part.pairs.points.clone().requires_grad_()
                means = part.across(x, moved) @ weights[part.rows]
                slopes += torch.autograd.grad(means.sum(), moved)
        return joined(slopes)

    def _solved(self, x: Tensor) -> Solution:
        """Unlike `evaluate`, it raises the jitter of any matrix that needs it."""
        matrices = joined([part.linearise(x)[0] for part in self._parts])
        nugget = x[:, -1:].exp()
        matrices.diagonal(dim1=1, dim2=2).add_(nugget * self._shape + self._diagonal)
        lower, failed = cholesky(matrices)
        for row in np.flatnonzero(failed.cpu().numpy()):
            lower[row] = factorise(matrices[row], MIN_NUGGET).lower
        return self._solution(lower, nugget)

    def _solution(self, lower: Tensor, nugget: Tensor) -> Solution:
        within = self._scatter and self._scatter.within(nugget.clamp_min(MIN_NUGGET))
        return Solution(
            Factor(lower, 0.0), self._basis, self._outputs, within=within, is_array=True, count=self._count
        )

    def _append_derivatives(self, jitter: Tensor) -> Derivatives:
        """As rows below those of the values. Their noise is in the kernels, so they have no nugget."""
        samples = [fit.sample for fit in self.fits]
        fields = zip(*(sample.derivatives or () for sample in samples), strict=True)
        runs, inputs, values, shape, columns = sent(list(map(_stacked, fields)), self._device)
        self._basis = torch.cat([self._basis, columns], dim=1)
        self._outputs = torch.cat([self._outputs, values.unsqueeze(1)], dim=2)
        self._shape = torch.cat([self._shape, torch.zeros_like(shape)], dim=1)
        diagonal = torch.where(shape > 0, jitter + MIN_NUGGET, ABSENT)
        self._diagonal = torch.cat([self._diagonal, diagonal], dim=1)
        self._count = self._count + (shape > 0).sum(dim=1, keepdim=True)
        return Derivatives(runs.long(), inputs.long(), values, shape, columns)

    def _groups(self) -> Tensor | None:
        """Of the rows that are left out together: twins, and a run with its derivatives."""
        found = [fit.sample.design.twins for fit in self.fits]
        if all(each is None for each in found) and not self._derivatives:
            return None
        groups = np.tile(np.arange(self._points.shape[1]), (len(found), 1))
        for row, twins in zip(groups, found, strict=True):
            if twins is not None:
                row[: len(twins)] = twins
        return with_their_runs(torch.from_numpy(groups).to(self._device), self._derivatives)


def size_of(fits: Sequence[Candidate]) -> int:
    """The length of their points."""
    return 1 + max(len(fit.theta) for fit in fits)


def _in_blocks(fits: Sequence[Candidate]) -> Iterator[Sequence[Candidate]]:
    limit, start, numbers = block_size(fits[0].sample.device), 0, 0.0
    for end, fit in enumerate(fits):
        own = fit.sample.size**2 * (fit.form.depth if isinstance(fit.form, NativeKernel) else 1)
        if numbers and numbers + own > limit:
            yield fits[start:end]
            start, numbers = end, 0
        numbers += own
    yield fits[start:]


def _stacked(arrays: Sequence[Any], length: int = 0) -> np.ndarray:
    """Padded with zeros to the largest shape among them, or to a `length`."""
    shapes = {np.shape(each) for each in arrays}
    if len(shapes) == 1 and not length:
        return np.array(arrays, dtype=float)
    stack = np.zeros((len(arrays), *np.max([*shapes, (length,)] if length else [*shapes], axis=0)))
    for row, each in zip(stack, arrays, strict=True):
        row[tuple(map(slice, each.shape))] = each
    return stack
