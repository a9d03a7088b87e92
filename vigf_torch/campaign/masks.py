"""Keeps the runs in use to one mask for each array: the places that are NaN in all of them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from vigf_torch.campaign.runs import Run, having, results_of
from vigf_torch.errors import InputError
from vigf_torch.layout import mask_of
from vigf_torch.outcomes import MASK_WITNESSES, Expected, Outcome, outcome_of

# The reason that a run gets for a NaN in an array. Any other reason is the user's or the simulator's own.
FOR_A_NAN = re.compile(r"(The simulator gave|Told that) .*\] = nan\.")


def rejudged(
    runs: Sequence[Run], changed: Sequence[Run], expected: Expected
) -> Iterator[tuple[Run, Outcome]]:
    """The runs whose NaNs have proved to be a mask, or to be none, each with what now comes of it."""
    in_use = having(runs, "done")
    waiting = [run for run in runs if run.rejected and (run.status == "done" or _failed_for_a_nan(run))]
    has_gaps = any(np.isnan(value).any() for run in changed for value in run.outputs.values())
    if not (waiting or has_gaps or expected.masks):
        return
    expected = expected._replace(masks=_masks(in_use, waiting))
    for run in {run.id: run for run in (*in_use, *waiting)}.values():
        had = results_of(run)
        with suppress(InputError):  # It has other outputs than the rest, and stays as it is.
            outcome = outcome_of(run.rejected | had, expected=expected)
            if outcome.outputs.keys() != had.keys():
                yield run, outcome


def _failed_for_a_nan(run: Run) -> bool:
    return run.status == "failed" and bool(FOR_A_NAN.fullmatch(str(run.error)))


def _masks(in_use: Sequence[Run], waiting: Sequence[Run]) -> dict[str, np.ndarray]:
    """The runs in use have the say. Only an output that none of them has takes its mask from the others."""
    accepted, rejected = [results_of(run) for run in in_use], [run.rejected for run in waiting]
    masks = {}
    for name in dict.fromkeys(name for values in (*accepted, *rejected) for name in values):
        is_in_use = any(name in values for values in accepted)
        arrays = [values[name] for values in (accepted if is_in_use else rejected) if name in values]
        if (mask := mask_of(filter(np.ndim, arrays), 1 if is_in_use else MASK_WITNESSES)) is not None:
            masks[name] = mask
    return masks
