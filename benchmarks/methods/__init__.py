"""The ways of building an emulator that are compared.

Each module here has `emulate(task, seed, **options) -> Predictor`. It is imported only in the process that
runs it, because no one environment holds them all.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from benchmarks.problems.tasks import COMPARED, PAPER_TASKS

FIRST_RELEASE = "a591bf6"
PREVIOUS_RELEASE = "279afd8"


@dataclass(frozen=True)
class Method:
    """A module of this package, the options for its `emulate`, and whether it runs in `.venv-peers`."""

    module: str
    options: Mapping[str, Any] = field(default_factory=dict)
    needs_peers: bool = False
    tasks: Sequence[str] | None = None  # The tasks that it is for, if not all.
    commit: str | None = None  # An earlier version of vigf-torch to measure, in place of this one.

    def on(self, device: str) -> "Method":
        is_ours = self.module.startswith("ours")
        return replace(self, options={**self.options, "device": device}) if is_ours else self

    def with_curve(self) -> "Method":
        """One of ours, made to measure its error at shares of the budget too, with a fit for each share."""
        return replace(self, options={**self.options, "with_curve": True})


METHODS = {
    "default": Method("ours"),
    "first": Method("ours", commit=FIRST_RELEASE),
    "previous": Method("ours", commit=PREVIOUS_RELEASE),
    "dgpsi": Method("peer_dgpsi", needs_peers=True, tasks=COMPARED),
    "paper": Method("ours", {"kernel": "paper"}, tasks=(*PAPER_TASKS, "ignition")),
    "integrated": Method("ours", {"criterion": "integrated"}, tasks=COMPARED),
    "batch": Method("ours", {"batch_size": 4}, tasks=PAPER_TASKS),
    "botorch": Method("peer_botorch", tasks=COMPARED),
    "smt": Method("peer_smt", needs_peers=True, tasks=COMPARED),
}
