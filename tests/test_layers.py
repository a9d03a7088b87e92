"""Imports run one way. docs/architecture.md gives the reasons."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import vigf_torch

PACKAGE = Path(vigf_torch.__file__).parent
ORDER = [
    *["support.flags", "errors", "legacy", "support"],
    *["bounds", "options", "kinds", "marginals", "space", "distributions", "stated"],
    *["coordinates", "layout", "gradients", "outcomes", "data", "measurements", "observations", "aims"],
    *["marks", "summary", "designs", "problems", "tables"],
    *["models", "outputs", "checks", "uses", "emulator", "acquisition", "campaign", "running", "analysis"],
    *["plots", "gest", "sklearn", "cli", "__main__"],
]


def part_of(names):
    """The entry of `ORDER` that holds a module, given the names below the package."""
    return ".".join(names[:2]) if ".".join(names[:2]) in ORDER else names[0]


def imports_of(path):
    """The names that a module imports from the package, in functions and for type checking too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, *rest = (prefix + alias.name).split(".")
                if package == "vigf_torch" and rest != ["__version__"]:
                    yield tuple(rest or [package])


MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: set(imports_of(path))
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}
}


def test_a_part_imports_only_from_those_before_it():
    for module, imports in MODULES.items():
        part = part_of(module)
        assert part in ORDER, f"give {part} a place in ORDER"
        assert set(map(part_of, imports)) <= set(ORDER[: ORDER.index(part) + 1]), module


def test_no_modules_import_each_other_in_a_circle():
    graph = {
        module: {name[:length] for name in imports for length in range(1, 5)} & set(MODULES)
        for module, imports in MODULES.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)
