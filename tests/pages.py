"""The manual's pages, and the code and links in them."""

import re
from itertools import pairwise
from pathlib import Path

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]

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


def words_and_numbers(output: str) -> tuple[list[str], list[float]]:
    return re.findall(r"[^\W\d]+", NUMBER.sub(" ", output)), list(map(float, NUMBER.findall(output)))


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
