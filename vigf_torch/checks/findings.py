"""Reasons to distrust an emulator or its runs, in plain words."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from vigf_torch.aims import limits_of
from vigf_torch.checks import confounding
from vigf_torch.checks.derivatives import doubts_of
from vigf_torch.checks.gaps import Gap, find_gaps
from vigf_torch.checks.jumps import jump_of
from vigf_torch.checks.suspects import SLIPS, find_suspects, suspects_of
from vigf_torch.data import Dataset
from vigf_torch.distributions import MUCH, Distribution
from vigf_torch.errors import warn
from vigf_torch.marks import marks_of_failure
from vigf_torch.models import geometry
from vigf_torch.models.tensors import on_host
from vigf_torch.options import Modelling
from vigf_torch.outputs.core import EmulatorCore
from vigf_torch.outputs.output import Output, Suspect
from vigf_torch.support.words import counted, listed, percent, rounded, some

PROBES = 1024
# With fewer places than this, or than so many more than there are inputs, the folds' error is mostly luck.
LEAST_RUNS, SPARE_RUNS = 8, 3
MOST_GAPS = 3
# A value may pass a bound by this share of the output's range, as a solver's tolerance lets it.
TOLERANCE = 1e-6
DISTRIBUTION = "the inputs' distribution"


class Finding(NamedTuple):
    """A reason to distrust an emulator.

    Attributes:
        kind: `"few runs"`, `"gap"`, `"constant input"`, `"linked inputs"`, `"interactions"`, `"outlier"`,
            `"zero noise"`, `"jump"`, `"bounds"`, `"sign"`, `"gradients"` or `"crashes"`.
        output: The output that it concerns, or None if it concerns them all.
        runs: The ids of the runs that it concerns, if there are any.
        message: What was found, with the inputs concerned, and what to do.
    """

    kind: str
    output: str | None
    runs: tuple[int, ...]
    message: str

    def __str__(self) -> str:
        return self.message


class Probes(NamedTuple):
    """Points that stand for the inputs at which an emulator is used, and the name of that `region`."""

    points: np.ndarray
    region: str


def probes_of(emulator: EmulatorCore, distribution: Distribution | None = None) -> Probes:
    """Of the inputs at which runs can be made: by this distribution, or else by the emulator's own."""
    points, region = _feasible_probes(emulator, distribution or Distribution(emulator.data.space))
    return Probes(points[~emulator.crashes.are_likely(points)], region)


def _feasible_probes(emulator: EmulatorCore, distribution: Distribution) -> Probes:
    space = emulator.data.space
    points = distribution.at(geometry.even_points(PROBES, space.dim).numpy())
    if emulator.feasible:
        points = points[space.passing(emulator.feasible, points)]
    if distribution.is_stated:
        return Probes(points, DISTRIBUTION)
    return Probes(points, "the box" if len(points) == PROBES else "the feasible region")


def findings_of(
    emulator: EmulatorCore,
    names: Sequence[str],
    distribution: Distribution | None = None,
    *,
    with_holes: bool = True,
) -> list[Finding]:
    """All that concern these outputs. Aimed runs leave holes on purpose, so those may be left out."""
    findings = of_designs(emulator, names, distribution, with_holes=with_holes)
    for output in emulator.fitted(names, find_suspects):
        findings += of_output(output)
    return findings


def all_findings(emulator: EmulatorCore, names: Sequence[str]) -> list[Finding]:
    """With those that have no bearing on the stated error."""
    return [*findings_of(emulator, names), *of_signs(emulator, names), *of_crashes(emulator)]


def warn_of_findings(emulator: EmulatorCore, names: Sequence[str]) -> None:
    for finding in all_findings(emulator, names):
        warn(finding.message)


def of_designs(
    emulator: EmulatorCore,
    names: Sequence[str],
    distribution: Distribution | None = None,
    *,
    with_holes: bool = True,
) -> list[Finding]:
    """Those of all runs, and those of each output that some runs lack."""
    data, probes = emulator.data, probes_of(emulator, distribution)
    if emulator.constrained and not emulator.feasible:  # Any gap may be where no run can go.
        probes = probes._replace(points=probes.points[:0])
    of_runs = partial(of_design, probes=probes, modelling=emulator.modelling, with_holes=with_holes)
    found = list(of_runs(data))
    for name in (name for name in names if data.of(name) is not data):
        own = [each for each in of_runs(data.of(name)) if each not in found]
        found += [each._replace(output=name, message=f"For {name}: {each.message}") for each in own]
    return found


