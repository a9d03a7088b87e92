"""Imports run one way. docs/architecture.md gives the reasons."""

import ast
from pathlib import Path

import vigf_torch

PACKAGE = Path(vigf_torch.__file__).parent
BASE = [
    "flags",
    "errors",
    "waiting",
    "legacy",
    "words",
    "vocabulary",
    "options",
    "arrays",
    "numbering",
    "kinds",
    "space",
    "outcomes",
    "data",
    "marks",
    "summary",
    "designs",
    "problems",
]
ORDER = [
    *BASE,
    "tables",
    "models",
    "emulator",
    "acquisition",
    "campaign",
    "running",
    "analysis",
    "plots",
    "gest",
    "sklearn",
    "cli",
    "__main__",
]


def imported_parts(path):
    """The parts of the package that a module imports, in functions and for type checking too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, *rest = (prefix + alias.name).split(".")
                if package == "vigf_torch" and rest != ["__version__"]:
                    yield rest[0] if rest else package


def test_a_part_imports_only_from_those_before_it():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert part in ORDER, f"give {part} a place in ORDER"
        assert set(imported_parts(path)) <= set(ORDER[: ORDER.index(part) + 1]), path
