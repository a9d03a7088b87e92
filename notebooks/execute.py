"""Executes the notebooks that are named, or all of them, and stores their outputs in place.

Run `make notebooks`, or `python -m notebooks.execute` from the root of the repository.
"""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))
CELL_SECONDS = 600


def executed(path: Path) -> nbformat.NotebookNode:
    """The notebook with fresh outputs, from a kernel in its folder. Timings would only clutter a diff."""
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, timeout=CELL_SECONDS, record_timing=False, coalesce_streams=True)
    return client.execute(cwd=str(path.parent))


if __name__ == "__main__":
    for path in [Path(name) for name in sys.argv[1:]] or NOTEBOOKS:
        nbformat.write(executed(path), path)
        print(f"Executed {path.name}")