def of_design(
    data: Dataset, probes: Probes, modelling: Modelling, *, with_holes: bool = True
) -> Iterator[Finding]:
    """What the runs cannot show, whatever their results. Without `probes`, no gap is sought."""
    top, names = data.top, data.space.names
    if top.fills_the_box:
        repeats = int(top.inside.sum() - data.space.size)
        if modelling.noisy and repeats < LEAST_RUNS and set(data.outputs) - set(data.errors):
            message = (
                f"Every point of the box has been run, but with {counted(repeats, 'repeat')} the noise "
                f"cannot be told from the effect of the inputs. Make at least {LEAST_RUNS} repeats."
            )
            yield Finding("few runs", None, (), message)
        return
    cube = geometry.cube_of(data.space)
    runs = geometry.sites(on_host(top.unit[top.inside]), cube).numpy()
    by_values = shown_by_values(top)
    if len(runs) < (least := max(LEAST_RUNS, len(by_values) + SPARE_RUNS)):
        yield Finding("few runs", None, (), _too_few(data, len(runs), least))
    if len(runs) < 3:
        return
    # What is constant or linked where the emulator is used as well, as in a distribution, does no harm.
    unit_probes = data.space.cube.to_unit(probes.points)
    everywhere = np.vstack([runs, unit_probes]) if probes.region == DISTRIBUTION else None
    fixed = confounding.constant(top.unit[top.inside])
    for column in fixed:
        if everywhere is None or column not in confounding.constant(everywhere):
            yield Finding("constant input", None, (), _constant(top, column))
    columns = [column for column in range(len(names)) if column not in fixed]
    linked_everywhere = [] if everywhere is None else confounding.linked(everywhere, columns, cube.categories)
    unclear = [column for column in columns if column in by_values]
    harmless = [follower for *_, follower in linked_everywhere]
    for *leaders, follower in confounding.linked(runs, unclear, cube.categories):
        message = (
            f"{names[follower]} varies only with {some([names[each] for each in leaders])}, so their effects "
            f"cannot be told apart. Make runs that vary it alone or, if it cannot, remove it from the inputs."
        )
        columns.remove(follower)
        if follower not in harmless:
            yield Finding("linked inputs", None, (), message)
    if pairs := confounding.never_together(runs, columns, cube.categories):
        yield Finding("interactions", None, (), _one_at_a_time(names, pairs))
    if len(unit_probes):
        yield from _never_run(top, probes.points, [each for each in cube.categories if each not in fixed])
    if len(unit_probes) and with_holes:
        ordered = [each for each in columns if each not in cube.categories]
        gaps = find_gaps(runs, unit_probes, ordered, are_even=probes.region != DISTRIBUTION)
        for gap in gaps[:MOST_GAPS]:
            if tuple(gap.limits) not in pairs:
                yield Finding("gap", None, (), _unseen(data, gap, probes.region))


def shown_by_values(runs: Dataset) -> list[int]:
    """The inputs whose effects only the values show: for some output, most runs lack the derivative."""
    is_known = np.ones(runs.space.dim, bool)
    for name in runs.outputs:
        is_known &= name in runs.derivatives and 2 * np.isfinite(runs.derivatives[name]).sum(axis=0) > len(
            runs
        )
    return np.flatnonzero(~is_known).tolist()


def of_output(fitted: Output) -> Iterator[Finding]:
    name = fitted.name
    if fitted.is_noisy and name not in fitted.runs.errors and not np.ptp(fitted.runs.values(name)):
        message = (
            f"Every run gave the same {name}, so its noise is unknown, and its bands have no width. A rare "
            "event may have been missed. Make more runs, or runs where it is likelier."
        )
        yield Finding("few runs", name, (), message)
    yield from of_stated_noise(fitted.data, [name])
    yield from beyond_bounds(fitted.data, fitted.modeller.options, [name])
    yield from of_derivatives(fitted)
    yield from _outliers(fitted)
    if not suspects_of(fitted) and (pair := jump_of(fitted)):  # A wrong value looks like a jump.
        yield Finding("jump", name, pair, _jumping(fitted, pair))


