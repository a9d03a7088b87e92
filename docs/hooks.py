"""What MkDocs needs to make a site of the manual. `make docs` builds it.

The site has the layout of the repository, so a link works both there and between the Markdown files.
"""

import base64
import html
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe
import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parents[1]
SOURCES = ["README.md", "CONTRIBUTING.md", "CHANGELOG.md", "docs/*.md", "docs/*.css", "docs/figures/*"]
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
LINK = re.compile(r"\]\(([^):#\s]+)")


def on_files(files: Files, config: Any) -> Files:
    kept = [file for file in files if file.src_dir != config.docs_dir]  # Those of the theme.
    pages = {path: path.read_bytes() for pattern in SOURCES for path in ROOT.glob(pattern)}
    pages[ROOT / "docs" / "reference.md"] = reference().encode()
    for path in ROOT.glob("notebooks/*.ipynb"):
        pages |= notebook(path)
    sources = {ROOT / "CITATION.cff", *ROOT.glob("examples/**/*.*")}
    listings = {Path(f"{path}.md"): listing(path).encode() for path in sources if path.suffix != ".pyc"}
    return Files(
        kept
        + [
            File.generated(config, path.relative_to(ROOT).as_posix(), content=content, inclusion=inclusion)
            for own, inclusion in [(pages, InclusionLevel.INCLUDED), (listings, InclusionLevel.NOT_IN_NAV)]
            for path, content in own.items()
            if not path.name.startswith(".")
        ]
    )


def on_page_markdown(markdown: str, **_: Any) -> str:
    """A notebook and a source file each have a page."""

    def to_page(link: re.Match[str]) -> str:
        return link[0] if link[1].endswith((".md", ".png")) else f"{link[0].removesuffix('.ipynb')}.md"

    parts = re.split(r"(^```.*?^```$)", markdown, flags=re.MULTILINE | re.DOTALL)
    return "".join(part if part.startswith("```") else LINK.sub(to_page, part) for part in parts)


def on_page_content(page_html: str, **_: Any) -> str:
    """Formulas become MathML, which browsers typeset without a script."""

    def typeset(found: re.Match[str]) -> str:
        formula = convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")
        return f'<{found[1]} class="arithmatex">{formula}</{found[1]}>'

    return FORMULA.sub(typeset, page_html)


def reference() -> str:
    """Every public name, for mkdocstrings to fill in from its docstring."""
    from tests.public import KRIGING, public_objects

    lines = [
        "# The API in full",
        "",
        "This page is made from the docstrings. [The overview](api.md) is shorter.",
    ]
    for name, each in public_objects().items():
        if not hasattr(each, "__qualname__"):  # A module, whose names follow.
            continue
        members = {"Kriging": KRIGING, "Campaign": None, "Emulator": None}.get(each.__name__, [])
        lines += ["", f"::: {each.__module__}.{each.__name__}", "    options:", f"      heading: {name}"]
        lines += [f"      toc_label: {name}"]
        lines += [] if members is None else [f"      members: {members or 'false'}"]
    return "\n".join(lines)


def notebook(path: Path) -> dict[Path, bytes]:
    """Its page, with the outputs that it has stored, and its pictures."""
    files = {}

    def parts() -> Iterator[str]:
        for cell in nbformat.read(path, as_version=4).cells:
            yield cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```"
            for output in cell.get("outputs", []):
                if "image/png" in (data := output.get("data", {})):
                    picture = path.with_name(f"{path.stem}-{len(files)}.png")
                    files[picture] = base64.b64decode(data["image/png"])
                    yield f"![The plot that this code draws]({picture.name})"
                else:
                    yield f"```text\n{(output.get('text') or data['text/plain']).rstrip()}\n```"

    page = "\n\n".join(parts())
    return files | {path.with_suffix(".md"): page.encode()}


def listing(path: Path) -> str:
    language = {".py": "python", ".sh": "sh", ".toml": "toml", ".cff": "yaml"}.get(path.suffix, "")
    return f"# {path.relative_to(ROOT).as_posix()}\n\n```{language}\n{path.read_text(encoding='utf-8')}```\n"


class Examples(griffe.Extension):
    """Griffe shows code as code only under the heading `Examples`."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
