"""Finds the runs that the others contradict. docs/method.md gives the test."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.spatial import KDTree

from vigf_torch.checks.jumps import lies_across
from vigf_torch.data import Dataset
from vigf_torch.models.batching import complete_quietly, together
from vigf_torch.models.family import NUMBERS, SCOUT
from vigf_torch.outputs.number_modeller import NumberModeller
from vigf_torch.outputs.output import Output, Suspect
from vigf_torch.outputs.transformed import Transformed
from vigf_torch.outputs.transforms import LINEAR, LOG
from vigf_torch.support.arrays import root_mean_square

# Whatever kernel the user chose: one with a nugget, which a wrong run cannot bend, and one for fine detail.
KERNELS = (SCOUT, NUMBERS["unwarped smooth"])
# A sound run's error has the tails of Student's t. The other two weigh, for a whole table, a value that is
# right but for one of the `SLIPS`, and one that may be anything. All were set on the development suite.
FREEDOM, SLIPPED, WILD = 3, 1.0, 0.05
# A fit to few runs is often sure and wrong, so there the tails are longer still.
RUNS_PER_FREEDOM = 8
SLIPS = np.array([10, 0.1])
# Wrong runs can hide each other, so the search ends only after this many that were found sound.
PATIENCE = 3
# Among a handful of runs, some few could always be set aside so that the rest lie on a plane.
MOST_STEPS, RUNS_PER_STEP = 10, 7
# No more than this share of the runs is set aside.
MOST_SHARE = 0.3
# More runs than the first are judged in parts, of at most the second.
MOST_RUNS, MOST_IN_A_PART = 400, 200


class Trial(NamedTuple):
    """Each run's log density if it is sound, and if it is wrong, by a model that has not seen it.

    `merit` is how well that model predicts the runs that it has, as the logarithm of its weight.
    """

    sound: np.ndarray
    wrong: np.ndarray
    expected: np.ndarray
    merit: float


def suspects_of(output: Output) -> list[Suspect]:
    return complete_quietly(find_suspects(output)) if output.suspects is None else output.suspects


async def find_suspects(output: Output) -> list[Suspect]:
    """Each level's runs are judged apart. Of an array, only the size is judged. The output keeps them."""
    if output.suspects is None:
        judge = NumberModeller(output.name, output.modeller.options.changed(kernel="auto", transform="auto"))
        values = replace(output.data, derivatives={})
        levels = (replace(values, arrays={}, errors={}) if output.shape else values).by_level
        found = await together(
            _among(part, judge, len(runs)) for runs in levels for part in _neighbourhoods(runs, MOST_RUNS)
        )
        output.suspects = [
            suspect for part in found for suspect in part if not _is_explained(output, suspect)
        ]
    return output.suspects


def _is_explained(output: Output, suspect: Suspect) -> bool:
    """By what the search knows nothing of: a jump, or an array that changes sign, where its size dips."""
    if not output.shape:
        return lies_across(output, suspect)
    level = next(level for level in output.scales.lead.levels if suspect.run in level.runs.ids)
    errors = level.loo_errors()[level.runs.ids == suspect.run]
    return root_mean_square(errors) < abs(suspect.value - suspect.expected) / 2


def _neighbourhoods(runs: Dataset, most: int) -> list[Dataset]:
    """Many runs are halved, across the input in which they spread most, until each part is quick to fit."""
    if len(runs) <= most:
        return [runs]
    order = np.lexsort([*runs.unit.T, runs.unit[:, runs.unit.std(axis=0).argmax()]])
    return [
        part
        for rows in np.array_split(order, 2)
        for part in _neighbourhoods(runs[np.sort(rows)], MOST_IN_A_PART)
    ]


