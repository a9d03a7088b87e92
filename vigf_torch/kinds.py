"""The kinds of input: ranges on three scales, numbers from a list, and categories."""

import numbers
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from vigf_torch.errors import InputError, is_number, suggestion, warn
from vigf_torch.options import MAX_CHOICES, check_count
from vigf_torch.support.arrays import as_floats, as_objects
from vigf_torch.support.vocabulary import MISSING
from vigf_torch.support.words import listed, rounded, some

NUMERAL = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*")
NO_NUMBER = re.compile(rf"[+-]?(nan|inf)|{MISSING.pattern}", re.I)
# A soft hyphen and the two joiners, which are part of the spelling of words in many scripts.
_JOINERS = "\u00ad\u200c\u200d"


class Choice:
    """An input that takes one of a few values.

    Text makes a category, whose values have no order: the emulator learns how alike they are. A plain list
    of text does the same. Numbers keep their order and their distances, and only the listed ones are run.

    Args:
        *values: Two or more different values: all text, all numbers, or False and True.

    Example:
        >>> import vigf_torch as vt
        >>> campaign = vt.Campaign({"fibre": ["carbon", "glass"], "bolts": vt.Choice(6, 8, 12)}, seed=0)
        >>> sorted({run.inputs["bolts"] for run in campaign.ask(6)})
        [6, 8, 12]
    """

    def __init__(self, *values: Any) -> None:
        if len(values) == 1 and np.ndim(values[0]) == 1:
            values = tuple(values[0])
        self.values = tuple(each.item() if isinstance(each, np.generic) else each for each in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Choice) and self.values == other.values

    def __hash__(self) -> int:
        return hash(self.values)

    def __repr__(self) -> str:
        return f"Choice({', '.join(map(repr, self.values))})"


@dataclass(frozen=True)
class Input:
    """An input that takes any value between its bounds. The other kinds derive from it."""

    name: str
    low: float
    high: float
    choices: tuple[Any, ...] = ()
    scale: ClassVar[str] = "linear"

    @property
    def rule(self) -> str:
        """What is said of a value that it `refuses`."""
        return "a log scale needs values above 0" if self.is_logged else ""

    @property
    def is_logged(self) -> bool:
        return False

    def refuses(self, values: Any, as_run: bool) -> Any:
        """Which finite values it cannot take: in a run or, if not `as_run`, in a prediction."""
        return self.is_logged and values <= 0

    def encode(self, values: Any) -> np.ndarray:
        """A user's values as the numbers that stand for them."""
        return as_floats(self.name, values)

    def exact(self, values: Any) -> Any:
        """Values that it takes in a run, without the rounding that they may have suffered."""
        return values

    def plain(self, value: float) -> Any:
        """As a simulator is given it."""
        return value

    def shown(self, value: float, digits: int = 4) -> str:
        return rounded(value, digits)

    def spec(self) -> Any:
        """As a user would write it."""
        return (self.low, self.high, self.scale)[: 2 + (self.scale != Input.scale)]

    def row(self) -> list[Any]:
        """As a file holds it, and `from_row` reads it."""
        return [self.name, self.low, self.high, self.scale, *self.choices]

    def __str__(self) -> str:
        return f"{self.low:.12g} to {self.high:.12g}"


class Log(Input):
    scale = "log"

    @property
    def is_logged(self) -> bool:
        return True

    def __str__(self) -> str:
        return f"{super().__str__()}, log scale"


class Integer(Input):
    scale = "int"

    @property
    def rule(self) -> str:
        return "expected a whole number"

    def refuses(self, values: Any, as_run: bool) -> Any:
        return as_run & (values % 1 != 0)

    def plain(self, value: float) -> float:
        return int(value) if value.is_integer() else value

    def __str__(self) -> str:
        return f"{super().__str__()}, whole numbers"


