"""When a steering model is fitted again."""

from dataclasses import dataclass

from vigf_torch.models.kriging import Kriging

# The parameters are refined when the runs have grown by the first factor, and the kernel is chosen again at
# the second. Fitting more often costs time and gains no accuracy.
REFINE_GROWTH, SELECT_GROWTH = 1.1, 1.5
# The auto kernel's search takes several times as long as any other's.
AUTO_SELECT_GROWTH = 1.7
# New runs that raise σ̂ by this factor contradict the kernel, so it is chosen again at once.
SURPRISE = 2.0


@dataclass
class Schedule:
    """The numbers of runs, at a level and at each below it, when its model was last fitted, and σ̂ then."""

    refined_at: list[int]
    selected_at: list[int]
    deviation: float = 0.0

    def is_due(self, counts: list[int], auto: bool) -> bool:
        """Whether growth alone calls for the kernel to be chosen again."""
        return _grown(counts, self.selected_at, AUTO_SELECT_GROWTH if auto else SELECT_GROWTH)

    def keep_up(self, model: Kriging, counts: list[int], auto: bool) -> None:
        if self.is_due(counts, auto) or _deviation(model) > SURPRISE * self.deviation:
            model.fit()
            self.selected_at = counts
        elif _grown(counts, self.refined_at, REFINE_GROWTH):
            model.refine()
        else:
            return
        self.refined_at, self.deviation = counts, _deviation(model)


def _grown(counts: list[int], since: list[int], factor: float) -> bool:
    return any(now >= factor * then for now, then in zip(counts, since, strict=True))


def _deviation(model: Kriging) -> float:
    predictor = model.predictor()
    return float(predictor.solution.variance.sqrt() * predictor.runs.scale)
