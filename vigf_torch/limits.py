"""The most that is taken. Beyond these, a request is refused at once, before it fills the memory."""

from vigf_torch.errors import InputError

MEGABYTE = 2**20

MAX_INPUTS = 200
MAX_OUTPUTS = 200
# The solver is exact, and one matrix for this many runs takes 3.2 GB.
MAX_RUNS = 20_000
MAX_WORKERS = 2_000

MAX_STUDY_BYTES = MEGABYTE
MAX_TEMPLATE_BYTES = 100 * MEGABYTE
MAX_RESULTS_BYTES = 100 * MEGABYTE
MAX_UNPACKED_BYTES = 500 * MEGABYTE
MAX_LINE_CHARACTERS = 1_000_000
MAX_ROWS_ABOVE_HEADER = 1_000


def check_count(what: str, count: float, most: int, advice: str = "") -> None:
    if count > most:
        raise InputError(f"Too many {what}: got {count:,.0f}, and the limit is {most:,}. {advice}".strip())


def check_size(what: str, size: int, most: int, advice: str = "") -> None:
    if size > most:
        raise InputError(f"{what} is too large: the limit is {most // MEGABYTE} MB. {advice}".strip())