def of_derivatives(fitted: Output) -> Iterator[Finding]:
    return (Finding("gradients", fitted.name, runs, message) for runs, message in doubts_of(fitted))


def of_stated_noise(data: Dataset, outputs: Sequence[str]) -> Iterator[Finding]:
    """Of the runs that claim to be exact, as one does whose standard error comes from a single sample."""
    for name in outputs:
        runs = data.of(name)
        errors = runs.error_table(name)
        if errors is not None and (exact := runs.ids[~errors.any(axis=1)].tolist()):
            message = (
                f"The stated noise of {name} is 0 in {counted(len(exact), 'run')}: "
                f"{some(list(map(str, exact)))}. The emulator takes such a result for exact, so its bands "
                "have no width there. If the 0 comes from too few samples, give the standard deviation that "
                "such a run really has, or exclude the run."
            )
            yield Finding("zero noise", name, tuple(exact), message)


def beyond_bounds(data: Dataset, modelling: Modelling, outputs: Sequence[str]) -> Iterator[Finding]:
    """Of the runs that contradict `output_bounds`. Those of a random simulator may."""
    for name in outputs:
        if name not in modelling.bounds or modelling.noisy:
            continue
        runs, bounds = data.of(name), modelling.bounds[name]
        values = runs.table(name)
        excess = abs(values - bounds.clip(values))
        if ids := runs.ids[excess.max(axis=1) > TOLERANCE * np.ptp(values)].tolist():
            message = (
                f"By output_bounds, {name} is {bounds}, but {counted(len(ids), 'run')} went beyond that, as "
                f"far as {rounded(values.flat[excess.argmax()], 6)}: {some(list(map(str, ids)))}. No "
                "prediction does. Check the bounds and their units, or exclude those runs."
            )
            yield Finding("bounds", name, tuple(ids), message)


def of_signs(emulator: EmulatorCore, names: Sequence[str]) -> Iterator[Finding]:
    """Of the outputs that are predicted below 0, where no run is. It has no bearing on their stated error."""
    for name in names:
        may_be_negative = any(limit <= 0 for limit in limits_of(emulator.aim, name))
        if (
            name in emulator.modelling.bounds
            or may_be_negative
            or emulator.data.of(name).table(name).min() < 0
        ):
            continue
        output, points = emulator[name], probes_of(emulator).points
        means = output.mean(points, output.places) if len(points) else np.zeros((1, 1))
        if share := np.mean(means.min(axis=1) < -TOLERANCE * output.values.max()):
            message = (
                f"No run has {name} below 0, but {percent(share)} of its predictions go there, as far as "
                f"{rounded(means.min())}. If it cannot be negative, say so with "
                f"output_bounds={{{name!r}: (0, None)}}."
            )
            yield Finding("sign", name, (), message)


def of_crashes(emulator: EmulatorCore) -> Iterator[Finding]:
    points, region = _feasible_probes(emulator, Distribution(emulator.data.space))
    if len(points) and (share := emulator.crashes.are_possible(points).mean()) > MUCH:
        yield Finding("crashes", None, (), emulator.crashes.caveat(share, region))


def _outliers(fitted: Output) -> Iterator[Finding]:
    """The search for wrong runs finds a few. Where many bear one mark, they vouch for each other."""
    name, suspects = fitted.name, suspects_of(fitted)
    for mark in marks_of_failure(fitted.data, name):
        if mark.value not in fitted.bounds and not set(mark.runs) <= {suspect.run for suspect in suspects}:
            yield Finding("outlier", name, mark.runs, mark.message)
            suspects = [suspect for suspect in suspects if suspect.run not in mark.runs]
    quantity = f"the root mean square of {name}" if name in fitted.runs.arrays else name
    for suspect in suspects:
        yield Finding("outlier", name, (suspect.run,), _contradicted(quantity, suspect))


