"""The manual's pages, and the code and links in them."""

import re
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]

FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


def blocks(page: Path, language: str) -> list[str]:
    """The fenced blocks, each moved down to its place, so that a traceback gives the page's line numbers."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, block.start(2)) + block[2]
        for block in FENCE.finditer(text)
        if block[1] == language
    ]


def examples(page: Path) -> list[tuple[str, str]]:
    """Each block of Python, and what it prints, which is the `text` block that follows it."""
    fences = [*FENCE.finditer(page.read_text(encoding="utf-8")), ("", "", "")]
    shown = [after[2] if after[1] == "text" else "" for own, after in pairwise(fences) if own[1] == "python"]
    return list(zip(blocks(page, "python"), shown, strict=True))


def words(output: str) -> list[str]:
    return re.findall(r"[^\W\d]+", NUMBER.sub(" ", output))


def is_near(printed: str, shown: str) -> bool:
    """Within a quarter, as another processor's rounding leads to other runs, or one in the last decimal."""
    value = Decimal(shown)
    last_decimal = Decimal(10) ** int(value.as_tuple().exponent)
    rounding = last_decimal if last_decimal < Decimal("0.1") else 0
    return abs(Decimal(printed) - value) <= max(abs(value) / 4, rounding)


def says_the_same(printed: str, shown: str) -> bool:
    numbers = NUMBER.findall(printed)
    shown_numbers = NUMBER.findall(shown)
    if words(printed) != words(shown) or len(numbers) != len(shown_numbers):
        return False
    return all(map(is_near, numbers, shown_numbers))


def anchors(page: Path) -> set[str]:
    """The anchors that GitHub makes of the headings."""
    headings = re.findall(r"^#+ (.+)$", FENCE.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(markdown: str) -> list[str]:
    """The targets of the relative links and images."""
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", markdown))
    return [target for target in re.findall(r"\]\(([^)\s]+)\)", prose) if ":" not in target]


def broken_links(markdown: str, page: Path) -> list[str]:
    def resolves(link: str) -> bool:
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        return target.exists() and (not anchor or anchor in anchors(target))

    return [link for link in links(markdown) if not resolves(link)]
