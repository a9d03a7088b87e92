"""What was measured, beside what the calibrated simulator gives."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from vigf_torch.layout import Layout
from vigf_torch.models.selection import Z_95
from vigf_torch.uses.calibration import Calibration

# A band is made from so many samples of the posterior, at so many places beside those that were measured.
SAMPLES, MOST_PLACES = 1000, 500


class Agreement(NamedTuple):
    """That of one output in one experiment. Places are those of the flattened output.

    Attributes:
        at: The inputs that the experiment held, and `where` has them in words.
        band: `3 x places`, the low end, the median and the high end of the calibrated 95% band.
        measured: Which of the `places` have the `values`.
        errors: Half the width of each value's own 95% interval, with any discrepancy.
    """

    at: Mapping[str, Any]
    where: str
    layout: Layout
    places: np.ndarray
    band: np.ndarray
    measured: np.ndarray
    values: np.ndarray
    errors: np.ndarray


def agreements_of(found: Calibration, output: str) -> list[Agreement]:
    """For each experiment that measured it. The band has the posterior's spread and the emulator's doubt."""
    model, rng = found.emulator[output], np.random.default_rng(0)
    points, kept = found.plausible.points(found.samples[:SAMPLES]), model.layout.kept
    agreements = []
    for experiment in found.plausible.likelihood.experiments:
        own, measurement = experiment.observations, experiment.measurement
        if output not in own.places:
            continue
        places = np.union1d(np.arange(len(kept))[:: 1 + len(kept) // MOST_PLACES], own.places[output])
        mean, std = model.predict(experiment.points(points), places=places)
        draws = model.bounds.clip(mean + std * rng.standard_normal((len(points), 1)))
        agreement = Agreement(
            at=measurement.at,
            where=measurement.where,
            layout=model.layout,
            places=kept[places],
            band=np.quantile(draws, [0.025, 0.5, 0.975], axis=0),
            measured=places.searchsorted(own.places[output]),
            values=own.values[own.rows(output)],
            errors=Z_95 * own.errors.stds[own.rows(output)],
        )
        agreements.append(agreement)
    return agreements


def closest_known(found: Calibration, most: int) -> list[int]:
    """The columns of the inputs that it has narrowed most, in their own order."""
    space = found.emulator.data.space
    widths = space.cube.to_unit(found.plausible.points(found.samples)).std(axis=0)
    return sorted([int(column) for column in widths.argsort() if space.names[column] in found.free][:most])
