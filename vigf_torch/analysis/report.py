"""A campaign as one HTML page that needs no network. It opens on the answer, and the evidence follows."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from vigf_torch import __version__
from vigf_torch.analysis import answer, cuts, drawing, listings, match, page, pictures, verdict
from vigf_torch.analysis.drawing import style
from vigf_torch.analysis.evidence import Evidence, Output, suspects
from vigf_torch.analysis.page import Html, tag
from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.runs import counts, tally
from vigf_torch.campaign.settings import Settings
from vigf_torch.checks.findings import Finding
from vigf_torch.emulator.emulator import Emulator
from vigf_torch.errors import InputError
from vigf_torch.support import drafts
from vigf_torch.support.words import amount, counted, listed, percent
from vigf_torch.uses.calibration import Calibration

HELD_OUT = (
    "Each point is a run, as predicted by a fit that had not seen it, and its bar is the 95% band. The "
    "closer the points lie to the diagonal, the better the emulator."
)
SAMPLED = (
    "Each point is one value of one run, as predicted by a fit that had not seen that run, and its bar is "
    "the 95% band. At most 1,500 are shown."
)
CURVE = (
    "Each point is the typical error that cross-validation gave with the runs made up to then. While the "
    "line falls, more runs are helping."
)
DOUBT = "Colour is half the width of the 95% band. Trust the surface least where this is darkest."
AIMED = (
    "The runs were aimed at that answer. What follows judges the emulator wherever the inputs may lie, which "
    "matters only if you put it to other uses."
)
STATED = " The inputs have their own distributions, and are taken to be independent."
NO_FEASIBLE = (
    "The feasibility test was not given again. So this page does not show where to run next, and its "
    "pictures do not mark what is infeasible."
)
INDICES = (
    "A bar is the share of the variance that an input causes: alone, and together with the others. A line "
    "shows how far from that the simulator's own share may lie, given the emulator's error."
)
BY_PLACE = "Colour stands for an input, and its share counts what it does together with the others."
# The indices at more places than this would take longer than the rest of the page.
MOST_PLACES_JUDGED = 20_000


def write_report(
    campaign: Campaign | Emulator, path: str | os.PathLike[str], title: str | None = None
) -> Path:
    """Write a report, as one HTML page, on how accurate the emulator is and what its outputs depend on.

    The page also shows the runs, any failures and the settings.

    Args:
        campaign: A `Campaign`, or an `Emulator` such as `fit` returns.
        path: The file to write. An existing file is replaced whole, and keeps its permissions.
        title: The page's heading. By default it is the name of the campaign's file without its suffix, or
            "Emulator report" if there is no file.

    Returns:
        The path that was written.

    Raises:
        InputError: If `path` is a folder, lies in a folder that does not exist, is read-only, or is a
            campaign's file.

    Example:
        >>> import tempfile, vigf_torch as vt
        >>> from vigf_torch.analysis.report import write_report
        >>> inputs = {"x": (0, 1)}
        >>> campaign = vt.emulate(lambda x: x**2, inputs, budget=6, kernel="matern52", progress=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = write_report(campaign, f"{folder}/report.html", title="A parabola")
        ...     print("A parabola" in path.read_text(encoding="utf-8"))
        True
    """
    path, evidence = Path(path).expanduser(), Evidence(campaign)
    store = evidence.campaign.path if evidence.campaign else None
    if store and path.exists() and store.exists() and path.samefile(store):
        raise InputError(f"{path} holds the campaign's runs. Give the report a name of its own.")
    if drafts.is_database(path):
        raise InputError(f"{path} is a database, such as a campaign's runs. Give the report another name.")
    if path.is_file() and not os.access(path, os.W_OK):
        raise InputError(f"The report cannot be written to {path}: it is read-only.")
    if path.is_dir() or not path.parent.is_dir():
        cause = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
        raise InputError(f"The report cannot be written to {path}: {cause}.")
    title = title or (store.stem if store else "Emulator report")
    with pictures.own_style():
        text = page.document(title, tag("h1", title), *_body(evidence))
    with drafts.replacing(path) as file:
        file.write(text.encode(errors="replace"))
    return path


def _body(evidence: Evidence) -> Iterator[Html]:
    outputs = evidence.outputs()
    yield tag(
        "p", f"Runs: {tally(counts(evidence.runs))}. {counted(evidence.space.dim, 'input')}.", kind="quiet"
    )
    findings = list(map(str, evidence.findings))
    changes = evidence.campaign.driver.caveats() if evidence.campaign else []
    if found := evidence.answer:
        if isinstance(found, Calibration):
            verdicts, details = match.verdicts(found), match.what_matches(found)
        else:
            verdicts, details = answer.verdicts(evidence, found), answer.where_it_fails(evidence, found)
        yield _answer(*verdicts)
        yield from _notes("Before you rely on it", [*found.caveats, *changes])
        yield from details
        yield tag("h2", "The emulator elsewhere")
        yield tag("p", AIMED)
        yield from _notes(
            "What these runs cannot show", [each for each in findings if each not in found.caveats]
        )
    else:
        yield from _notes("Read this first", [*findings, *changes])
    for output in outputs:
        yield _answer(verdict.accuracy(output), verdict.outlook(output))
    if not outputs:
        yield _answer(verdict.no_emulator(evidence))
    varying = [output for output in outputs if output.range]
    for output in varying:
        yield from _errors(output)
        yield from _array(output) if output.shape else ()
        yield from _effects(output)
    yield from _runs(evidence, varying)
    yield from listings.failures(evidence)
    yield from listings.settings(evidence)
    yield tag("p", f"Made by vigf-torch {__version__}.", kind="quiet")


def _answer(*answers: verdict.Answer) -> Html:
    parts = (tag("div", tag("h2", each.headline), tag("p", each.detail)) for each in answers)
    return tag("section", *parts, kind=f"answer {answers[0].tone}")


def _notes(heading: str, notes: list[str]) -> Iterator[Html]:
    if notes:
        items = (tag("li", *page.with_code(note)) for note in notes)
        yield tag("section", tag("h2", heading), tag("ul", *items), kind="findings")


def _errors(output: Output) -> Iterator[Html]:
    nrmse, q2, coverage = output.validation
    yield tag("h2", f"How well {output.name} is predicted")
    scores = [
        ["Typical error (RMSE)", amount(output.rmse, output.unit)],
        ["As a share of the range (NRMSE)", percent(nrmse)],
        [
            "Largest error" + " among those sampled" * (output.held_out.values.size < output.values.size),
            amount(abs(output.errors).max(), output.unit),
        ],
        ["Variance explained (Q²)", f"{q2:.4f}"],
        [f"{'Values' if output.shape else 'Runs'} inside their 95% band", f"{coverage:.0%}"],
    ]
    region = (
        "the inputs' distributions" if output.space.distributions else "the part of the box that has runs"
    )
    caveat = (
        f"These are estimates for {region}. A run that is left out is harder to "
        "predict than a new point, so the typical error may be less than that of the points drawn."
        " No check can see a feature that every run has missed."
    )
    yield tag(
        "div",
        _plot(
            "Predicted against simulated.",
            SAMPLED if output.shape else HELD_OUT + _rings(output.findings),
            drawing.leave_one_out,
            output,
        ),
        _plot("The error as the runs came in.", CURVE, drawing.error_curve, output),
        tag("div", page.table(["Cross-validation", "Value"], scores), tag("p", caveat, kind="quiet")),
        kind="plots",
    )


def _array(output: Output) -> Iterator[Html]:
    axes, middle = (
        [pictures.new_axes() for _ in range(drawing.panels(output))],
        f" All inputs are {cuts.middle_in_words(output.space)}, as listed under Settings.",
    )
    drawing.prediction(axes, output, cuts.anchor(output.space))
    if len(axes) == 1:
        caption = f"The line is the predicted {output.name}, the shade its 95% band, and runs are grey."
        figures = [page.figure(pictures.data_address(axes[0]), "A prediction.", caption + middle)]
        order = (output.errors**2).sum(axis=1).argsort()
        for title, row in {"A typical run.": order[len(order) // 2], "The worst run.": order[-1]}.items():
            caption = (
                "The dashes are the run. The line and its 95% band come from a fit that had not seen it."
            )
            figures.append(_plot(title, caption, drawing.held_out_run, output, row))
    else:
        middle += " It is cut through the middle of its first axes." * (len(output.shape) > 2)
        captions = {"A prediction.": f"Colour is the predicted {output.name}.{middle}", "Its doubt.": DOUBT}
        figures = [
            page.figure(pictures.data_address(ax), *each)
            for ax, each in zip(axes, captions.items(), strict=True)
        ]
    yield tag("h2", f"What {output.name} looks like")
    yield tag("div", *figures, kind="plots")


def _effects(output: Output) -> Iterator[Html]:
    settings, name, figures = output.settings, output.name, []
    yield tag("h2", f"What {name} depends on")
    if output.shape:
        yield tag(
            "p",
            f"The bars are for the whole array. Along the inputs, the pictures show {output.label}, the "
            "place that varies most.",
        )
    if output.space.dim > 1:
        caption = INDICES + STATED * bool(output.space.distributions)
        caption += " They cover the whole box, its infeasible part too." * settings.constrained
        figures.append(_plot("Sobol indices.", caption, drawing.sensitivity, name, output.intervals))
        if output.shape and output.layout.mask.size <= MOST_PLACES_JUDGED:
            drawn = output, output.indices_by_place
            figures.append(_plot("At each place.", BY_PLACE, drawing.sensitivity_by_place, *drawn))
        yield tag("p", verdict.influence(output))
        plane = cuts.cut(settings, cuts.leading_columns(output.space, [output], 2))
        drawing.surface(axes := [pictures.new_axes(), pictures.new_axes()], output, plane)
        over, held = listed([each.name for each in plane.inputs]), _held(settings, plane)
        lines = ", and white lines join equal values" * (not any(each.choices for each in plane.inputs))
        colour = f"Colour is the predicted {output.label} over {over}{lines}."
        figures.append(page.figure(pictures.data_address(axes[0]), "The response surface.", colour + held))
        figures.append(page.figure(pictures.data_address(axes[1]), "Its doubt.", DOUBT + held))
    columns = cuts.leading_columns(output.space, [output], drawing.MOST_SLICES)
    through, axes = (
        [cuts.cut(settings, [column]) for column in columns],
        [pictures.new_axes() for _ in columns],
    )
    drawing.slices(axes, output, through)
    for ax, line in zip(axes, through, strict=True):
        marks = "dots are" if style.is_stepped(line.inputs[0]) else "line is"
        caption = f"The {marks} the predicted {output.label}, and the shade is its 95% band."
        caption += " Single runs mostly fall between the dashes." * output.fitted.is_noisy + _held(
            settings, line
        )
        figures.append(page.figure(pictures.data_address(ax), f"Along {line.inputs[0].name}.", caption))
    yield tag("div", *figures, kind="plots")


def _runs(evidence: Evidence, outputs: list[Output]) -> Iterator[Html]:
    if not evidence.runs:
        return
    settings, columns = evidence.settings, cuts.leading_columns(evidence.space, outputs, 2)
    caption = f"Each mark is a run, and later ones are lighter.{_rings(evidence.findings)}"
    caption += " The other inputs are not held: all runs are shown." * (evidence.space.dim > 2)
    figures = [_plot("The runs.", caption, drawing.design, evidence, columns, suspects(evidence.findings))]
    has_criterion = evidence.answer if settings.aim else outputs
    if has_criterion and all(evidence.data.by_level) and not settings.lacks_feasible:
        plane, top = cuts.where_runs_go(evidence, columns), settings.levels - 1
        caption = "Another run would teach most where the criterion is high, and the star marks its peak."
        if evidence.space.dim > 2 and evidence.likeliest:
            where = "best match" if isinstance(evidence.answer, Calibration) else "design point"
            caption += f" The others are held at the {where}."
        else:
            caption += _held(settings, plane)
        drawn = evidence, plane, top, cuts.relative_criterion(evidence, plane, top)
        figures.append(_plot("Where to run next.", caption, drawing.criterion, *drawn))
    yield tag("h2", "Where the runs are")
    if settings.lacks_feasible:
        yield tag("p", NO_FEASIBLE, kind="quiet")
    yield tag("div", *figures, kind="plots")


def _plot(title: str, caption: str, draw: Callable[..., None], *arguments: Any) -> Html:
    draw(ax := pictures.new_axes(), *arguments)
    return page.figure(pictures.data_address(ax), title, caption)


def _rings(findings: list[Finding]) -> str:
    return " A ring marks a suspect run, with its id." * bool(suspects(findings))


def _held(settings: Settings, through: cuts.Cut) -> str:
    """The sentence that says where the inputs which do not vary are held."""
    pairs = zip(settings.space.inputs, through.points[0], strict=True)
    held = [
        f"{each.name} = {each.shown(value)} {settings.units.get(each.name, '')}".rstrip()
        for each, value in pairs
        if each not in through.inputs
    ]
    if len(held) > 4:
        return f" The other inputs are held {cuts.middle_in_words(settings.space)}, as listed under Settings."
    return (
        f" {'The other inputs are' if len(held) > 1 else 'The other input is'} held at {listed(held)}."
        if held
        else ""
    )
