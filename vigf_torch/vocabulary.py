"""The words with which a table says that a row is no result: its run went wrong, or it sums up the others."""

import re
from collections.abc import Iterable, Mapping
from typing import Literal

from vigf_torch.errors import InputError, warn

Standing = Literal["done", "failed", "unfinished"]

SUCCESS = re.compile(
    r"done|ok(ay)?|success(ful)?|succeeded|complete[d]?|finished|converged|pass(ed)?|valid|good|normal|true|yes"
)
FAILURE = re.compile(
    r"(\w+ )?(fail(ed|ure)?|error)|crash(ed)?|diverge(d|nce)|abort(ed)?|killed|timed? ?out|out of memory|oom"
    r"|(not |did not |non ?|un|no )converge(d|nce)?|invalid|unstable"
)
UNFINISHED = re.compile(
    r"pending|running|queued|submitted|waiting|started|in progress|cancell?ed|excluded|not run"
)
SUMMARY = re.compile(
    r"(grand |sub ?)?totals?|sum(me)?|mean|average|avg|median|min(imum)?|max(imum)?|count|variance"
    r"|(std?|standard) ?(dev(iation)?)?|mittelwert|gesamt|moyenne|media|promedio"
)

# The columns that say how a run went. In the first kind 0 is an exit code, and in the second it means no.
CODES = ("status", "run status", "job status", "solver status", "exit status", "exit code", "return code")
FLAGS = ("converged", "success")


def plain_words(text: str) -> str:
    """In small letters, and with single spaces in place of punctuation."""
    return re.sub(r"[\W_]+", " ", text.casefold()).strip()


def says_failure(text: str) -> bool:
    """Whether it has a word for failure, other than as the name of a number such as "error = 1e-6"."""
    return bool(re.search(rf"\b({FAILURE.pattern})\b(?! \d)", plain_words(text)))


def status_columns(taken: Iterable[str]) -> dict[str, str]:
    """The `CODES` and `FLAGS` that are not the names of inputs or outputs, each with its kind."""
    names = set(map(plain_words, taken))
    return {kind: kind for kind in CODES + FLAGS if kind not in names}


def standing(cells: Mapping[str, str], has_numbers: bool = True) -> tuple[Standing, str]:
    """What a row's cells in the `CODES` and `FLAGS` say of its numbers, with the cell that says so.

    Only an empty cell, or what is known to mean success, lets them count.
    """
    for name, cell in cells.items():
        words, is_flag = plain_words(cell.removesuffix(".0")), name in FLAGS
        if not words or SUCCESS.fullmatch(words) or words == str(int(is_flag)):
            continue
        said = f"{name} = {cell}"
        if UNFINISHED.fullmatch(words):
            return "unfinished", said
        if has_numbers and cell.removesuffix(".0") == "1" and not name.startswith(("exit", "return")):
            raise InputError(f"{said} may be an exit code, or may mean success. Write done or failed.")
        if has_numbers and not (FAILURE.fullmatch(words) or words.isdigit() or words in ("false", "no")):
            warn(
                f"Runs with {said} were taken as failed. If they succeeded, write done, and give them again."
            )
        return "failed", said
    return "done", ""
