"""The progress bar, in a terminal or a notebook."""

import warnings
from typing import Any


def progress_bar(total: float, shown: bool) -> Any:
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, and then draws a text bar that works well in a notebook.
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm
    return tqdm(total=total, unit="run", disable=not shown, dynamic_ncols=True)
