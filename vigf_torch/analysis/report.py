"""A campaign as one HTML page that needs no network. It opens on the answer, and the evidence follows."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from vigf_torch import __version__
from vigf_torch.analysis import cuts, drawing, listings, page, pictures, verdict
from vigf_torch.analysis.evidence import Evidence, Output
from vigf_torch.analysis.page import Html, tag
from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.runs import counts, tally
from vigf_torch.emulator.emulator import Emulator
from vigf_torch.errors import InputError
from vigf_torch.space import Space
from vigf_torch.words import counted, listed, percent, rounded


def write_report(
    campaign: Campaign | Emulator, path: str | os.PathLike[str], title: str | None = None
) -> Path:
    """Write a report, as one HTML page, on how accurate the emulator is and what its outputs depend on.

    The page also shows the runs, any failures and the settings.

    Args:
        campaign: A `Campaign`, or an `Emulator` such as `fit` returns.
        path: The file to write. An existing file is replaced.
        title: The page's heading. By default it is the name of the campaign's file without its suffix, or
            "Emulator report" if there is no file.

    Returns:
        The path that was written.

    Raises:
        InputError: If `path` is a folder, lies in a folder that does not exist, or is the campaign's own
            file.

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
    if path.is_dir() or not path.parent.is_dir():
        cause = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
        raise InputError(f"The report cannot be written to {path}: {cause}.")
    title = title or (store.stem if store else "Emulator report")
    with pictures.own_style():
        text = page.document(title, tag("h1", title), *_body(evidence))
    path.write_text(text, encoding="utf-8", errors="replace")
    return path


def _body(evidence: Evidence) -> Iterator[Html]:
    outputs = evidence.outputs()
    yield tag(
        "p", f"Runs: {tally(counts(evidence.runs))}. {counted(evidence.space.dim, 'input')}.", kind="quiet"
    )
    for output in outputs:
        yield _answer(verdict.accuracy(output), verdict.outlook(output))
    if not outputs:
        yield _answer(verdict.no_emulator(evidence))
    varying = [output for output in outputs if output.range]
    for output in varying:
        yield from _errors(output)
        yield from _effects(output)
    yield from _runs(evidence, varying)
    yield from listings.failures(evidence)
    yield from listings.settings(evidence)
    yield tag("p", f"Made by vigf-torch {__version__}.", kind="quiet")


def _answer(*findings: verdict.Finding) -> Html:
    parts = (tag("div", tag("h2", finding.headline), tag("p", finding.detail)) for finding in findings)
    return tag("section", *parts, kind=f"answer {findings[0].tone}")


def _errors(output: Output) -> Iterator[Html]:
    nrmse, q2, coverage = output.validation
    yield tag("h2", f"How well {output.name} is predicted")
    scores = [
        ["Typical error (RMSE)", rounded(output.rmse)],
        ["As a share of the range (NRMSE)", percent(nrmse)],
        ["Largest error", rounded(abs(output.errors).max())],
        ["Variance explained (Q²)", f"{q2:.4f}"],
        ["Runs inside their 95% band", f"{coverage:.0%}"],
    ]
    caveat = (
        "These are estimates for the whole box. Each fold lacks some runs, so for a smooth function the true "
        "error is often smaller. But no check can see a feature that every run has missed."
    )
    yield tag(
        "div",
        _plot(
            "Each run as predicted without it. A perfect emulator puts every point on the diagonal.",
            drawing.leave_one_out,
            output,
        ),
        _plot("The same error at earlier stages of the campaign.", drawing.error_curve, output),
        tag("div", page.table(["Cross-validation", "Value"], scores), tag("p", caveat, kind="quiet")),
        kind="plots",
    )


def _effects(output: Output) -> Iterator[Html]:
    space, figures = output.space, []
    yield tag("h2", f"What {output.name} depends on")
    if space.dim > 1:
        yield tag("p", verdict.influence(output))
        caption = "Sobol indices. The total includes what an input does together with others."
        if output.settings.constrained:
            caption += " They cover the whole box, its infeasible part too."
        figures.append(_plot(caption, drawing.sensitivity, output.name, output.indices))
    lines = [
        cuts.cut(output.settings, [column])
        for column in cuts.leading_columns(space, [output], drawing.MOST_SLICES - 1)
    ]
    axes = [pictures.new_axes() for _ in lines]
    drawing.slices(axes, output, lines)
    for ax, line in zip(axes, lines, strict=True):
        caption = f"Along {line.inputs[0].name}{_held(output.space, line)}."
        figures.append(page.figure(pictures.data_address(ax), caption))
    yield tag("div", *figures, kind="plots")


def _runs(evidence: Evidence, outputs: list[Output]) -> Iterator[Html]:
    if not evidence.runs:
        return
    columns, top = cuts.leading_columns(evidence.space, outputs, 2), evidence.settings.levels - 1
    which = ", in the two inputs that matter most" if outputs and evidence.space.dim > 2 else ""
    figures = [_plot(f"The runs in order{which}.", drawing.design, evidence, columns)]
    if outputs and all(evidence.data.by_level):
        plane = cuts.cut(evidence.settings, columns)
        caption = f"The criterion, which is high where another run is wanted{_held(evidence.space, plane)}."
        values = cuts.relative_criterion(evidence, plane, top)
        figures.append(_plot(caption, drawing.criterion, evidence, plane, top, values))
    yield tag("h2", "Where the runs are")
    yield tag("div", *figures, kind="plots")


def _plot(caption: str, draw: Callable[..., None], *arguments: Any) -> Html:
    draw(ax := pictures.new_axes(), *arguments)
    return page.figure(pictures.data_address(ax), caption)


def _held(space: Space, through: cuts.Cut) -> str:
    """The clause that says where the inputs which do not vary are held."""
    pairs = zip(space.inputs, through.points[0], strict=True)
    held = [f"{each.name} = {value:.4g}" for each, value in pairs if each not in through.inputs]
    if len(held) > 3:
        return ", with the other inputs in the middle of their ranges"
    return f", at {listed(held)}" if held else ""
