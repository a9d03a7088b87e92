"""The paper's other baselines, ES-LOO and MICE."""

import math
from functools import cached_property
from itertools import product

import torch
from botorch.acquisition import LogExpectedImprovement
from torch import Tensor
from torch.quasirandom import SobolEngine

from vigf_torch.acquisition import formulas
from vigf_torch.acquisition.criteria import MSE, Criterion
from vigf_torch.acquisition.views import KrigingView, View
from vigf_torch.models.kernels import ProductKernel
from vigf_torch.models.kriging import Kriging
from vigf_torch.models.noise import SAME_INPUTS
from vigf_torch.models.solver import factorise, whiten
from vigf_torch.models.spec import PAPER_LONGEST
from vigf_torch.models.tensors import HOST, distances

# With this lengthscale, a Gaussian correlation across the cube is 1e-8.
SHORTEST_SCORE_LENGTHSCALE = math.sqrt(-0.5 / math.log(1e-8))
SCORE_NUGGET = 1e-8
# Beyond this many inputs there are too many corners, and only the nearest repels.
MOST_INPUTS_WITH_CORNERS = 10
CANDIDATES_PER_INPUT, MOST_CANDIDATES = 50, 1000
CANDIDATE_NUGGET = 1.0


class _ScoreView(KrigingView):
    """Adds the emulator of the runs' scores, and the points that repel."""

    @cached_property
    def scores(self) -> Kriging:
        (error, variance), unit = self.mixture.held_out(), self.mixture.training.unit
        with HOST:  # Whatever torch's default device is.
            kernel = ProductKernel("matern32", unit.shape[-1], SHORTEST_SCORE_LENGTHSCALE, PAPER_LONGEST)
        cube = torch.stack([torch.zeros_like(unit[0]), torch.ones_like(unit[0])])
        scores = formulas.log_loo_score(error, variance).unsqueeze(-1)
        return Kriging(unit, scores, bounds=cube, kernel=kernel, nugget=SCORE_NUGGET).fit()

    @cached_property
    def improvement(self) -> LogExpectedImprovement:
        best = self.scores.train_targets.max()
        with best.device:  # BoTorch would move it to torch's default device.
            return LogExpectedImprovement(self.scores, best_f=best)

    @cached_property
    def repellers(self) -> Tensor:
        """The runs, the point of each face that is nearest to them, and the corners."""
        unit = self.mixture.training.unit
        lowest, highest = (
            unit[unit.argmin(dim=0)].fill_diagonal_(0),
            unit[unit.argmax(dim=0)].fill_diagonal_(1),
        )
        dim = unit.shape[-1]
        corners = list(product((0.0, 1.0), repeat=dim)) if dim <= MOST_INPUTS_WITH_CORNERS else []
        return torch.cat([unit, lowest, highest, unit.new_tensor(corners).view(-1, dim)])


class ESLOO(Criterion):
    """The expected squared leave-one-out error criterion, a baseline to compare with `VIGF`.

    Each run gets a score for how badly the other runs predict it, and a second emulator is fitted to those
    scores. The criterion is that emulator's expected improvement, times a repulsion from the runs, the
    pending runs and the boundary of the model's box. It maps `b x 1 x d` points to `b` values, which are
    logarithms by default.

    It takes the same arguments as `VIGF`, but `model` must be a `Kriging`. Any other raises an `InputError`.
    Distances are always scaled by the model's own bounds.

    Example:
        >>> import torch, vigf_torch as vt
        >>> X = torch.linspace(0, 1, 6, dtype=torch.float64).unsqueeze(-1)
        >>> model = vt.Kriging(X, torch.sin(6 * X), kernel="matern52").fit()
        >>> vt.ESLOO(model)(torch.tensor([[[0.1]], [[0.5]], [[0.7]]])).shape
        torch.Size([3])
    """

    def log_value(self, X: Tensor, relative: bool = False) -> Tensor:
        view = self.view()
        assert isinstance(view, _ScoreView)
        unit, kernel = view.mixture.cube.to_unit(X).clamp(0, 1), view.scores.mixture().gps[0].kernel
        correlations = [kernel(unit, view.repellers)]
        if self.dim > MOST_INPUTS_WITH_CORNERS:
            correlations.append(kernel(unit, unit.detach().round()))
        if (pending := self.pending()) is not None:
            correlations.append(kernel(unit, view.mixture.cube.to_unit(pending)))
        return view.improvement(unit) + formulas.log_repulsion(torch.cat(correlations, dim=-1)).sum(
            dim=(-2, -1)
        )

    def _new_view(self) -> View:
        mixture = self._mixture()
        if self._cache is not None and self._cache[0][0] is mixture:  # Only the pending runs have changed.
            return self._cache[1]
        return _ScoreView(mixture, None, None)


class _CandidateView(KrigingView):
    """Adds a candidate set, which is drawn anew for each number of runs."""

    @cached_property
    def candidates(self) -> Tensor:
        unit = self.mixture.training.unit
        n, dim = unit.shape
        count = min(CANDIDATES_PER_INPUT * dim, MOST_CANDIDATES)
        return self.mixture.cube.snap(
            SobolEngine(dim, scramble=True, seed=n).draw(count, dtype=torch.float64).to(unit)
        )

    @cached_property
    def lower(self) -> Tensor:
        return factorise(self.mixture.gps[0].kernel(self.candidates, self.candidates), CANDIDATE_NUGGET).lower


class MICE(MSE):
    """Mutual information for computer experiments, a baseline to compare with `VIGF`.

    The score is the posterior variance s², divided by the variance that would remain at the point after noisy
    runs at a set of candidate points. There are 50 of these `candidates` for each input, up to 1,000, and
    `propose` and campaigns choose among them. It maps `b x 1 x d` points to `b` values, which are logarithms
    by default.

    It takes the same arguments as `VIGF`, but `model` must be a `Kriging`. Any other raises an `InputError`.

    Example:
        >>> import torch, vigf_torch as vt
        >>> X = torch.linspace(0, 1, 6, dtype=torch.float64).unsqueeze(-1)
        >>> model = vt.Kriging(X, torch.sin(6 * X), kernel="matern52").fit()
        >>> criterion = vt.MICE(model)
        >>> criterion.candidates.shape
        torch.Size([50, 1])
        >>> vt.propose(criterion, model.bounds, seed=0).shape
        torch.Size([1, 1])
    """

    @property
    def candidates(self) -> Tensor:
        view = self._view
        return view.mixture.cube.from_unit(view.candidates)

    def log_value(self, X: Tensor, relative: bool = False) -> Tensor:
        view = self._view
        unit, kernel = view.mixture.cube.to_unit(X[..., 0, :]), view.mixture.gps[0].kernel
        rows = unit.reshape(-1, self.dim)
        left = kernel.diagonal(rows) - whiten(view.lower, kernel(rows, view.candidates)).square().sum(dim=-1)
        # A candidate is given the others alone, so its own observation is taken out again.
        is_candidate = distances(rows.detach(), view.candidates).amin(dim=-1) < SAME_INPUTS
        left = torch.where(is_candidate, left / (1 - left / CANDIDATE_NUGGET), left)
        return super().log_value(X, relative) - (left + CANDIDATE_NUGGET).log().view(unit.shape[:-1])

    @property
    def _view(self) -> _CandidateView:
        view = self.view()
        assert isinstance(view, _CandidateView)
        return view

    def _new_view(self) -> View:
        subject = self._subject
        return _CandidateView(self._mixture(), subject.scaling(self.bounds), self.pending(), subject.weight)