class Listed(Input):
    """It is run at the numbers in `choices`, and may be predicted between them."""

    scale = "choice"

    @property
    def rule(self) -> str:
        return f"expected one of {', '.join(map(str, self.choices))}"

    @property
    def is_logged(self) -> bool:
        """Whether they span two decades, and are spaced more evenly in their logarithm."""
        values = np.array(self.choices, dtype=float)
        return 0 < 100 * self.low <= self.high and unevenness(np.log(values)) < unevenness(values)

    def refuses(self, values: Any, as_run: bool) -> Any:
        if not as_run:
            return super().refuses(values, as_run)
        return ~np.isclose(np.expand_dims(values, -1), self.choices, rtol=1e-6, atol=0).any(axis=-1)

    def exact(self, values: Any) -> Any:
        return np.take(self.choices, abs(np.expand_dims(values, -1) - self.choices).argmin(axis=-1))

    def plain(self, value: float) -> float:
        return next((each for each in self.choices if each == value), value)

    def spec(self) -> Any:
        return Choice(*self.choices)

    def __str__(self) -> str:
        return "one of " + ", ".join(map(str, self.choices))


class Category(Input):
    """Its `choices` have no order. In an array, each is stood for by its place among them."""

    scale = "choice"

    @property
    def rule(self) -> str:
        return f"expected one of {', '.join(map(repr, self.choices))}"

    def encode(self, values: Any) -> np.ndarray:
        given = as_objects(values)
        return np.reshape([self.place_of(each) for each in given.flat], given.shape).astype(float)

    def place_of(self, value: Any) -> int:
        """Text is taken as it is or, failing that, whatever its case and spacing."""
        if isinstance(value, str) and value in self.choices:
            return self.choices.index(value)
        text = _folded(label_of(value))
        if isinstance(self.choices[0], bool):
            text = {"0": "false", "1": "true"}.get(text, text)
        alike = [place for place, each in enumerate(self.choices) if _folded(str(each)) == text]
        if len(alike) != 1:
            raise InputError(f"{self.name}: unknown value {value!r}. It is {self}.")
        return alike[0]

    def plain(self, value: float) -> Any:
        return self.choices[round(value)]

    def shown(self, value: float, digits: int = 4) -> str:
        return str(self.plain(value))

    def spec(self) -> Any:
        return Choice(*self.choices) if _are_numerals(self.choices) else list(self.choices)

    def __str__(self) -> str:
        return "one of " + ", ".join(map(repr, self.choices))


SCALES = {kind.scale: kind for kind in (Input, Log, Integer)}


def parse_input(name: Any, spec: Any) -> Input:
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"inputs: a name must be text that is not empty, got {name!r}.")
    if isinstance(spec, Choice):
        return _choice(name, spec.values)
    is_list = isinstance(spec, Sequence | np.ndarray) and not isinstance(spec, str)
    is_text = is_list and len(spec) and all(isinstance(each, str | bool) for each in spec)
    if is_text and not _are_numerals([each for each in spec if each not in SCALES]):  # Else it is a range.
        return _choice(name, Choice(*spec).values)
    many = " For numbers from a list, use Choice(...)." * (is_list and all(map(is_number, spec)))
    if not is_list or len(spec) not in (2, 3):
        raise InputError(
            f'{name}: expected (low, high) or (low, high, "log" or "int"), or a list of text, got '
            f"{spec!r}.{many}"
        )
    low, high, scale = spec[0], spec[1], spec[2] if len(spec) == 3 else "linear"
    if not (is_number(low) and is_number(high)):
        raise InputError(f"{name}: low and high must be finite numbers, got ({low!r}, {high!r}).")
    if low >= high:
        raise InputError(f"{name}: low must be below high, got ({low}, {high}).{many * (len(spec) > 2)}")
    if not isinstance(scale, str) or scale not in SCALES:
        raise InputError(f"{name}: unknown scale {scale!r}. {suggestion(scale, SCALES)}{many}")
    if scale == "log" and low <= 0:
        raise InputError(f'{name}: a log scale needs low > 0, got ({low}, {high}). Raise low, or drop "log".')
    if scale == "int" and not (low == int(low) and high == int(high)):
        raise InputError(f'{name}: "int" needs whole numbers for low and high, got ({low}, {high}).')
    return SCALES[scale](name, float(low), float(high))


