"""The scales on which an output may be modelled, and the choice among them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from vigf_torch.models.conditioned import Runs
from vigf_torch.models.likelihood import Fit, Likelihood
from vigf_torch.models.noise import EXACT
from vigf_torch.models.selection import FEW_INPUTS, Z_95, Search, can_fit
from vigf_torch.models.spec import PRESETS
from vigf_torch.models.trends import Basis
from vigf_torch.space import Cube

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


class Transform:
    """A rising map from an output to the scale on which it is modelled. This one leaves it as it is."""

    name: str | None = None

    def admits(self, y: np.ndarray) -> bool:
        return True

    def apply(self, y: np.ndarray) -> np.ndarray:
        return y

    def undo(self, z: np.ndarray) -> np.ndarray:
        return z

    def std(self, mean: np.ndarray, std: Any) -> np.ndarray:
        """For a Gaussian on this scale, half the width of the output's 95% interval, over 1.96."""
        return std + 0 * mean


class Logarithm(Transform):
    name = "log"

    def admits(self, y: np.ndarray) -> bool:
        return bool(y.min() > 0)

    def apply(self, y: np.ndarray) -> np.ndarray:
        return np.log(y)

    def undo(self, z: np.ndarray) -> np.ndarray:
        return np.exp(z.clip(max=700))

    def std(self, mean: np.ndarray, std: Any) -> np.ndarray:
        return self.undo(mean) * np.sinh(np.minimum(Z_95 * std, 100)) / Z_95


LINEAR, LOG = Transform(), Logarithm()
BY_NAME = {each.name: each for each in (LINEAR, LOG)}


class _Trial:
    """The runs on one of the two scales."""

    def __init__(self, X: Tensor, y: Tensor, cube: Cube, basis: Basis, transform: Transform) -> None:
        self.runs, self._transform = Runs(X, y.log() if transform is LOG else y, cube, basis), transform
        self.data = Likelihood.of(self.runs, MOST_RUNS)
        self._outputs = self.runs.restore(self.data.outputs).cpu().numpy()
        self._search = Search(self.data, PRESETS["auto"], negligible=1.0)

    def quick_fit(self) -> Fit:
        fit = self._search.unfitted("plain")
        return fit.climbed([np.mean(fit.starts(), axis=0)], EXACT, EVALUATIONS)

    def full_fit(self) -> Fit:
        return self._search.best(EXACT)[1]

    def loss(self, fit: Fit) -> float:
        """Minus the log likelihood of y itself, so with the Jacobian of the transform."""
        return (
            fit.loss
            + float(self.data.n * self.runs.scale.log())
            + (self._transform is LOG) * self._outputs.sum()
        )

    def error(self, fit: Fit) -> float:
        """The mean size of the LOO errors of y itself."""
        z, undo = self._outputs, self._transform.undo
        return float(abs(undo(z) - undo(z - (self.runs.scale * fit.solution.loo.error).cpu().numpy())).mean())


@torch.inference_mode(False)
def prefers_log(X: Tensor, y: Tensor, cube: Cube, basis: Basis, presumed: bool = False) -> bool:
    """Whether the positive outputs `y` are clearly better modelled on the log scale, with this trend.

    If that is `presumed`, only clear evidence for the linear scale overturns it.
    """
    if y.max() < LEAST_SPAN * y.min():
        return presumed
    linear, log = (_Trial(X, y, cube, basis, each) for each in (LINEAR, LOG))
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
