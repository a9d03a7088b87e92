"""Whether an output is better modelled by its logarithm."""

import numpy as np
import torch
from torch import Tensor

from vigf_torch.cube import Cube
from vigf_torch.models.family import FAMILY, FEW_INPUTS, PLAIN, Search
from vigf_torch.models.fitting import can_fit, likelihood
from vigf_torch.models.predictor import Runs
from vigf_torch.models.selection import Candidate, Fit
from vigf_torch.models.solver import MIN_NUGGET
from vigf_torch.models.trends import Basis

# Over a narrower range than this factor, a logarithm is all but a straight line.
LEAST_SPAN = 2.0
# The logarithm must gain this much log likelihood, and this much more for each run.
EVIDENCE, EVIDENCE_PER_RUN = 5.0, 0.25
# The likelihood favours a logarithm for any tail towards 0, so it must also lower the LOO error of y itself.
# But if the median is below LOST of the largest output, a linear scale loses most of the box, and the
# logarithm may raise that error TOLERATED times.
LOST, TOLERATED = 0.02, 4.0
RUNS_PER_INPUT = 15
MOST_RUNS, EVALUATIONS = 120, 30


class _Scale:
    """The runs on one of the two scales."""

    def __init__(self, X: Tensor, y: Tensor, cube: Cube, basis: Basis, logged: bool) -> None:
        self.runs, self._logged = Runs(X, y.log() if logged else y, cube, basis), logged
        self.data = likelihood(self.runs, MOST_RUNS)
        self._outputs = self.runs.restore(self.data.outputs)

    def quick_fit(self) -> Fit:
        candidate = self._candidate(PLAIN)
        return candidate.fit([np.mean(candidate.starts(), axis=0)], MIN_NUGGET, False, EVALUATIONS)

    def full_fit(self) -> Fit:
        return Search(self._candidate, MIN_NUGGET, conflicting=False).best(plain_only=False)[1]

    def loss(self, fit: Fit) -> float:
        """Minus the log likelihood of y itself, so with the Jacobian of the transform."""
        return fit.loss + float(self.data.n * self.runs.scale.log() + self._logged * self._outputs.sum())

    def error(self, fit: Fit) -> float:
        """The mean size of the LOO errors of y itself."""
        error = self.runs.scale * fit.solution.loo.error
        return float((self._outputs.exp() * (-error).expm1() if self._logged else error).abs().mean())

    def _candidate(self, place: int) -> Candidate:
        kernel = FAMILY[place](self.data.pairs.dim).to(self._outputs.device)
        return Candidate(kernel, self.data, negligible=1.0)


@torch.inference_mode(False)
def prefers_log(X: Tensor, y: Tensor, cube: Cube, basis: Basis, presumed: bool = False) -> bool:
    """Whether the positive outputs `y` are clearly better modelled on the log scale, with this trend.

    If that is `presumed`, only clear evidence for the linear scale overturns it.
    """
    if y.max() < LEAST_SPAN * y.min():
        return presumed
    linear, log = (_Scale(X, y, cube, basis, logged) for logged in (False, True))
    if not can_fit(linear.runs):
        return presumed
    on_linear, on_log = linear.quick_fit(), log.quick_fit()
    gain, needed = linear.loss(on_linear) - log.loss(on_log), EVIDENCE + EVIDENCE_PER_RUN * log.data.n
    if presumed or gain <= needed:
        return presumed and gain > -needed
    if y.median() >= LOST * y.max():
        return log.error(on_log) < linear.error(on_linear)
    # A front that rises from 0 looks like this too, until there are runs enough to try its own kernel.
    too_few = len(y) < RUNS_PER_INPUT * min(X.shape[-1], FEW_INPUTS)
    return too_few or log.error(log.full_fit()) < TOLERATED * linear.error(linear.full_fit())
