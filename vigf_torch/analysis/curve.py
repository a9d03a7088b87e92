"""How the leave-one-out error changed as the runs came in."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.records import Run
from vigf_torch.errors import VigfWarning

# The curve has this many points, and spans at most this factor in runs.
POINTS, SPAN = 8, 8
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
    """The root mean squared LOO error in the output's units, against the runs done or their cost."""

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


def error_curve(campaign: Campaign, output: str, done: list[Run], last_error: float) -> Curve:
    """Each point is fitted afresh to the runs up to it, so it is what `validate` would have said then."""
    settings = campaign._settings
    at_top = np.cumsum([run.level == settings.levels - 1 for run in done])
    # With fewer runs than this, the kernel's parameters fit anything and the error means little.
    sizes = _sizes(first=int(np.searchsorted(at_top, settings.space.dim + 3)) + 1, last=len(done))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VigfWarning)  # The whole campaign's fit has given them already.
        errors = [_rmse(campaign._with_only(done[:size]), output) for size in sizes[:-1]]
    spent = np.cumsum([settings.cost(run.level) for run in done])
    return Curve(spent[sizes - 1], np.array([*errors, last_error]))


def root_mean_square(values: np.ndarray) -> float:
    return float(linalg.norm(values, check_finite=False) / len(values) ** 0.5)  # BLAS does not overflow.


def _sizes(first: int, last: int) -> np.ndarray:
    end, count = (last, POINTS) if last <= LARGEST_REFIT else (min(last / 2, LARGEST_REFIT), POINTS_IF_LARGE)
    sizes = np.geomspace(max(first, end / SPAN), end, count if first <= end else 0).round()
    return np.unique([*sizes, last]).astype(int)


def _rmse(campaign: Campaign, output: str) -> float:
    values, left_out = campaign._emulators(output)[0].leave_one_out()
    return root_mean_square(values - left_out.mean)
