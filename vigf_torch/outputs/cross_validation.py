"""Tests an output's model on runs that it has not seen, and sets the width of its bands by that."""

from collections.abc import Awaitable, Callable

import numpy as np

from vigf_torch.models.batching import Task, together
from vigf_torch.models.selection import Z_95
from vigf_torch.outputs.folds import Folds, between_runs
from vigf_torch.outputs.modeller import Modeller
from vigf_torch.outputs.number_modeller import NumberModeller
from vigf_torch.outputs.scales import Band, Scales
from vigf_torch.outputs.validation import (
    WIDENINGS,
    Checked,
    HeldOut,
    error_of_new_points,
    judged,
    with_least_width,
)
from vigf_torch.support.arrays import root_mean_square

# Each fold holds a copy of the values, so as many are fitted together as have about this many.
VALUES_AT_ONCE = 10_000_000


async def cross_validate(modeller: Modeller, scales: Scales, places: np.ndarray) -> Checked:
    """The errors are those of all places, and the bands are tested at these `places`."""
    runs, is_blend = scales.lead.runs, modeller.spec.is_blend
    folds, results = Folds.of(runs, modeller.output), scales.bounds.clip(scales.lead.values)
    widenings = WIDENINGS if is_blend else np.ones(1)
    if folds.need_refits(runs.space.dim) or scales.lead.lower or runs.shape(modeller.output):
        band, errors = await _by_refits(modeller, scales, folds, widenings, places)
    else:
        band = scales.band([part.left_out() for part in scales.parts], Z_95, widenings[:, None, None])
        errors = abs(results - band.mean)[:, 0]

    values = results[:, places]
    bands = HeldOut(values, band.mean, band.mean - band.below, band.mean + band.above, folds.shares)
    # Each repeat of a random simulator is a fresh test of the bands.
    tests = runs.ids if modeller.options.noisy else folds.groups
    held_out, widening = judged(bands, widenings, folds.numbers, tests)
    rmse = root_mean_square(errors, folds.shares)
    if is_blend:
        probes = between_runs(runs)
        beliefs = [part.belief(probes, True, places) for part in scales.parts]
        between = scales.band(beliefs, 1.0, 1.0, places)
        std = (between.below + between.above) / 2
        widening = with_least_width(widening, runs, rmse, std)
        ease = scales.parts[0].mixture.std_between_over_left_out()
        rmse = error_of_new_points(rmse, len(runs), ease, widening * root_mean_square(std))
    return Checked(held_out, rmse, widening)


async def _by_refits(
    modeller: Modeller, scales: Scales, folds: Folds, widenings: np.ndarray, places: np.ndarray
) -> tuple[Band, np.ndarray]:
    """Each run's band at each of the `widenings`, and its root mean squared error."""
    runs, values = scales.lead.runs, scales.bounds.clip(scales.lead.values)
    mean = np.empty((len(runs), len(places)))
    below, above = np.empty((2, len(widenings), *mean.shape))
    errors = np.empty(len(runs))

    refit = _refitter(modeller, scales, folds)

    async def predict(held: np.ndarray) -> None:
        points = runs.X[held]
        refitted = (await refit(held)).with_jumps_of(scales).within(scales.bounds)
        beliefs = [part.belief(points, True, places) for part in refitted.parts]
        band = refitted.band(beliefs, Z_95, widenings[:, None, None], places)
        mean[held], below[:, held], above[:, held] = band
        everywhere = band.mean if len(places) == values.shape[1] else refitted.mean(points)
        errors[held] = [root_mean_square(misses) for misses in values[held] - everywhere]

    held_runs = list(folds.held())
    at_once = max(1, VALUES_AT_ONCE // values.size)
    for start in range(0, len(held_runs), at_once):
        await together(map(predict, held_runs[start : start + at_once]))
    return Band(mean, below, above), errors


def _refitter(modeller: Modeller, scales: Scales, folds: Folds) -> Callable[[np.ndarray], Awaitable[Scales]]:
    """Makes the model that has not seen a fold's runs. Folds may share a search that saw none of them."""
    runs = scales.lead.runs

    async def afresh(held: np.ndarray) -> Scales:
        return await modeller.refit(scales, runs[~held], unseen=runs.X[held])

    teams = folds.teams(runs.space.dim)
    if teams is None or scales.lead.lower or not isinstance(modeller, NumberModeller):
        return afresh
    searches = {team: Task(afresh(teams == team)) for team in np.unique(teams)}

    async def shared(held: np.ndarray) -> Scales:
        found = await searches[teams[held][0]]
        return await modeller.extended(found, runs[~held], unseen=runs.X[held])

    return shared
