"""Where failure begins, on a line or a plane through the likeliest failure."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from vigf_torch.analysis import cuts
from vigf_torch.analysis.evidence import Evidence
from vigf_torch.bounds import UNBOUNDED
from vigf_torch.distributions import Distribution
from vigf_torch.uses.exceedance import exceedance
from vigf_torch.uses.reliability import Reliability, able_to_fail
from vigf_torch.uses.ties import Ties


class Boundary(NamedTuple):
    """All but the cut are given by their places on it.

    Attributes:
        chances: The probability of failure at each point of the cut.
        margins: How far the mean is from failing there. It is negative where it fails.
        design_point: It has no row if none was found, or if the cut does not pass through it.
        typical: Points of the inputs' distribution, if they have one.
        runs: Those of the top level, if the cut is the whole space. `has_failed` says which are beyond it.
    """

    cut: cuts.Cut
    chances: np.ndarray
    margins: np.ndarray
    design_point: np.ndarray
    typical: np.ndarray
    runs: np.ndarray
    has_failed: np.ndarray


def boundary_of(
    evidence: Evidence,
    found: Reliability,
    columns: Sequence[int] | None = None,
    at: Mapping[str, Any] | None = None,
) -> Boundary:
    """By default it is over the two inputs in which the design point is most unusual."""
    assert evidence.emulator is not None
    space, distribution = evidence.space, Distribution(evidence.space)
    emulator = able_to_fail(evidence.emulator, found.thresholds, distribution)
    typical, top = cuts.typical_points(space), evidence.data.top
    likeliest = space.points(found.design_point) if found.design_point else typical[:0]
    columns = columns or _telling_columns(evidence, typical, likeliest)
    top = top if len(columns) == space.dim else top[:0]
    # It reaches half as far again as the design point, to show the failing side.
    centre = space.cube.to_unit(cuts.anchor(space))
    beyond = space.cube.inside(centre + 1.5 * (space.cube.to_unit(likeliest) - centre))
    held = cuts.overlaid(found.design_point, at)
    cut = cuts.cut(evidence.settings, columns, held, reaching=np.vstack([beyond, top.X]))

    surviving, margins, has_failed = np.ones(len(cut.points)), [], np.zeros(len(top), bool)
    for threshold in found.thresholds:
        output = emulator[threshold.output]
        surviving *= 1 - exceedance(output, threshold, cut.points, noise=output.is_noisy)
        moved = Ties(output.scales, emulator.data, output.name, distribution).past(threshold)
        margin = moved.margin(output.scales.within(UNBOUNDED).mean(cut.points)[:, 0])
        margins.append(margin / (np.ptp(margin) or 1))
        has_failed |= threshold.margin(top.values(threshold.output)) < 0
    is_on_the_cut = (np.delete(likeliest == cut.points[0], columns, axis=1)).all(axis=1)
    return Boundary(
        cut=cut,
        chances=1 - surviving,
        margins=np.min(margins, axis=0),
        design_point=cut.places(space, likeliest[is_on_the_cut]),
        typical=cut.places(space, typical if space.distributions else typical[:0]),
        runs=cut.places(space, top.X),
        has_failed=has_failed,
    )


def _telling_columns(evidence: Evidence, typical: np.ndarray, likeliest: np.ndarray) -> list[int]:
    space = evidence.space
    if space.dim <= 2 or not len(likeliest):
        return cuts.leading_columns(space, evidence.outputs(), 2)
    unit = space.cube.to_unit(typical)
    distances = abs(space.cube.to_unit(likeliest[0]) - np.median(unit, axis=0))
    unusualness = distances / unit.std(axis=0).clip(1e-9)
    return np.argsort(-unusualness, kind="stable")[:2].tolist()