def _jumping(fitted: Output, pair: tuple[int, ...]) -> str:
    bands = "the bands do not allow for that"
    if fitted.scales.jumping:
        bands = "the bands span both sides as far as its place is unknown"
    return (
        f"{fitted.name} seems to jump, as between runs {pair[0]} and {pair[1]}. Near the jump a prediction "
        f"may be off by its whole height, and {bands}. Make more runs there, or emulate each side apart."
    )


def _never_run(runs: Dataset, probes: np.ndarray, categories: list[int]) -> Iterator[Finding]:
    for column in categories:
        of = runs.space.inputs[column]
        if values := [
            of.shown(each) for each in np.setdiff1d(probes[:, column], runs.X[runs.inside, column])
        ]:
            message = (
                f"There are no runs{' at the top level' * (runs.levels > 1)} with {of.name} = "
                f"{some(values)}. The emulator only guesses there, and its stated error leaves that out. "
                "Make such runs."
            )
            yield Finding("gap", None, (), message)


def _constant(runs: Dataset, column: int) -> str:
    of = runs.space.inputs[column]
    value = of.shown(runs.X[runs.inside][0, column], 6)
    return (
        f"{of.name} is {value} in every run, so its effect is unknown. Make runs that vary it, or trust the "
        "emulator at that value alone."
    )


def _one_at_a_time(names: Sequence[str], pairs: Sequence[tuple[int, ...]]) -> str:
    involved = [names[each] for each in np.unique(pairs)]
    is_all = 2 * len(pairs) == len(involved) * (len(involved) - 1)
    which = some(involved) if is_all else some([f"{names[a]} with {names[b]}" for a, b in pairs])
    return (
        f"The runs vary {which} only one at a time, so they cannot show interactions, and the emulator "
        "assumes that there are none. Make runs that vary them together."
    )


def _too_few(data: Dataset, places: int, least: int) -> str:
    top, level = data.top, " at the top level" * (data.levels > 1)
    notes = {"outside the box": (~top.inside).sum(), "at or next to another": top.inside.sum() - places}
    aside = [f"{count:,} {note}" for note, count in notes.items() if count]
    budget = ""
    if len(shown_by_values(top)) == data.space.dim:
        budget = f" A common first budget is ten for each input, which is {10 * data.space.dim} here."
    return (
        f"There are too few runs to tell how good the emulator is: {counted(places, 'run')}{level}"
        f"{f', not counting {listed(aside)}' if aside else ''}. Make at least {least}.{budget}"
    )


def _unseen(data: Dataset, gap: Gap, region: str) -> str:
    space, parts = data.space, []
    advice = "" if region == DISTRIBUTION else ", or narrow the bounds"
    if any(len(np.unique(data.X[:, column])) == 2 for column in gap.limits):
        advice = ', or, if it takes only whole values, give it the scale "int"'
    for column, limits in gap.limits.items():
        ends = space.cube.from_unit(np.clip(limits, 0, 1)[:, None].repeat(space.dim, axis=1))[:, column]
        digits = 3 + int(np.log10(abs(ends).max() / np.ptp(space.bounds[:, column]) + 1))
        (low, high), name = (rounded(each, digits) for each in ends), space.names[column]
        if np.isfinite(limits).any():
            between = f"between {low} and {high}" if np.isfinite(limits[1]) else f"above {low}"
            parts.append(f"{name} {between if np.isfinite(limits[0]) else f'below {high}'}")
    return (
        f"There are no runs{' at the top level' * (data.levels > 1)} with {' and '.join(parts)}, which is "
        f"{gap.share:.0%} of {region}. The emulator only guesses there, and its stated error leaves that "
        f"part out. Make runs there{advice}."
    )


def _contradicted(output: str, suspect: Suspect) -> str:
    run, value, expected, _ = suspect
    is_slip = (abs(value * SLIPS - expected) < 0.25 * abs(expected)).any()
    digits = 3 + int(np.log10(1 + abs(value) / (abs(value - expected) or 1)))
    return (
        f"Run {run} gave {output} = {rounded(value, digits + 3)}, but the other runs suggest about "
        f"{rounded(expected, digits)}.{' Has a decimal point slipped?' * bool(is_slip)} Check that run. If "
        f"it is wrong, exclude it with `vigf exclude STUDY {run}` or `campaign.exclude({run})`, or fit "
        "without its row."
    )
