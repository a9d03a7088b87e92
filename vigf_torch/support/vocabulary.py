"""The words with which a table says that a row is no result: its run went wrong, or it sums up the others."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Literal

from vigf_torch.errors import InputError, warn

Standing = Literal["done", "failed", "unfinished"]

SUCCESS = re.compile(
    r"(\w+ )?(done|ok(ay)?|success(ful)?|succeeded|complete[d]?|finished|converged|pass(ed)?)"
    r"( successfully| normally)?|valid|good|normal"
)
FAILURE = re.compile(
    r"(?!no |not |without )(\w+ )?(fail(ed|ure)?|error|crash(ed)?|diverge(d|nce)|abort(ed)?|killed"
    r"|timed? ?out)|out of memory|oom|(not |did not |non ?|un|no )converge(d|nce)?"
)
UNFINISHED = re.compile(
    r"pending|running|queued|submitted|waiting|started|in progress|cancell?ed|excluded|not run"
)
MISSING = re.compile(r"#?n[/.]?a\.?|<na>|null|none|missing|[-–—]+|\?", re.I)
SUMMARY = re.compile(
    r"(grand |sub ?)?totals?|sum(me)?|mean|average|avg|median|count|variance|std"
    r"|(std?|standard) ?dev(iation)?|percentile|p[59]\d?"
    r"|mittelwert|durchschnitt|gesamt|moyenne|media|promedio"
)
# These may also be the names of cases, as beside "nominal".
EXTREME = re.compile(r"m(in|ax)(imum)?")

# The columns that say how a run went, and the cells that mean success in each.
_CODE = re.compile(r"(\w+ )?status|status code|(exit|return) ?(code|status)")
_STATUS_OF_ANYTHING = re.compile(r"(?!exit |return )\w+ status")
_SUCCEEDED = re.compile(r"(is |has )?(converged|success(ful)?|succeeded|valid)")
_FAILED = re.compile(r"(is |has )?(failed|diverged|crashed)")
_YES, _NO = ("true", "t", "yes", "y", "1", "✓", "✔", "✅"), ("false", "f", "no", "n", "0")
_DENIAL = re.compile(r"\b(not|no|non|never|partially|almost|nearly)\b")


def plain_words(text: str) -> str:
    """In small letters, and with single spaces in place of punctuation."""
    return re.sub(r"[\W_]+", " ", text.casefold()).strip()


def says_failure(text: str) -> bool:
    """Whether it has a word for failure, other than as the name of a number such as "error = 1e-6"."""
    return bool(re.search(rf"\b({FAILURE.pattern})\b(?! \d)", plain_words(text)))


@lru_cache(maxsize=4096)
def is_status(heading: str) -> bool:
    return any(kind.fullmatch(plain_words(heading)) for kind in (_CODE, _SUCCEEDED, _FAILED))


def is_record_of_runs(heading: str, cells: Iterable[str]) -> bool:
    """Whether a column that might be an input says how the runs went. Its name alone does not settle that.

    It needs a word such as "converged" or "failed", or else a code or a flag that means success. But the
    codes of a valve_status are not the run's.
    """
    if not is_status(heading):
        return False
    kind = plain_words(heading)
    values = set(map(_as_word, set(cells)))
    if len(values) < 2 or "" in values:  # Then it could be no input.
        return True
    if any(words.fullmatch(value) for value in values for words in (SUCCESS, FAILURE, UNFINISHED)):
        return True
    return not _STATUS_OF_ANYTHING.fullmatch(kind) and any(_means_success(kind, value) for value in values)


def warn_if_named_like_a_status(inputs: Iterable[str]) -> None:
    """Of inputs that the user did not choose."""
    for name in filter(is_status, inputs):
        warn(f"{name!r} is taken for an input. If it says how each run went, write done or failed in it.")


def standing(cells: Mapping[str, str], has_numbers: bool = True) -> tuple[Standing, str]:
    """What a row's cells beside its inputs and outputs say of its numbers, with the cell that says so.

    In a status column, only an empty cell or what is known to mean success lets them count. In any other
    column, only a word for failure stops them.
    """
    for heading, cell in cells.items():
        if not (cell[:1].isalpha() or is_status(heading)):
            continue
        kind, words, said = plain_words(heading), _as_word(cell), f"{heading} = {cell}"
        if not is_status(heading):
            if has_numbers and words != "error" and FAILURE.fullmatch(words):
                warn(f"Runs with {said} were taken as failed. If they succeeded, empty that cell.")
                return "failed", said
        elif cell and not _means_success(kind, words):
            if UNFINISHED.fullmatch(words):
                return "unfinished", said
            if has_numbers and cell.startswith("="):
                raise InputError(f"{said} was never computed. Open the file in a spreadsheet, and save it.")
            if (
                has_numbers
                and words == "1"
                and kind.endswith("status")
                and not kind.startswith(("exit", "return"))
            ):
                raise InputError(f"{said} may be an exit code, or may mean success. Write done or failed.")
            if has_numbers and not (FAILURE.fullmatch(words) or words.isdigit() or words in _YES + _NO):
                warn(
                    f"Runs with {said} were taken as failed. If they succeeded, write done, and give them "
                    "again."
                )
            return "failed", said
    return "done", ""


def _means_success(kind: str, words: str) -> bool:
    if _FAILED.fullmatch(kind):
        return words in _NO
    if _CODE.fullmatch(kind) and words in ("0", "1"):
        return words == "0"
    return words in _YES or bool(SUCCESS.fullmatch(words) and not _DENIAL.search(words))


def _as_word(cell: str) -> str:
    """A number in its shortest form, or else `plain_words`. Slurm writes an exit code as 0:0."""
    try:
        return f"{float(cell.replace(',', '.').removesuffix(':0')) + 0:g}"
    except ValueError:
        return plain_words(cell) or cell
