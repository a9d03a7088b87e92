"""Numbers as programs, spreadsheets and people write them."""

import re
import unicodedata
from decimal import Decimal

from vigf_torch.support.vocabulary import FAILURE, MISSING, plain_words

POINT, COMMA = ".", ","
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A")

# What nearly every cell is: `float` reads it, and it cannot be a whole number with a thousands point.
PLAIN = re.compile(r"(?![+-]?[1-9]\d{0,2}\.\d{3}$)[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.A)
# The last is the no-break space of Windows' code pages, left undecoded.
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "’": "'", "\udca0": " "})
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?!\d)", re.A)
_CAUSES = {
    r"\*+": "Fortran prints stars when a number is too wide for its format.",
    r"#+": "A spreadsheet shows this when the column is too narrow.",
    SPREADSHEET_ERROR.pattern: "A formula in the spreadsheet went wrong.",
    r"=.*": "This formula was never computed. Open the file in a spreadsheet, and save it.",
    r"\d{4}-\d\d-\d\d.*|\d\d?[-. ]+[A-Za-z]{3}": "A spreadsheet may have taken the number for a date.",
    r"\(.*\d\)|.*\d-": "Write a negative number with a minus sign before it.",
    r".*\d ?%": "Write it without the per cent sign, in the study's units.",
}
# Fortran writes D or Q for E, and drops the letter when the exponent has three digits.
_NUMERAL = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[EDQ]([+-]?\d+))?|([+-]?\d*\.\d+)([+-]\d{3})", re.I | re.A
)
_NOT_FINITE = re.compile(r"[+-]?(?:nan(?:\(\w*\))?|inf(?:inity)?|1\.#[a-z]+\d*)", re.I)


def standard_numeral(text: str) -> str | None:
    """A number as C or Fortran prints it, in the form that `float` reads. None if it is not one."""
    if match := _NUMERAL.fullmatch(text):
        digits, exponent = match[1] or match[3], match[2] or match[4]
        return f"{digits}e{exponent}" if exponent else digits
    return "nan" if _NOT_FINITE.fullmatch(text) else None


def readings(cell: str) -> dict[str, str]:
    """For each decimal mark under which the cell is a number, that number as `float` reads it."""
    if MISSING.fullmatch(cell) or FAILURE.fullmatch(plain_words(cell)):
        return {POINT: "nan", COMMA: "nan"}
    # Of Unicode's look-alikes, only wide digits and spaces are safe: 10² is not 102.
    text = "".join(
        each if unicodedata.category(each) == "No" else unicodedata.normalize("NFKC", each) for each in cell
    )
    text = text.translate(_TYPOGRAPHY).strip().removeprefix("'")
    return {mark: numeral for mark in (POINT, COMMA) if (numeral := _read(text, mark))}


def rough_value(cell: str) -> float:
    """Near enough to judge a row or a column by, or NaN."""
    return float(cell if PLAIN.fullmatch(cell) else next(iter(readings(cell).values()), "nan"))


def half_a_unit(numeral: str) -> float:
    """Of the last digit that was written."""
    exponent = Decimal(numeral).as_tuple().exponent
    return float(f"0.5e{exponent if isinstance(exponent, int) else 0}")


def why_not(cell: str) -> str:
    """The likely reason that a cell is not a number, or nothing."""
    return next((cause for pattern, cause in _CAUSES.items() if re.fullmatch(pattern, cell)), "")


def _read(text: str, mark: str) -> str | None:
    if (grouped := _GROUPED.match(text)) and grouped[1] != mark:
        text = grouped[0].replace(grouped[1], "") + text[grouped.end() :]
    if mark == COMMA and POINT in text:
        return None
    return standard_numeral(text.replace(mark, POINT))
