"""Where a simulator gives no result, as far as its runs show."""

import numpy as np

from vigf_torch.data import Dataset
from vigf_torch.models.classifier import SAFE, FailureModel
from vigf_torch.models.tensors import HOST, in_blocks, on_host
from vigf_torch.support.words import counted

# Crashes are put down to chance only if the evidence for that is greater by this much, as a logarithm.
EVIDENCE_OF_CHANCE = 2.0
POINTS_AT_ONCE = 4096


class Crashes:
    """Nothing is known of a region that crashes, and it may reach up to the nearest success."""

    def __init__(self, data: Dataset) -> None:
        self._cube, self._count = data.space.cube, len(data.failed)
        self._model: FailureModel | None = None
        if not self._count:
            return
        successes = data.top.X
        has_failed = np.repeat([False, True], [len(successes), self._count])
        places = on_host(self._cube.locate(np.vstack([successes, data.failed])))
        model = FailureModel(places, on_host(has_failed).bool(), EVIDENCE_OF_CHANCE)
        if not model.is_at_random:
            self._model = model
            self._known_up_to = min(SAFE, self._log_odds(successes).max())

    def are_likely(self, points: np.ndarray) -> np.ndarray:
        """Whether a campaign would keep away from each point."""
        return self._log_odds(points) > SAFE if self._model and len(points) else np.zeros(len(points), bool)

    def are_possible(self, points: np.ndarray) -> np.ndarray:
        """Whether each point is nearer to crashing than any run that gave a result."""
        return self._log_odds(points) > self._known_up_to if self._model else np.zeros(len(points), bool)

    def caveat(self, share: float, of_what: str) -> str:
        return (
            f"The simulator gave no result in {counted(self._count, 'run')}, and up to {100 * share:.2g}% of "
            f"{of_what} may lie where it crashes. Nothing is known of the results there. Mend the simulator "
            "and retry those runs, exclude them if they failed by chance, or rule that part out with "
            "feasible."
        )

    def _log_odds(self, points: np.ndarray) -> np.ndarray:
        assert self._model
        return in_blocks(self._model.log_odds, self._cube.locate(points), POINTS_AT_ONCE, HOST)
