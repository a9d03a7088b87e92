"""The report's answer to a measurement: which inputs match it, and how well."""

from collections.abc import Iterator

import numpy as np

from vigf_torch import aims
from vigf_torch.analysis import drawing, page, pictures
from vigf_torch.analysis.agreement import agreements_of, closest_known
from vigf_torch.analysis.page import Html, tag
from vigf_torch.analysis.verdict import Answer
from vigf_torch.support.words import rounded, some, told_apart
from vigf_torch.uses.calibration import Calibration

MOST_PAIRED = 3
POSTERIOR = (
    "The bars show how likely each value of an input is, and the dots how the inputs go together. Two "
    "answers show as two clouds, and the table's figures may then lie between them."
)
FIT = (
    "Dots are the measurements, with their own 95% intervals. The band holds 95% of what the calibrated "
    "simulator gives."
)


def verdicts(found: Calibration) -> list[Answer]:
    """The inputs, and how far they can be trusted."""
    measured = aims.in_words(found.measurements)
    if not found.plausible_share:
        return [
            Answer(f"No inputs match the measured {measured}.", "The notes below say what to do.", "poor")
        ]
    ranges = [f"{name} {low} to {high}" for name, low, _, high in _ranges(found) if low]
    detail = (
        f"The 90% intervals are {some(ranges)}." if ranges else "The table below has their probabilities."
    )
    trust = _trust(found)
    return [Answer(f"These inputs match the measured {measured}.", detail, trust.tone), trust]


def what_matches(found: Calibration) -> Iterator[Html]:
    space, units = found.emulator.data.space, found.emulator.units
    columns = closest_known(found, MOST_PAIRED)
    axes = pictures.new_square(len(columns))
    drawing.corner(axes, found, [space.inputs[column] for column in columns])
    parts = [page.figure(pictures.data_address(axes[0, 0]), "The posterior.", POSTERIOR)]
    for output in aims.outputs_of(found.measurements):
        drawing.fit(ax := pictures.new_axes(), output, agreements_of(found, output), units)
        parts.append(page.figure(pictures.data_address(ax), f"The fit to {output}.", FIT))
    rows = [[f"{name} ({units[name]})" if name in units else name, *rest] for name, *rest in _ranges(found)]
    parts.append(tag("div", page.table(["Input", "5%", "Median", "95%"], rows)))
    yield tag("h2", "The inputs that match")
    yield tag("div", *parts, kind="plots")


def _ranges(found: Calibration) -> list[list[str]]:
    """Each input's name and three quantiles. A category's value has its probability in the middle."""
    rows = []
    for name, row in found.summary().iterrows():
        if np.isnan(row.get("std", np.nan)):
            rows.append([str(name), "", f"{row['mean']:.0%} likely", ""])
            continue
        rows.append([str(name), *told_apart([row[share] for share in ("5%", "50%", "95%")])])
    return rows


def _trust(found: Calibration) -> Answer:
    if found.caveats:
        return Answer("It cannot be trusted yet.", "The notes below say why, and what to do.", "poor")
    if found.advice:
        return Answer("The emulator still blurs it.", found.advice, "fair")
    detail = (
        f"The emulator's doubt is {rounded(found.doubt_ratio)} times the measurement's error, so more runs "
        "would change little."
    )
    return Answer("It is about as sharp as the measurement allows.", detail, "good")