async def _among(runs: Dataset, modeller: NumberModeller, total: int) -> list[Suspect]:
    """The likeliest are set aside one by one, and judged by the rest. They are some of `total` runs."""
    y, known = runs.values(modeller.output), dict[tuple[int, ...], list[Trial]]()

    async def trials(aside: tuple[int, ...]) -> list[Trial]:
        """On each scale, the best first. There are none if too little is left to judge by."""
        kept = ~np.isin(np.arange(len(y)), aside)
        if kept.sum() < max(runs.space.dim + 3, (1 - MOST_SHARE) * len(y)) or not np.ptp(y[kept]):
            return []
        if aside not in known:
            scales = [each for each in (LINEAR, LOG) if each.admits(y)]
            models = await together(modeller.fitted(runs[kept], each, None, KERNELS) for each in scales)
            found = (_trial(model, runs, modeller, kept, total) for model in models)
            known[aside] = sorted(found, key=lambda each: -each.merit)
        return known[aside]

    aside: tuple[int, ...] = ()
    found: tuple[int, ...] = ()
    steps = idle = 0
    while (
        idle < PATIENCE
        and steps < min(MOST_STEPS, len(y) // RUNS_PER_STEP)
        and (judges := await trials(aside))
    ):
        if not (latest := _far_apart(y, aside)):
            # A fit that a wrong run has spoilt ranks the runs poorly, so several rankings take turns.
            rankings = [*(each.wrong - each.sound for each in judges), -judges[0].sound]
            scores = np.where(np.isin(np.arange(len(y)), aside), -np.inf, rankings[idle % len(rankings)])
            latest, steps, idle = (int(scores.argmax()),), steps + 1, idle + 1
        aside += latest
        if set(latest) & set(wrong := _condemned(await trials(aside), aside)):
            found, idle = wrong, 0
    # Without its hardest runs any function looks smooth, so those that were found sound come back to judge.
    while found != (confirmed := found and _condemned(await trials(found), found)):
        found = confirmed
    if not found:
        return []
    expected, odds = known[found][0].expected, _odds(known[found])
    return [
        Suspect(int(runs.ids[row]), *map(float, (y[row], expected[row], odds[row]))) for row in sorted(found)
    ]


def _condemned(trials: list[Trial], rows: tuple[int, ...]) -> tuple[int, ...]:
    """Those of the rows that are likelier wrong than sound."""
    return tuple(np.compress(_odds(trials)[list(rows)] > 0, rows).tolist()) if trials else ()


def _odds(trials: list[Trial]) -> np.ndarray:
    """Each run's log odds of being wrong, under the blend of the scales."""
    weights = special.softmax([each.merit for each in trials])
    sound, wrong = special.logsumexp([each[:2] for each in trials], axis=0, b=weights[:, None, None])
    return wrong - sound


def _trial(
    model: Transformed, runs: Dataset, modeller: NumberModeller, kept: np.ndarray, total: int
) -> Trial:
    y, apply = runs.values(modeller.output), model.transform.apply
    stated = modeller.variances(runs, model.transform)
    belief = model.belief(runs.X, noise=stated is None).widened(1.0)
    centre = belief.centre[:, 0].copy()
    std = np.hypot(belief.std[:, 0], 0 if stated is None else np.sqrt(stated))
    error, variance = (each.cpu().numpy() for each in model.mixture.loo())
    centre[kept] = apply(y[kept]) - error
    std[kept] = np.sqrt(variance)
    std *= root_mean_square(error / np.sqrt(variance)) or 1

    tails = min(FREEDOM, kept.sum() / RUNS_PER_FREEDOM)

    def density(values: np.ndarray, freedom: float, scale: np.ndarray) -> np.ndarray:
        stretch = np.log(values) if model.transform is LOG else 0
        return stats.t.logpdf(apply(values), freedom, centre, scale) - stretch

    wild = density(y, 1, std + root_mean_square(apply(y[kept]) - apply(y[kept]).mean())) + np.log(WILD)
    slipped = [density(y * by, tails, std) + np.log(by * SLIPPED / len(SLIPS)) for by in SLIPS]
    slipped = list(np.where(_near_a_change_of_sign(runs, y), -np.inf, slipped))
    wrong = special.logsumexp([wild, *slipped], axis=0) - np.log(total)
    sound = density(y, tails, std)
    return Trial(sound, wrong, belief._replace(centre=centre).median, sound[kept].sum() / kept.sum() ** 0.5)


def _near_a_change_of_sign(runs: Dataset, y: np.ndarray) -> np.ndarray:
    """Which runs are small beside neighbours of both signs. A factor of ten means nothing for those."""
    if y.min() >= 0 or y.max() <= 0:
        return np.zeros(len(y), bool)
    places = runs.space.cube.embed(runs.unit)
    neighbours = y[KDTree(places).query(places, k=min(len(y), 4 * runs.space.dim + 1))[1]]
    has_both_signs = (neighbours.min(axis=1) < 0) & (neighbours.max(axis=1) > 0)
    return has_both_signs & (SLIPS.max() * abs(y) < abs(neighbours).max(axis=1))


def _far_apart(y: np.ndarray, aside: tuple[int, ...]) -> tuple[int, ...]:
    """The runs that share a value far from the rest, as -9999 is. It spoils a fit too much to be found so."""
    rows = np.setdiff1d(np.arange(len(y)), aside)
    for extreme in (y[rows].min(), y[rows].max()) if len(aside) < MOST_STEPS else ():
        same, rest = rows[y[rows] == extreme], y[rows][y[rows] != extreme]
        if len(same) <= MOST_SHARE * len(y) and abs(rest - extreme).min() > np.ptp(rest):
            return tuple(same.tolist())
    return ()
