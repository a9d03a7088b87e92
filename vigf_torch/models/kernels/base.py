"""GPyTorch kernels that also know their own gradient, limits and starting points."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter
from torch.nn.functional import pad
from torch.nn.utils import parameters_to_vector

from vigf_torch.models.kernels.correlations import CORRELATIONS
from vigf_torch.models.kernels.likeness import Likeness
from vigf_torch.models.kernels.pairs import Pairs, Pullback
from vigf_torch.models.kernels.slopes import Rows, Slopes

# In widths of the unit cube. Below, runs are all but independent; above, an input has no effect.
SHORTEST, LONGEST = 0.01, 100.0
# The log ℓ of an input that has been found to have no effect at all.
SWITCHED_OFF = 40.0
# Values of a category whose places are so far apart are independent.
FARTHEST = 4.0
# The noise of derivatives, as a fraction of σ², is USUAL_NOISE · exp(NOISE_STEP · its entry of θ).
USUAL_NOISE, NOISE_STEP = 1e-3, 2.0
LEAST_NOISE, MOST_NOISE = 1e-13, 1e3

Features = Callable[[Tensor], Tensor]
Correlate = Callable[[Tensor, Tensor], Tensor]


class NativeKernel(Kernel):
    """A correlation that is a function of one flat vector θ: log ℓ, then its other parameters.

    Fitting works on θ alone, which may have a batch dimension, and leaves the module as it is. With
    categories, it is its own correlation of the other inputs, times their `likeness`, whose places come next.
    If it is to have derivatives among its runs, their noise comes last.
    """

    has_lengthscale = True
    likeness: Likeness | None = None
    has_derivatives = False

    def __init__(
        self, correlation: str, dim: int, shortest: float = SHORTEST, longest: float = LONGEST
    ) -> None:
        logarithmic = Positive(transform=torch.exp, inv_transform=torch.log)
        super().__init__(ard_num_dims=dim, lengthscale_constraint=logarithmic)
        self.raw_lengthscale = Parameter(torch.full((1, dim), math.log(0.5), dtype=torch.float64))
        self.correlation, self.dim = correlation, dim
        self.rho = CORRELATIONS[correlation]
        self._limits = [(math.log(shortest), math.log(longest))] * dim

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        features, correlate = self.at(parameters_to_vector(self.parameters()))
        a, b = features(x1), features(x2)
        return correlate(a.unsqueeze(-2), b.unsqueeze(-2))[..., 0, 0] if diag else correlate(a, b)

    def with_categories(self, counts: Mapping[int, int]) -> Self:
        """Take these columns for categories of so many values."""
        if counts:
            self.likeness = Likeness(counts)
            self._add("place", sum(self.likeness.sizes), -FARTHEST, FARTHEST)
        return self

    def with_derivatives(self) -> Self:
        """Call it after `with_categories`."""
        self.has_derivatives = True
        low, high = (math.log(each / USUAL_NOISE) / NOISE_STEP for each in (LEAST_NOISE, MOST_NOISE))
        self._add("raw_derivative_noise", 1, low, high)
        return self

    def derivative_noise(self, theta: Tensor) -> Tensor:
        """`… x 1`."""
        return USUAL_NOISE * (NOISE_STEP * theta[..., -1:]).exp()

    def slopes(self, theta: Tensor, points: Tensor, rows: Rows) -> Slopes:
        """Its covariances with these derivatives of runs at the `points`."""
        ordered = self.likeness.blanked(points) if self.likeness else points
        return self._slopes(self._split(theta)[0], ordered, rows)

    @cached_property
    def formula(self) -> tuple[Any, ...]:
        """Kernels that have the same differ only in θ and its limits, and so are computed as one batch."""
        categories = tuple(self.likeness.counts.items()) if self.likeness else ()
        return type(self), self.correlation, tuple(self._sizes.items()), categories

    @property
    def depth(self) -> float:
        """How many numbers `linearise` works on, for each entry of the matrix."""
        return 1.0

    def at(self, theta: Tensor) -> tuple[Features, Correlate]:
        """The maps from points to features, and from two sets of those to `… x a x b` correlations."""
        own, places = self._split(theta)
        if (likeness := self.likeness) is None:
            return self._at(own)
        (features, correlate), tables, c = self._at(own), likeness.tables(own, places), len(likeness.columns)
        return (
            lambda x: torch.cat([features(likeness.blanked(x)), likeness.codes(x)], dim=-1),
            lambda a, b: (
                correlate(a[..., :-c], b[..., :-c]) * likeness.between(tables, a[..., -c:], b[..., -c:])
            ),
        )

    def less_one(self, theta: Tensor) -> Correlate | None:
        """What `at` gives, less 1, if the kernel is smooth enough to need its further digits."""
        return None if self.likeness else self._less_one(self._split(theta)[0])

    def _less_one(self, theta: Tensor) -> Correlate | None:
        return None

    def linearise(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        """For each row of θ, the correlations of its design (only the lower triangle), and their gradient."""
        own = self._split(theta)[0]

        def padded(gradient: Tensor) -> Tensor:
            return pad(gradient, (0, 1)) if self.has_derivatives else gradient

        if (likeness := self.likeness) is None:
            matrix, pullback = self._linearise(own, pairs)
            return matrix, lambda weights: padded(pullback(weights))
        matrix, pullback = self._linearise(own, Pairs(likeness.blanked(pairs.points)))
        places, codes = self._split(theta)[1], likeness.codes(pairs.points)
        alike = likeness.between(likeness.tables(own, places), codes, codes)

        def pull(weights: Tensor) -> Tensor:
            weights = weights * alike
            by_lengths, by_places = likeness.gradient(own, places, codes, (weights * matrix).tril_(-1))
            return padded(torch.cat([pullback(weights) + by_lengths, by_places], dim=-1))

        return matrix * alike, pull

    @abstractmethod
    def _at(self, theta: Tensor) -> tuple[Features, Correlate]:
        """`at`, without categories."""

    @abstractmethod
    def _linearise(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        """`linearise`, without categories."""

    @abstractmethod
    def _slopes(self, theta: Tensor, points: Tensor, rows: Rows) -> Slopes:
        """`slopes`, without categories."""

    def limits(self) -> np.ndarray:
        """The lowest and highest θ, `len(θ) x 2`."""
        return np.array(self._limits)

    def starts(self) -> list[np.ndarray]:
        others = np.zeros(len(self._limits) - self.dim)
        return [np.r_[np.full(self.dim, math.log(start)), others] for start in (0.3, 1.0)]

    def blocks(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """The parts of θ, by the names of the parameters that they stand for."""
        parts = zip(self._sizes.items(), accumulate(self._sizes.values()), strict=True)
        return {name: theta[end - size : end] for (name, size), end in parts}

    def theta(self, **blocks: Any) -> np.ndarray:
        """θ from such parts. One that is not given is 0, and one that the kernel lacks is ignored."""
        return np.concatenate([np.zeros(size) + blocks.get(name, 0) for name, size in self._sizes.items()])

    def switched_off(self, theta: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """A θ in which these inputs have no effect. All values of such a category lie in one place."""
        blocks = self.blocks(theta.copy())
        blocks["raw_lengthscale"][inputs] = SWITCHED_OFF
        if self.likeness:
            blocks["place"][np.isin(self.likeness.owners, inputs)] = 0
        return self.theta(**blocks)

    def in_use(self, theta: np.ndarray) -> np.ndarray:
        """The entries of θ that have an effect: not those of an input that is switched off, for one."""
        on, blocks = theta[: self.dim] < SWITCHED_OFF, self.blocks(theta)
        ordered = on & ~np.isin(range(self.dim), self.likeness.columns) if self.likeness else on
        used: dict[str, Any] = {name: ordered if len(own) == self.dim else 1 for name, own in blocks.items()}
        used["raw_derivative_noise"] = 1
        if self.likeness:
            used |= {"raw_lengthscale": on, "place": on[self.likeness.owners] & blocks["place"].any()}
        return self.theta(**used) > 0

    def _split(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The part of θ that the inputs' own correlation reads, and the places."""
        if not (self.likeness or self.has_derivatives):
            return theta, theta[..., :0]
        end = theta.shape[-1] - self.has_derivatives
        start = end - (sum(self.likeness.sizes) if self.likeness else 0)
        return theta[..., :start], theta[..., start:end]

    @cached_property
    def _sizes(self) -> dict[str, int]:
        return {name: parameter.numel() for name, parameter in self.named_parameters()}

    def _add(self, name: str, size: int, low: float, high: float) -> None:
        """More parameters, at the end of θ."""
        self.register_parameter(name, Parameter(torch.zeros(size, dtype=torch.float64)))
        self._limits += [(low, high)] * size
        for derived in ("_sizes", "formula"):
            self.__dict__.pop(derived, None)

    def _rates(self, theta: Tensor) -> Tensor:
        return self._per_input(theta, 0).neg().exp() * self.rho.rate

    def _per_input(self, theta: Tensor, block: int) -> Tensor:
        """`… x 1 x d`, one of the blocks of d entries with which θ begins."""
        return theta[..., None, block * self.dim : (block + 1) * self.dim]
