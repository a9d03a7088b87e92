"""The progress bar, in a terminal or a notebook."""

import warnings

FORMAT = "{percentage:3.0f}%|{bar}| {n:g}/{total:g} {unit} [{elapsed}<{remaining}{postfix}]"


class Progress:
    def __init__(self, total: float, unit: str, shown: bool) -> None:
        with warnings.catch_warnings():
            # Without ipywidgets tqdm warns, and then draws a text bar that works well in a notebook.
            warnings.filterwarnings("ignore", message="IProgress not found")
            from tqdm.auto import tqdm
        self.shown, self._total, self._failures = shown, total, 0
        self._bar = tqdm(total=total, unit=unit, disable=not shown, dynamic_ncols=True, bar_format=FORMAT)
        self._error = ""

    def reset_to(self, spent: float) -> None:
        self._bar.n = self._bar.last_print_n = self._bar.initial = min(spent, self._total)

    def advance(self, cost: float, failed: bool) -> None:
        self._failures += failed
        self._annotate()
        self._bar.update(min(cost, self._total - self._bar.n))

    def show_error(self, nrmse: float) -> None:
        self._error = f"LOO error {nrmse:.2g}"
        self._annotate()

    def close(self) -> None:
        self._bar.close()

    def _annotate(self) -> None:
        notes = [self._error, self._failures and f"{self._failures} failed"]
        self._bar.set_postfix_str(", ".join(note for note in notes if note), refresh=False)
