"""Whether an output is better modelled by its logarithm."""

import numpy as np
from torch import Tensor

from vigf_torch.cube import Cube
from vigf_torch.models.fitting import can_fit, likelihood
from vigf_torch.models.kernels import AnovaKernel
from vigf_torch.models.predictor import Runs
from vigf_torch.models.selection import Candidate
from vigf_torch.models.solver import MIN_NUGGET
from vigf_torch.models.trends import CONSTANT

# Over a narrower range than this factor, a logarithm is all but a straight line.
LEAST_SPAN = 2.0
# The logarithm must gain this much log likelihood, and this much more for each run.
EVIDENCE, EVIDENCE_PER_RUN = 2.0, 0.25
MOST_RUNS, EVALUATIONS = 120, 30


def evidence_for_log(X: Tensor, y: Tensor, cube: Cube) -> float:
    """Positive if the likelihood of the positive outputs `y` is clearly higher on the log scale."""
    if y.max() < LEAST_SPAN * y.min():
        return -EVIDENCE
    losses = []
    for logged in (False, True):
        runs = Runs(X, y.log() if logged else y, cube, CONSTANT)
        if not can_fit(runs):
            return -EVIDENCE
        data = likelihood(runs, MOST_RUNS)
        candidate = Candidate(AnovaKernel("matern52", X.shape[-1]).to(X.device), data, negligible=EVIDENCE)
        fit = candidate.fit([np.mean(candidate.starts(), axis=0)], MIN_NUGGET, False, EVALUATIONS)
        # Both are densities of y itself, so each has the Jacobian of its transform.
        jacobian = data.n * runs.scale.log() + (runs.restore(data.outputs).sum() if logged else 0)
        losses.append(fit.loss + float(jacobian))
    return losses[0] - losses[1] - EVIDENCE - EVIDENCE_PER_RUN * data.n
