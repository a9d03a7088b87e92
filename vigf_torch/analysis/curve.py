"""How the cross-validated error changed as the runs came in."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from vigf_torch.campaign.settings import Settings
from vigf_torch.emulator.emulator import Emulator
from vigf_torch.errors import quietly

# The curve has this many points, and spans at most this factor in runs.
POINTS, SPAN = 6, 6
# A fit costs n³. A campaign larger than this gets fewer points, none beyond it but the one already fitted.
LARGEST_REFIT, POINTS_IF_LARGE = 600, 4
# The trend is taken over the points within this factor of the last, and over three at least.
RECENT = 3.0


class Trend(NamedTuple):
    """The power law error ∝ spentˢˡᵒᵖᵉ, with the slope's standard error, from point `start` onwards."""

    slope: float
    doubt: float
    start: int


class Curve(NamedTuple):
    """The cross-validated RMSE in the output's units, against the runs done or their cost."""

    spent: np.ndarray
    rmse: np.ndarray

    def trend(self) -> Trend | None:
        """None if the curve is too short to show one."""
        if len(self.spent) < 3 or self.spent[-1] < 1.4 * self.spent[0]:
            return None
        start = min(int(np.searchsorted(self.spent, self.spent[-1] / RECENT)), len(self.spent) - 3)
        if not self.rmse[start:].all():
            return None
        line = stats.linregress(np.log(self.spent[start:]), np.log(self.rmse[start:]))
        return Trend(float(line.slope), float(line.stderr), start)


def error_curve(emulator: Emulator, output: str, settings: Settings) -> Curve:
    """Each point is fitted afresh to the runs up to it, so it is what `validate` would have said then."""
    data = emulator.data.of(output)
    at_top = np.cumsum((data.level == data.levels - 1) & data.inside)
    # With fewer runs than this, the kernel's parameters fit anything and the error means little.
    sizes = stages(first=int(np.searchsorted(at_top, data.space.dim + 3)) + 1, last=len(data))
    with quietly():
        earlier = [
            *(Emulator(data[:size], emulator.modelling, aim=emulator.aim) for size in sizes[:-1]),
            emulator,
        ]
        errors = [stage[output].rmse() for stage in earlier]
    return Curve(np.cumsum([settings.cost(level) for level in data.level])[sizes - 1], np.array(errors))


def stages(first: int, last: int) -> np.ndarray:
    end, count = (last, POINTS) if last <= LARGEST_REFIT else (min(last / 2, LARGEST_REFIT), POINTS_IF_LARGE)
    sizes = np.geomspace(max(first, end / SPAN), end, count if first <= end else 0).round()
    return np.unique([*sizes, last]).astype(int)
