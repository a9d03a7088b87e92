"""The report's answer to an aim: how likely a failure is, and where it happens."""

from collections.abc import Iterator

from vigf_torch import aims
from vigf_torch.analysis import cuts, drawing, page, pictures
from vigf_torch.analysis.boundary import boundary_of
from vigf_torch.analysis.evidence import Evidence
from vigf_torch.analysis.page import Html, tag
from vigf_torch.analysis.verdict import Answer, Tone
from vigf_torch.support.words import listed, percent, rounded
from vigf_torch.uses.reliability import Reliability

# The widest precision for each grade.
GRADES: list[tuple[float, str, Tone]] = [
    (0.1, "well", "good"),
    (0.5, "roughly", "fair"),
    (float("inf"), "only to its order of magnitude, if that", "poor"),
]
BOUNDARY = (
    "Colour is the chance of failure, and between the two ends of its scale the side is in doubt. The line "
    "is the emulator's boundary."
)
DESIGN_POINT = "The design point is the likeliest set of inputs that fails."


def verdicts(evidence: Evidence, found: Reliability) -> list[Answer]:
    """The probability, and how far it can be trusted."""
    question, (estimate, low, high) = aims.in_words(found.thresholds), found.probability
    if found.design_point is None:
        return [
            Answer(
                f"The probability that {question} is not known.",
                f"No such inputs were found, but the runs cannot rule them out. "
                f"It may be up to {rounded(high)}.",
                "poor",
            )
        ]
    under = (
        "the inputs' distributions" if evidence.space.distributions else "inputs that are uniform in the box"
    )
    odds = f"That is about 1 in {rounded(1 / estimate)}, for" if estimate < 0.2 else "That is for"
    detail = f"{odds} {under}. Its 90% interval runs from {rounded(low, 3)} to {rounded(high, 3)}."
    trust = _trust(found)
    return [Answer(f"The probability that {question} is {rounded(estimate, 3)}.", detail, trust.tone), trust]


def where_it_fails(evidence: Evidence, found: Reliability) -> Iterator[Html]:
    shown, space = boundary_of(evidence, found), evidence.space
    drawing.boundary(ax := pictures.new_axes(), shown)
    caption = BOUNDARY if len(shown.cut.inputs) == 2 else "The line is the chance of failure."
    if space.dim > 2:
        where = "at the design point" if found.design_point else cuts.middle_in_words(space)
        caption += f" All inputs but {listed([each.name for each in shown.cut.inputs])} are held {where}."
    parts = [page.figure(pictures.data_address(ax), "The boundary of failure.", caption)]
    if found.design_point:
        units = evidence.settings.units
        rows = [
            [of.name, *(f"{of.shown(value)} {units.get(of.name, '')}".rstrip() for value in values)]
            for of, *values in zip(
                space.inputs, space.points(found.design_point)[0], cuts.anchor(space), strict=True
            )
        ]
        table = page.table(["Input", "Design point", "Typical"], rows)
        parts.append(tag("div", table, tag("p", DESIGN_POINT, kind="quiet")))
    yield tag("h2", "Where it fails")
    yield tag("div", *parts, kind="plots")


def _trust(found: Reliability) -> Answer:
    if found.caveats:
        return Answer("It cannot be trusted yet.", "The notes below say why, and what to do.", "poor")
    grade, tone = next((grade, tone) for widest, grade, tone in GRADES if found.precision <= widest)
    advice = "No check can see a way of failing that no run hints at."
    if tone != "good":
        advice = "More runs will narrow it."
    return Answer(
        f"It is known {grade}.",
        f"The interval reaches about {percent(found.precision)} of the probability to each side. {advice}",
        tone,
    )
