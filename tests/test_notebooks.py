import re

import nbformat
import pytest

from notebooks.execute import NOTEBOOKS, executed
from tests.pages import broken_links

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)

ABSOLUTE_PATH = re.compile(r"(?<![\w.])/\w+/\w+")


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def assert_tidy(notebook):
    for output in outputs(notebook):
        data = output.get("data", {})
        text = output.get("text") or data.get("text/plain", "")
        assert output.output_type != "error"
        assert output.get("name") != "stderr", text
        assert set(data) <= {"text/plain", "text/html", "image/png"}
        assert not ABSOLUTE_PATH.search(text)


@each_notebook
def test_it_can_be_read_without_running_it(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1)), "run `make notebooks`"
    assert pictures(notebook)
    assert_tidy(notebook)
    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    assert not broken_links(prose, path)


@pytest.mark.slow
@each_notebook
def test_it_runs(path):
    fresh = executed(path)
    assert pictures(fresh) == pictures(nbformat.read(path, as_version=4))