def from_row(row: Sequence[Any]) -> Input:
    name, low, high, scale, *choices = row
    return parse_input(name, Choice(*choices) if choices else (low, high, scale))


def _is_value(text: str) -> bool:
    return bool(NUMERAL.fullmatch(text.replace(",", ".")) or NO_NUMBER.fullmatch(text))


def categories_in(column: Any, is_value: Callable[[str], Any] = _is_value) -> list[str]:
    """The different values of a column of text, sorted. A column of numbers has none.

    Among numbers a word is a slip, unless the column has few values and each word recurs, as when the alloys
    are 6061, 7075 and A36. `is_value` tells a number, or a mark for a missing one, from a word.
    """
    column = as_objects(column)
    cells = Counter(filter(None, map(label_of, column.flat)))
    words = {cell: count for cell, count in cells.items() if not is_value(cell)}
    recur = all(
        count > 1 and not cell.startswith("#") and any(map(str.isalpha, cell))
        for cell, count in words.items()
    )
    is_mixed = words and recur and 2 * len(cells) <= cells.total()
    return sorted(cells) if is_mixed or 2 * sum(words.values()) > column.size else []


def category_of(name: str, values: Sequence[Any]) -> Choice:
    """Of the values that a table's column holds, among which one may have been typed in two ways."""
    spellings = defaultdict(list)
    for value in values:
        spellings[_folded(str(value))].append(repr(value))
    for alike in spellings.values():
        if len(alike) > 1:
            warn(
                f"{name}: {listed(alike)} look alike, but are taken for different values. If they are one, "
                "spell them the same."
            )
    return Choice(*values)


def label_of(value: Any) -> str:
    """A cell as the text of a category. It is empty for a missing value."""
    if isinstance(value, str | bool | np.bool_):
        return str(value).strip()
    return str(int(value) if value == int(value) else value) if is_number(value) else ""


def unevenness(values: np.ndarray) -> float:
    """The mean distance of sorted values from equal steps, as a share of their range."""
    return float(abs((values - values[0]) / np.ptp(values) - np.linspace(0, 1, len(values))).mean())


def _folded(text: str) -> str:
    """Without the differences of case, spacing and encoding that a reader would overlook."""
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def _is_printable(text: str) -> bool:
    """Unlike `str.isprintable`, it allows every kind of space, such as the no-break one."""
    return all(
        character.isprintable() or unicodedata.category(character) == "Zs" or character in _JOINERS
        for character in text
    )


def _are_numerals(values: Sequence[Any]) -> bool:
    return bool(values) and all(isinstance(each, str) and NUMERAL.fullmatch(each) for each in values)


def _choice(name: str, values: tuple[Any, ...]) -> Input:
    check_count(f"choices for {name}", len(values), MAX_CHOICES)
    is_text = all(isinstance(each, str) and each.strip() and _is_printable(each) for each in values)
    is_truth = all(isinstance(each, bool) for each in values)
    if not (is_text or is_truth or all(map(is_number, values))):
        raise InputError(
            f"{name}: the choices must all be printable text, or all finite numbers, got "
            f"{some(list(map(repr, values)))}."
        )
    if not 2 <= len(set(values)) == len(values):
        raise InputError(f"{name}: expected two or more choices, each given once, got {list(values)}.")
    if is_text or is_truth:
        return Category(name, 0.0, len(values) - 1.0, tuple(map(str, values)) if is_text else (False, True))
    ordered = sorted(int(each) if isinstance(each, numbers.Integral) else float(each) for each in values)
    return Listed(name, float(ordered[0]), float(ordered[-1]), tuple(ordered))
